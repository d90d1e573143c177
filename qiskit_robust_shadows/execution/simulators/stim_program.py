"""Translates a parametrised Clifford circuit into Stim text, for all parameter rows at once."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Parameter, ParameterExpression
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, SuperOp
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from ...core import cliffords
from ...core.arrays import Array, batches, unique_rows
from ...core.cliffords import IDENTITY
from .stim_noise import PauliChannel, PauliNoise, idle_channel

_DIRECT = {"cx": "CX", "cz": "CZ", "cy": "CY", "swap": "SWAP"}
_PRODUCT = cliffords.PRODUCT.tolist()


@cache
def _gate_names() -> list[str]:
    """Stim's name for each one-qubit Clifford."""
    names = [""] * 24
    for name, gate in stim.gate_data().items():
        if gate.is_unitary and gate.is_single_qubit_gate:
            overlaps = np.einsum("cij,ij->c", cliffords.UNITARIES.conj(), gate.unitary_matrix)
            names[abs(overlaps).argmax()] = name
    return names


@cache
def _lines(qubit: int) -> Array:
    return np.array([f"{name} {qubit}\n" * (name != "I") for name in _gate_names()], object)


def _not_clifford(name: str) -> ValueError:
    return ValueError(
        f"The gate {name!r} is not a Clifford gate here, and StimSampler simulates only those. "
        "Use multiples of π/2 as angles and no Haar ensemble, or run on Aer."
    )


