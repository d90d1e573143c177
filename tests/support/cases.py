"""States and noise that differ by qubit and axis, and checks with bounds from statistics."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from scipy import stats

from qiskit_robust_shadows import RobustShadowEstimator, RobustShadowSampler

SIGMAS = 4.5
ENERGY = SparsePauliOp(["ZZI", "XXX", "IZZ", "YIZ", "IIX", "III"], [1, 0.5, -0.7, 0.3, 0.4, 2])


def ghz(width):
    circuit = QuantumCircuit(width)
    circuit.h(0)
    for qubit in range(width - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def skewed(width=3):
    circuit = QuantumCircuit(width)
    for qubit in range(width):
        circuit.u(0.4 + 0.3 * qubit, 0.7 * qubit + 0.3, 0, qubit)
    for qubit in range(width - 1):
        circuit.cx(qubit, qubit + 1)
    circuit.rx(0.3, 0)
    return circuit


def skewed_stabilizer(width):
    circuit = ghz(width)
    circuit.s(0)
    circuit.x(1)
    circuit.h(width - 1)
    return circuit


def exact(circuit, observable):
    return Statevector(circuit).expectation_value(SparsePauliOp(observable)).real


def readout_noise(width=8, **gate_errors):
    model = NoiseModel()
    for qubit in range(width):
        up, down = 0.01 + 0.005 * (qubit % 3), 0.05 + 0.02 * (qubit % 4)
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    for gate, error in gate_errors.items():
        model.add_all_qubit_quantum_error(depolarizing_error(error, 2), gate)
    return model


def readout_attenuation(qubits):
    return np.prod([1 - 0.06 - 0.005 * (q % 3) - 0.02 * (q % 4) for q in qubits])


def fixed(settings, shots, **options):
    return {"num_settings": settings, "shots_per_setting": shots, **options}


def estimate(mode, *pub, precision=None, **options):
    estimator = RobustShadowEstimator(mode, {"seed": 1} | options)
    return estimator.run([pub], precision=precision).result()[0]


def shadow_of(mode, circuit, settings, shots=1, **options):
    sampler = RobustShadowSampler(mode, {"seed": 1} | fixed(settings, shots, **options))
    return sampler.run([circuit]).result()[0].shadow


def assert_within(found, truth, max_std):
    """The truth is within the error bar, which is small enough for that to mean much."""
    value, std = (found.data.evs, found.data.stds) if hasattr(found, "data") else found
    assert np.all(np.asarray(std) <= max_std), std
    assert np.all(abs(value - np.asarray(truth)) <= SIGMAS * np.asarray(std) + 1e-12), (
        value,
        truth,
        std,
    )


def assert_true_error_bars(errors, stds):
    """No bias, and a scatter of 0.85 to 1.15 stds. With 400 repeats that is over 4 sigma."""
    errors = np.asarray(errors)
    assert len(errors) >= 400
    assert 0.85 < errors.std(ddof=1) / np.sqrt(np.mean(np.square(stds))) < 1.15
    assert abs(errors.mean()) < SIGMAS * errors.std() / np.sqrt(len(errors))
    assert_true_tails(errors, stds)


def assert_true_tails(errors, stds):
    """No more runs are past three and five stds than 1.5% and 0.2% would give by chance."""
    for sigmas, share in ((3, 0.015), (5, 0.002)):
        strays = np.count_nonzero(abs(np.asarray(errors)) > sigmas * np.asarray(stds))
        assert strays <= stats.binom.isf(1e-3, len(errors), share)
