"""States, noise and timing that the benchmarks share."""

import os
import time
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error

OUTPUT = Path(os.environ.get("ROBUST_SHADOWS_OUTPUT", Path(__file__).parent / "output"))


def ghz(num_qubits):
    circuit = QuantumCircuit(num_qubits)
    circuit.h(0)
    for qubit in range(num_qubits - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def ising(num_qubits, field=1.0):
    terms = [("ZZ", [q, q + 1], 1.0) for q in range(num_qubits - 1)]
    terms += [("X", [q], field) for q in range(num_qubits)]
    return SparsePauliOp.from_sparse_list(terms, num_qubits)


def trotter(num_qubits, steps):
    circuit = QuantumCircuit(num_qubits)
    for _ in range(steps):
        for qubit in range(num_qubits):
            circuit.rx(0.35 + 0.03 * qubit, qubit)
        for start in (0, 1):
            for qubit in range(start, num_qubits - 1, 2):
                circuit.cx(qubit, qubit + 1)
                circuit.rz(0.5, qubit + 1)
                circuit.cx(qubit, qubit + 1)
    return circuit


def kicked_chain(num_qubits, steps):
    """Trotter steps of rx(0.4) on every qubit and rzz(0.5) on every pair of neighbours."""
    circuit = QuantumCircuit(num_qubits)
    for _ in range(steps):
        circuit.rx(0.4, range(num_qubits))
        for qubit in [*range(0, num_qubits - 1, 2), *range(1, num_qubits - 1, 2)]:
            circuit.rzz(0.5, qubit, qubit + 1)
    return circuit


def noise(from_zero=0.0, from_one=None, **gate_infidelities):
    """Readout flips, and depolarising noise of a given average infidelity on two-qubit gates."""
    from_one = from_zero if from_one is None else from_one
    model = NoiseModel()
    if from_zero or from_one:
        model.add_all_qubit_readout_error([[1 - from_zero, from_zero], [from_one, 1 - from_one]])
    for gate, infidelity in gate_infidelities.items():
        if infidelity:
            model.add_all_qubit_quantum_error(depolarizing_error(4 / 3 * infidelity, 2), gate)
    return model


def random_paulis(num_qubits, count, max_weight, rng, contiguous=False):
    """Labels of weight 1 to ``max_weight``."""
    labels = []
    for weight in rng.integers(1, max_weight + 1, count):
        letters = np.full(num_qubits, "I")
        where = rng.choice(num_qubits, weight, replace=False)
        if contiguous:
            where = rng.integers(num_qubits - weight + 1) + np.arange(weight)
        letters[where] = rng.choice(list("XYZ"), weight)
        labels.append("".join(letters))
    return labels


def timed(action, repeats=1):
    """The shortest of some runs, and the last result."""
    best = np.inf
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        best = min(best, time.perf_counter() - start)
    return best, result


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
