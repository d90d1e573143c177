"""Samplers that stand in for a device: exact ones with any noise, and one that keeps a log."""

import numpy as np
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2, BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers import SamplerPub
from qiskit.providers import JobStatus
from qiskit.quantum_info import SuperOp
from qiskit_aer import AerSimulator


class Job:
    def __init__(self, job_id, result):
        self._id, self._result = job_id, result

    def job_id(self):
        return self._id

    def result(self):
        return self._result

    def status(self):
        return JobStatus.DONE

    def cancel(self):
        pass


class Plain(AerSimulator):
    """Overriding ``run`` forces the ordinary path."""

    def run(self, circuits, **options):
        self.methods = [*getattr(self, "methods", []), options.get("method")]
        return super().run(circuits, **options)


class DensitySampler(BaseSamplerV2):
    """Evolves one density matrix for each row. It shares no code with the package.

    ``before_readout`` is a list of (channel, qubits), and ``after_gate`` maps the qubits of a
    two-qubit gate to such a list.
    """

    def __init__(self, before_readout=(), after_gate=None, seed=0):
        self._before = [(SuperOp(channel).data, qubits) for channel, qubits in before_readout]
        self._after = {
            pair: [(SuperOp(channel).data, qubits) for channel, qubits in errors]
            for pair, errors in (after_gate or {}).items()
        }
        self._rng = np.random.default_rng(seed)

    def run(self, pubs, *, shots=None):
        results = [self._sample(SamplerPub.coerce(pub, shots)) for pub in pubs]
        return Job(f"job-{self._rng.integers(2**62)}", PrimitiveResult(results))

    def _sample(self, pub):
        circuit, width = pub.circuit, pub.circuit.num_qubits
        values = pub.parameter_values.as_array(circuit.parameters).reshape(pub.size, -1)
        columns = dict(zip(circuit.parameters, values.T, strict=True))
        rho = np.zeros((pub.size,) + (2,) * 2 * width, complex)
        rho.reshape(pub.size, -1)[:, 0] = 1
        waiting, measured = {}, {}

        def apply(matrix, qubits):
            nonlocal rho
            if max(qubits) < width:
                axes = [1 + side * width + q for side in (1, 0) for q in reversed(qubits)]
                order = [axis for axis in range(rho.ndim) if axis not in axes] + axes
                moved = rho.transpose(order)
                flat = moved.reshape(pub.size, -1, 2 ** len(axes)) @ matrix.swapaxes(-1, -2)
                rho = flat.reshape(moved.shape).transpose(np.argsort(order))

        def unitary(u, qubits):
            size = u.shape[-1] ** 2
            doubled = u.conj()[..., :, None, :, None] * u[..., None, :, None, :]
            apply(doubled.reshape(*u.shape[:-2], size, size), qubits)

        def flush():
            while waiting:
                qubit, gate = waiting.popitem()
                unitary(gate, [qubit])

        for item in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            if item.name == "measure":
                measured[circuit.find_bit(item.clbits[0]).index] = qubits[0]
            elif len(qubits) == 1 and item.name != "barrier":
                gate = item.matrix
                if item.params and isinstance(item.params[0], Parameter):
                    assert item.name == "rz"
                    phases = np.exp(0.5j * columns[item.params[0]][:, None] * [-1, 1])
                    gate = phases[:, :, None] * np.eye(2)
                waiting[qubits[0]] = gate @ waiting.get(qubits[0], np.eye(2))
            elif item.name != "barrier":
                flush()
                unitary(item.matrix, qubits)
                for error in self._after.get(qubits, ()):
                    apply(*error)
        flush()
        for error in self._before:
            apply(*error)
        chances = np.einsum("rii->ri", rho.reshape(pub.size, 2**width, -1)).real
        draws = self._rng.random((pub.size, pub.shots, 1))
        outcomes = (draws > np.cumsum(chances, axis=1)[:, None, :-1]).sum(axis=2)
        bits = np.stack(
            [outcomes >> width - 1 - measured[c] & 1 for c in sorted(measured)], axis=-1
        )
        array = BitArray.from_bool_array(
            bits.reshape(*pub.shape, pub.shots, -1) > 0, order="little"
        )
        return SamplerPubResult(DataBin(**{circuit.cregs[0].name: array}, shape=pub.shape))


class Recorder(BaseSamplerV2):
    """Keeps the pubs of every job that it passes on."""

    def __init__(self, inner):
        self.inner, self.jobs = inner, []

    def run(self, pubs, *, shots=None):
        self.jobs.append([SamplerPub.coerce(pub, shots) for pub in pubs])
        return self.inner.run(self.jobs[-1])

    @property
    def pubs(self):
        return [pub for job in self.jobs for pub in job]

    @property
    def shots(self):
        return sum(pub.size * pub.shots for pub in self.pubs)
