"""Other libraries, with only the estimator swapped."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import qaoa_ansatz
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import (
    LinCombEstimatorGradient,
    ParamShiftEstimatorGradient,
    SPSAEstimatorGradient,
)
from qiskit_algorithms.optimizers import NFT
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_machine_learning.neural_networks import EstimatorQNN
from scipy.optimize import minimize

from qiskit_robust_shadows import RobustShadowEstimator

from ..support.cases import SIGMAS, assert_within, exact

H2 = SparsePauliOp(["II", "IZ", "ZI", "ZZ", "XX"], [-1.05237, 0.39794, -0.39794, -0.01128, 0.18093])


def two_angles():
    circuit, angles = QuantumCircuit(2), ParameterVector("t", 2)
    circuit.ry(angles[0], 0)
    circuit.cx(0, 1)
    circuit.rx(angles[1], 1)
    return circuit


def test_vqe_on_h2_is_right_under_readout_error_where_the_plain_estimator_is_not():
    model = NoiseModel()
    model.add_all_qubit_readout_error([[0.97, 0.03], [0.03, 0.97]])
    backend = AerSimulator(noise_model=model, seed_simulator=1)
    ansatz = QuantumCircuit(2)
    ansatz.ry(Parameter("t"), 1)
    ansatz.x(0)
    ansatz.cx(1, 0)
    estimator = RobustShadowEstimator(backend, {"default_precision": 0.003, "seed": 1})
    found = VQE(estimator, ansatz, NFT(maxiter=3), initial_point=[1.0]).compute_minimum_eigenvalue(
        H2
    )
    ground = np.linalg.eigvalsh(H2.to_matrix())[0]
    assert exact(ansatz.assign_parameters(found.optimal_point), H2) - ground < 0.001
    assert_within(estimator.run([(ansatz, H2, found.optimal_point)]).result()[0], ground, 0.003)
    pub = (transpile(ansatz, backend), H2, found.optimal_point)
    plain = BackendEstimatorV2(backend=backend).run([pub], precision=0.005).result()[0].data
    assert plain.evs - ground > SIGMAS * plain.stds


@pytest.mark.parametrize(
    ("gradient", "options", "gain"),
    [
        (ParamShiftEstimatorGradient, {}, 1),
        (LinCombEstimatorGradient, {}, 2),
        (SPSAEstimatorGradient, {"epsilon": 0.5, "seed": 1}, 2),
    ],
)
def test_gradients(gradient, options, gain):
    def run(estimator):
        job = gradient(estimator, **options).run([two_angles()], [H2], [[0.7, 1.9]])
        return job.result().gradients[0]

    ours = run(RobustShadowEstimator(options={"default_precision": 0.005, "seed": 1}))
    np.testing.assert_allclose(ours, run(StatevectorEstimator()), atol=SIGMAS * 0.005 * gain)
    assert abs(ours).max() > 0.1


def test_qaoa_with_scipy_on_a_transpiled_and_measured_circuit():
    cost = SparsePauliOp(["IZZ", "ZZI"])
    backend, ansatz = FakeManilaV2(), qaoa_ansatz(cost)
    circuit = transpile(ansatz.measure_all(inplace=False), backend, seed_transpiler=1)
    estimator = RobustShadowEstimator(backend, {"default_precision": 0.03, "seed": 1})

    def energy(angles):
        pub = (circuit, cost.apply_layout(circuit.layout), angles)
        return float(estimator.run([pub]).result()[0].data.evs)

    found = minimize(energy, [-0.2, 0.2], method="COBYLA", options={"maxiter": 12, "rhobeg": 0.2})
    # The start has -0.54, and the best at depth 1 is -1.30.
    assert exact(ansatz.decompose(reps=2).assign_parameters(found.x), cost) < -1.0


def test_estimator_qnn_forward_and_backward():
    circuit = two_angles()

    def passes(estimator, precision):
        network = EstimatorQNN(
            circuit=circuit,
            estimator=estimator,
            observables=[SparsePauliOp("ZI"), SparsePauliOp("XX")],
            input_params=circuit.parameters[:1],
            weight_params=circuit.parameters[1:],
            input_gradients=True,
            default_precision=precision,
        )
        inputs = np.array([[0.3], [1.1], [2.0]])
        return network.forward(inputs, [0.8]), *network.backward(inputs, [0.8])

    ours = passes(RobustShadowEstimator(options={"seed": 1}), 0.015625)
    for found, truth in zip(ours, passes(StatevectorEstimator(), 0.0), strict=True):
        np.testing.assert_allclose(found, truth, atol=SIGMAS * 0.015625)
