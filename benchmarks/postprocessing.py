"""From raw arrays to values with error bars, beside tencirpauli and PennyLane, which give none."""

import tracemalloc

import numpy as np
import pennylane as qml
import tencirpauli
from qiskit.quantum_info import SparsePauliOp

from benchmarks.common import ising, random_paulis, timed
from qiskit_robust_shadows import ClassicalShadow

rng = np.random.default_rng(0)


def arrays(snapshots, num_qubits):
    shape = (snapshots, num_qubits)
    return rng.integers(3, size=shape, dtype=np.int8), rng.integers(2, size=shape, dtype=np.int8)


def side_by_side(name, snapshots, labels, dtype=np.int8):
    bases, bits = (array.astype(dtype) for array in arrays(snapshots, len(labels[0])))
    words = [tencirpauli.PauliWord.from_string(label[::-1]) for label in labels]
    operators = [qml.pauli.string_to_pauli_word(label[::-1]) for label in labels]

    def ours(observables):
        return ClassicalShadow.from_arrays(bases, bits).expectation(observables, "mean")

    def tencir():
        stored = tencirpauli.Snapshots.from_pauli_measurements(bases + 1, bits[:, None])
        return stored.estimate_many(words)

    def pennylane():
        shadow = qml.ClassicalShadow(bits, bases)
        return [shadow.expval(operator) for operator in operators]

    seconds, found = timed(lambda: ours(labels), 7)
    total = SparsePauliOp(labels)
    row = f"| {name} | {seconds * 1e3:.1f} ms | {timed(lambda: ours(total), 7)[0] * 1e3:.1f} ms |"
    for peer, repeats in ((tencir, 3), (pennylane, 1)):
        theirs, values = timed(peer, repeats)
        np.testing.assert_allclose(values, found.value, atol=1e-9)
        row += f" {theirs / seconds:.0f}× |"
    print(row, flush=True)


def at_scale(snapshots, observables, name):
    bases, bits = arrays(snapshots, 100)

    def run():
        return ClassicalShadow.from_arrays(bases, bits).expectation(observables)

    seconds, _ = timed(run)
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1] + bases.nbytes + bits.nbytes
    tracemalloc.stop()
    print(f"| {snapshots:.0e} | {name} | {seconds:.2f} s | {peak / 2**20:.0f} MB |", flush=True)


if __name__ == "__main__":
    print("| Case | Term by term | As one sum | Faster than tencirpauli | Faster than PennyLane |")
    side_by_side("A: 50 qubits, 99 Ising terms", 10**5, ising(50).paulis.to_labels())
    side_by_side("A, from int64 arrays", 10**5, ising(50).paulis.to_labels(), np.int64)
    side_by_side("B: 16 qubits, 2,000 Paulis", 2 * 10**4, random_paulis(16, 2000, 6, rng))
    print("\n| Snapshots | 10,000 Paulis on 100 qubits | Time | Peak memory, inputs included |")
    many = random_paulis(100, 10**4, 6, rng)
    for count in (10**5, 10**6):
        at_scale(count, many, "term by term")
        at_scale(count, SparsePauliOp(many, rng.normal(size=len(many))), "as one sum")
