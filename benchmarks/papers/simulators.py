"""Simulators for the papers' noise models and states, which Aer and Stim do not reach in time."""

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers import SamplerPub
from qiskit.providers import JobStatus
from qiskit_aer.primitives import SamplerV2
from scipy.sparse.linalg import LinearOperator, eigsh

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


class BeforeReadout(BaseSamplerV2):
    """Ideal Aer, with a fixed circuit of errors just before the measurements."""

    def __init__(self, errors):
        self.errors, self.inner = errors, SamplerV2()

    def run(self, pubs, *, shots=None):
        changed = []
        for circuit, values in pubs:
            noisy, first = circuit.copy_empty_like(), len(circuit.data) - circuit.num_clbits
            noisy.data = circuit.data[:first]
            noisy.compose(self.errors, inplace=True)
            for measurement in circuit.data[first:]:
                noisy.append(measurement)
            changed.append((noisy, values))
        return self.inner.run(changed, shots=shots)


class _Finished:
    def __init__(self, results):
        self.result = lambda: PrimitiveResult(results)
        self.job_id = lambda: "trajectories"
        self.status = lambda: JobStatus.DONE


class Trajectories(BaseSamplerV2):
    """One statevector for each single-shot setting, with random Pauli errors.

    Args:
        infidelity: Of the depolarising noise after each CZ.
        tilt_error: The chance of a Pauli error after a one-qubit gate that flips Z. It is less for
            gates that tilt Z less, which makes it depend on the gate.
        readout: The chances that a 0 and a 1 are misread.
    """

    def __init__(self, infidelity, tilt_error=0.0, readout=(0.0, 0.0), seed=0):
        self._infidelity, self._tilt_error, self._readout = infidelity, tilt_error, readout
        self._rng = np.random.default_rng(seed)

    def run(self, pubs, *, shots=None):
        assert shots == 1
        results = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            values = pub.parameter_values.as_array(pub.circuit.parameters)
            parts = np.array_split(values, -(-len(values) // 1000))
            bits = np.concatenate([self._sample(pub.circuit, part) for part in parts])
            array = BitArray.from_bool_array(bits[:, None], order="little")
            results.append(
                SamplerPubResult(DataBin(**{pub.circuit.cregs[0].name: array}, shape=pub.shape))
            )
        return _Finished(results)

    def _errors(self, happen, letters=None):
        return PAULIS[
            happen * (self._rng.integers(1, 4, len(happen)) if letters is None else letters)
        ]

    def _sample(self, circuit, values):
        count, width, rng = len(values), circuit.num_qubits, self._rng
        angles = dict(zip(circuit.parameters, values.T, strict=True))
        basis = np.arange(2**width)
        states = np.tile(basis == 0, (count, 1)).astype(np.complex64)
        gates, errors = [np.eye(2)] * width, [np.eye(2)] * width

        def flush(qubit):
            gate = np.broadcast_to(gates[qubit], (count, 2, 2))
            slips = rng.random(count) < self._tilt_error * abs(gate[:, 1, 0]) ** 2
            gate = (self._errors(slips) @ gate @ errors[qubit]).astype(np.complex64)[
                ..., None, None
            ]
            view = states.reshape(count, -1, 2, 2**qubit)
            zero, one = view[:, :, 0].copy(), view[:, :, 1].copy()
            for row in (0, 1):
                view[:, :, row] = gate[:, row, 0] * zero + gate[:, row, 1] * one
            gates[qubit] = errors[qubit] = np.eye(2)

        for item in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
            if item.name == "initialize":
                states[:] = np.array(item.params)
            elif item.name == "cz":
                flush(qubits[0]), flush(qubits[1])
                states *= (1 - 2 * (basis >> qubits[0] & basis >> qubits[1] & 1)).astype(np.float32)
                happen = rng.random(count) < 4 / 3 * self._infidelity
                for qubit in qubits:
                    errors[qubit] = self._errors(happen, rng.integers(4, size=count))
            elif item.name == "measure":
                flush(qubits[0])
            elif item.params and isinstance(item.params[0], Parameter):
                phases = np.exp(0.5j * angles[item.params[0]][:, None] * [-1, 1])
                gates[qubits[0]] = phases[:, :, None] * gates[qubits[0]]
            elif item.name != "barrier":
                gates[qubits[0]] = item.matrix @ gates[qubits[0]]
        outcomes = (np.cumsum(abs(states) ** 2, axis=1)[:, :-1] < rng.random((count, 1))).sum(
            axis=1
        )
        bits = outcomes[:, None] >> np.arange(width) & 1
        return bits != (rng.random(bits.shape) < np.take(self._readout, bits))


def ising_ground_state(size, bond=16, sweeps=4):
    """DMRG for ``sum ZZ + sum X``. Returns the energy and right-orthonormal (left, 2, right) cores."""
    x, z, operator = PAULIS[1].real, PAULIS[3].real, np.zeros((3, 3, 2, 2))
    operator[0, 0] = operator[2, 2] = np.eye(2)
    operator[0, 1], operator[1, 2], operator[0, 2] = z, z, x
    cores = [np.array([1, -1]).reshape(1, 2, 1) / np.sqrt(2)] * size

    def grow(edge, core, mpo):
        return np.einsum("awb,asc,wvst,btd->cvd", edge, core, mpo, core, optimize=True)

    ends = [np.eye(3)[0].reshape(1, 3, 1), np.eye(3)[2].reshape(1, 3, 1)]
    rights = [ends[1]]
    for core in cores[:1:-1]:
        rights.append(grow(rights[-1], core.T, operator.swapaxes(0, 1)))
    # An odd number of passes, each followed by a mirroring, leaves the norm at the first site.
    for _ in range(2 * sweeps + 1):
        lefts = [ends[0]]
        for site in range(size - 1):
            left = np.einsum("awb,wvst->asvbt", lefts[-1], operator)
            right = np.einsum("vust,cud->vtdsc", operator, rights.pop())
            pair = np.tensordot(cores[site], cores[site + 1], 1)

            def apply(vector, left=left, right=right, shape=pair.shape):
                return np.tensordot(np.tensordot(left, vector.reshape(shape), 2), right, 3).ravel()

            energy, vector = eigsh(
                LinearOperator((pair.size,) * 2, apply, dtype=float),
                1,
                which="SA",
                v0=pair.ravel(),
                tol=1e-9,
            )
            u, weights, v = np.linalg.svd(vector.reshape(2 * len(pair), -1), full_matrices=False)
            kept = min(bond, len(weights))
            cores[site] = u[:, :kept].reshape(-1, 2, kept)
            rest = weights[:kept, None] * v[:kept] / np.linalg.norm(weights[:kept])
            cores[site + 1] = rest.reshape(kept, 2, -1)
            lefts.append(grow(lefts[-1], cores[site], operator))
        rights, ends = lefts[:-1], ends[::-1]
        cores, operator = [core.T for core in cores[::-1]], operator.swapaxes(0, 1)
    return energy[0], cores


def free_fermion_solution(size):
    """The exact energy, and ``<Z_0 Z_i>`` for i from 1."""
    left, energies, right = np.linalg.svd(np.eye(size) + np.eye(size, k=1))
    pairing = left @ right
    sizes = [abs(np.linalg.det(pairing[:i, 1 : i + 1])) for i in range(1, size)]
    return -energies.sum(), np.array(sizes) * (-1.0) ** np.arange(1, size)


def sample_chain(cores, count, rng):
    """Noiseless snapshots of a matrix product state in random bases."""
    turns = np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], np.sqrt(2) * np.eye(2)]) / np.sqrt(2)
    bases = rng.integers(3, size=(count, len(cores)), dtype=np.int8)
    bits = np.zeros_like(bases)
    for rows in np.array_split(np.arange(count), -(-count // 5000)):
        edge = np.ones((len(rows), 1))
        for site, core in enumerate(cores):
            branches = turns[bases[rows, site]] @ np.tensordot(edge, core, 1)
            chances = (abs(branches) ** 2).sum(axis=2)
            chosen = (rng.random(len(rows)) < chances[:, 1]).astype(int)
            where = np.arange(len(rows)), chosen
            bits[rows, site], edge = chosen, branches[where] / np.sqrt(chances[where])[:, None]
    return bases, bits