class StimProgram:
    """Pieces of text, each either fixed or chosen by the row.

    Attributes:
        measurements: The qubit and the clbit of each measurement, in order.
    """

    def __init__(
        self, circuit: QuantumCircuit, values: Array, noise: PauliNoise, target: Target | None
    ) -> None:
        self._values, self._noise, self._target = values, noise, target
        self._column = {p: i for i, p in enumerate(circuit.parameters)} if values.size else {}
        self._fixed: list[list[str]] = [[]]
        self._choices: list[tuple[Array, Array]] = []
        self._pending: dict[int, int | Array] = {}
        self.measurements: list[tuple[int, int]] = []
        self._add(circuit, range(circuit.num_qubits), range(circuit.num_clbits))

    def texts(self) -> Iterator[tuple[str, Array]]:
        """Yield each distinct program, and the rows that it serves."""
        count = len(self._values)
        chosen = np.array([choice for _, choice in self._choices]).reshape(-1, count).T
        distinct, which = unique_rows(chosen)
        rows = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        fixed = ["".join(part) for part in self._fixed]
        for block in batches(len(distinct), 2**20 // len(fixed)):
            pieces = np.empty((block.stop - block.start, 2 * len(fixed) - 1), object)
            pieces[:, ::2] = np.array(fixed, object)
            for slot, (options, _) in enumerate(self._choices):
                pieces[:, 2 * slot + 1] = options[distinct[block, slot]]
            yield from zip(map("".join, pieces.tolist()), rows[block], strict=True)

    def _add(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        place = dict(zip([*circuit.qubits, *circuit.clbits], [*qubits, *clbits], strict=True))
        for item in circuit.data:
            name, where = item.name, tuple([place[qubit] for qubit in item.qubits])
            if name == "barrier" or not where:
                continue
            errors = self._noise.after(item.label or name, where)
            if name == "measure":
                self._add_errors(errors, where)
                self._write(f"M {where[0]}\n", where)
                self.measurements.append((where[0], place[item.clbits[0]]))
                continue
            if len(where) == 1 and item.is_standard_gate():
                self._rotate(where[0], self._one_qubit(item))
            elif name in _DIRECT and item.is_standard_gate():
                self._write(f"{_DIRECT[name]} {where[0]} {where[1]}\n", where)
            else:
                self._add_other(item, where, [place[clbit] for clbit in item.clbits])
            self._add_errors(errors, where)

    def _add_other(
        self, item: CircuitInstruction, where: tuple[int, ...], clbits: list[int]
    ) -> None:
        name, operation = item.name, item.operation
        if item.is_control_flow():
            raise ValueError(f"StimSampler does not run control flow ({name}). Use Aer.")
        if name == "reset":
            self._write(f"R {where[0]}\n", where)
        elif name == "delay":
            self._idle(operation, where[0])
        elif name in ("quantum_channel", "kraus"):
            self._add_errors([PauliChannel.of(SuperOp(operation), name, twirl=False)], where)
        elif (
            item.is_standard_gate()
            or name in ("unitary", "clifford")
            or operation.definition is None
        ):
            operations, which = self._variants(item)
            options = np.array([_clifford_text(op, where) for op in operations], object)
            self._write("", where)
            self._choose(options, which)
        else:
            self._add(operation.definition, where, clbits)

    def _idle(self, delay: Any, qubit: int) -> None:
        if self._target is not None and self._target.qubit_properties:
            length, unit = float(delay.params[0]), delay.unit
            seconds = length * self._target.dt if unit == "dt" else apply_prefix(length, unit)
            properties = self._target.qubit_properties[qubit]
            self._add_errors([idle_channel(seconds, properties.t1, properties.t2)], (qubit,))

    def _one_qubit(self, item: CircuitInstruction) -> int | Array:
        if not item.is_parameterized():
            return _fixed_index(item.name, tuple(item.params))
        if item.name == "rz":
            quarters = self._evaluate(item.params[0]) / (np.pi / 2)
            if not (abs(quarters - np.round(quarters)) < 1e-6).all():
                raise _not_clifford("rz")
            return cliffords.RZ_QUARTERS[np.round(quarters).astype(int) % 4]
        operations, which = self._variants(item)
        return np.array([_fixed_index(op.name, tuple(op.params)) for op in operations], np.uint8)[
            which
        ]

    def _variants(self, item: CircuitInstruction) -> tuple[list[Any], Array]:
        """The distinct gates that an instruction becomes, and which one each row has."""
        if not item.is_parameterized():
            return [item.operation], np.zeros(len(self._values), int)
        distinct, which = unique_rows(np.array([self._evaluate(p) for p in item.params]).T)
        return [item.operation.base_class(*row) for row in distinct.tolist()], which

    def _evaluate(self, parameter: Any) -> Array:
        if isinstance(parameter, Parameter):
            return self._values[:, self._column[parameter]]
        if not isinstance(parameter, ParameterExpression):
            return np.full(len(self._values), float(parameter))
        names = list(parameter.parameters)
        distinct, which = unique_rows(self._values[:, [self._column[name] for name in names]])
        bound = [parameter.bind(dict(zip(names, row, strict=True))) for row in distinct.tolist()]
        return np.array([float(value) for value in bound])[which]

    def _rotate(self, qubit: int, gate: int | Array) -> None:
        earlier = self._pending.get(qubit, IDENTITY)
        if isinstance(gate, int) and isinstance(earlier, int):
            self._pending[qubit] = _PRODUCT[gate][earlier]
        else:
            self._pending[qubit] = cliffords.PRODUCT[gate, earlier]

    def _add_errors(self, errors: list[PauliChannel], where: tuple[int, ...]) -> None:
        for error in errors:
            # Noise that commutes with the pending gates need not wait for them.
            self._write(error.text(where), () if error.commutes_with_cliffords else where)

    def _write(self, text: str, qubits: tuple[int, ...]) -> None:
        for qubit in qubits:
            gate = self._pending.pop(qubit, IDENTITY)
            if isinstance(gate, int):
                self._fixed[-1].append(_lines(qubit)[gate])
            else:
                self._choose(_lines(qubit), gate)
        self._fixed[-1].append(text)

    def _choose(self, options: Array, which: Array) -> None:
        if len(options) == 1:
            self._fixed[-1].append(options[0])
        else:
            self._choices.append((options, which.astype(np.min_scalar_type(len(options)))))
            self._fixed.append([])


@lru_cache(maxsize=1024)
def _fixed_index(name: str, parameters: tuple[float, ...]) -> int:
    matrix = get_standard_gate_name_mapping()[name].base_class(*parameters).to_matrix()
    index = int(cliffords.clifford_indices(matrix))
    if index < 0:
        raise _not_clifford(name)
    return index


def _clifford_text(operation: Any, qubits: Sequence[int]) -> str:
    try:
        clifford = (
            operation
            if isinstance(operation, Clifford)
            else Clifford.from_operator(Operator(operation))
        )
    except QiskitError:
        raise _not_clifford(operation.name) from None
    tableau = stim.Tableau.from_conjugated_generators(
        xs=[_pauli_string(label) for label in clifford.to_labels(mode="D")],
        zs=[_pauli_string(label) for label in clifford.to_labels(mode="S")],
    )
    return "".join(
        f"{step.name} {' '.join(str(qubits[target.value]) for target in step.targets_copy())}\n"
        for step in tableau.to_circuit()
    )


def _pauli_string(label: str) -> stim.PauliString:
    return stim.PauliString(label[0] + label[:0:-1])
