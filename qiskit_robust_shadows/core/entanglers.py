"""The two-qubit Clifford gates that devices offer: cz, cx and ecr."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import CXGate, CZGate, ECRGate

from . import cliffords
from .arrays import Array

GATES: dict[str, Gate] = {"cz": CZGate(), "cx": CXGate(), "ecr": ECRGate()}
# PAULI_PAIRS[a, b] has letter a on the gate's first qubit, the less significant one.
PAULI_PAIRS = np.array([[np.kron(b, a) for b in cliffords.PAULIS] for a in cliffords.PAULIS])


@dataclass(frozen=True)
class Entangler:
    """What a gate does to Paulis, and how it stands in for a CZ.

    Attributes:
        gate: The Qiskit gate.
        transfer: ``transfer[c, d, a, b]`` is the weight of letters (c, d) in the image of (a, b).
        image: ``image[a, b]`` holds the two letters of that image.
        before: Cliffords on the two qubits that go before the gate to make a CZ.
        after: The Cliffords that go after it.
    """

    gate: Gate
    transfer: Array
    image: Array
    before: tuple[int, int]
    after: tuple[int, int]


@cache
def entangler(name: str) -> Entangler:
    """Describe the gate of this name."""
    unitary = GATES[name].to_matrix()
    moved = unitary @ PAULI_PAIRS @ unitary.conj().T
    transfer = np.round(np.einsum("cdij,abji->cdab", PAULI_PAIRS, moved).real / 4)
    image = np.stack(np.divmod(abs(transfer).reshape(16, 4, 4).argmax(axis=0), 4), axis=-1)
    # Each of these gates keeps Z on its first qubit, and Z or X on its second.
    before = (cliffords.IDENTITY, cliffords.IDENTITY if name == "cz" else cliffords.HADAMARD)
    lead = np.kron(cliffords.UNITARIES[before[1]], cliffords.UNITARIES[before[0]])
    rest = GATES["cz"].to_matrix() @ (unitary @ lead).conj().T
    local = cliffords.UNITARIES.conj()
    overlaps = abs(np.einsum("bik,ajl,ijkl->ab", local, local, rest.reshape(2, 2, 2, 2)))
    first, second = divmod(int(overlaps.argmax()), 24)
    return Entangler(GATES[name], transfer, image.astype(np.uint8), before, (first, second))
