"""End-to-end time on simulators, beside the tool that we replace. Both have default options.

python -m benchmarks.simulators [trotter] [qnn] [qaoa] [vqe] [molecule] [snapshots] [sampler] [fez]

Each timing starts from a new backend and a new primitive. The peer's circuits are transpiled
beforehand, outside its time, and both tools get those same circuits.
"""

import sys
import warnings

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import qaoa_ansatz, real_amplitudes, z_feature_map
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2
from scipy.optimize import minimize

from benchmarks.common import kicked_chain, noise, rms, timed
from benchmarks.molecules import generated, lithium_hydride, uccsd_of_h2
from qiskit_robust_shadows import RobustShadowEstimator, RobustShadowSampler, StimSampler

REPEATS = 3


def on_manila(circuit, *observables):
    fitted = transpile(circuit, FakeManilaV2(), optimization_level=1, seed_transpiler=0)
    return fitted, *(observable.apply_layout(fitted.layout) for observable in observables)


def compare(name, work):
    ours, _ = timed(lambda: work(RobustShadowEstimator(FakeManilaV2())), REPEATS)
    theirs, _ = timed(lambda: work(BackendEstimatorV2(backend=FakeManilaV2())), REPEATS)
    print(f"| {name} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} |", flush=True)


def trotter():
    spins = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], 5) for q in range(5)]
    fitted = [on_manila(kicked_chain(5, steps), *spins) for steps in range(1, 11)]
    pubs = [(circuit, observables) for circuit, *observables in fitted]
    compare("Trotter sweep", lambda estimator: estimator.run(pubs).result())


def qnn():
    from qiskit_machine_learning.gradients import ParamShiftEstimatorGradient
    from qiskit_machine_learning.neural_networks import EstimatorQNN

    features, ansatz = z_feature_map(2), real_amplitudes(2, reps=1)
    circuit, parity = on_manila(features.compose(ansatz), SparsePauliOp("ZZ"))
    samples = np.random.default_rng(0).uniform(-1, 1, (12, 2))
    labels = np.sign(samples.sum(axis=1))[:, None]

    def train(estimator):
        network = EstimatorQNN(
            circuit=circuit,
            estimator=estimator,
            observables=parity,
            input_params=features.parameters,
            weight_params=ansatz.parameters,
            gradient=ParamShiftEstimatorGradient(estimator),
        )

        def loss(weights):
            return np.mean((network.forward(samples, weights) - labels) ** 2)

        minimize(loss, np.full(4, 0.5), method="COBYLA", options={"maxiter": 20, "tol": 1e-9})

    compare("`EstimatorQNN`, 12 samples, 20 steps", train)


def loop(name, circuit, observable, start, evaluations):
    circuit, observable = on_manila(circuit, observable)

    def optimise(estimator):
        def energy(angles):
            return float(estimator.run([(circuit, observable, angles)]).result()[0].data.evs)

        options = {"maxiter": evaluations, "rhobeg": 0.3, "tol": 1e-12}
        minimize(energy, start, method="COBYLA", options=options)

    compare(f"{name}, {evaluations} evaluations", optimise)


def qaoa():
    edges = [(0, 1), (1, 2), (2, 3), (3, 4), (0, 4), (1, 3)]
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 1) for edge in edges], 5)
    loop("QAOA", qaoa_ansatz(cost), cost, [-0.3, 0.3], 12)


def vqe():
    loop("VQE on H₂ with UCCSD", uccsd_of_h2(), generated("h2_4q"), np.zeros(3), 25)


def molecule():
    """The peer's error is bias, which no shots remove. We are asked for a tenth of it."""
    circuit, hamiltonian = lithium_hydride()
    circuit = transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=1)
    truth = Statevector(circuit).expectation_value(hamiltonian).real

    def errors(build, precision):
        simulator = AerSimulator(noise_model=noise(0.02, 0.05))
        result = build(simulator).run([(circuit, hamiltonian)], precision=precision).result()
        return result[0].data.evs - truth

    theirs, error = timed(lambda: errors(lambda b: BackendEstimatorV2(backend=b), 0.1), REPEATS)
    runs = [timed(lambda: errors(RobustShadowEstimator, abs(error) / 10)) for _ in range(REPEATS)]
    ours, our_error = min(seconds for seconds, _ in runs), rms([e for _, e in runs])
    name = f"LiH under readout noise, errors of {our_error:.3f} and {abs(error):.3f}"
    print(f"| {name} | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} |")


def snapshots():
    import pennylane

    @pennylane.set_shots(10**4)
    @pennylane.qnode(pennylane.device("default.qubit", wires=8))
    def peer():
        for _ in range(2):
            for qubit in range(8):
                pennylane.RX(0.4, qubit)
            for qubit in range(7):
                pennylane.IsingZZ(0.5, [qubit, qubit + 1])
        return pennylane.classical_shadow(wires=range(8))

    def collect():
        sampler = RobustShadowSampler(options={"shots_per_setting": 1})
        return sampler.run([kicked_chain(8, 2)], shots=10**4).result()

    ours, theirs = timed(collect, REPEATS)[0], timed(peer, REPEATS)[0]
    print(
        f"| 10⁴ snapshots, against PennyLane | {ours:.2f} s | {theirs:.2f} s | {ours / theirs:.2f} |"
    )


def sampler():
    simulator = AerSimulator(noise_model=noise(0.01, 0.03))
    seconds, _ = timed(lambda: RobustShadowSampler(simulator).run([kicked_chain(8, 6)]).result())
    print(f"| The default sampler, 8 qubits with readout noise | {seconds:.2f} s | | |")


def fez():
    def sample_every_gate():
        backend = FakeFez()
        circuit = QuantumCircuit(156)
        circuit.sx(range(156))
        circuit.cz(*zip(*backend.target["cz"], strict=True))
        circuit.measure_all()
        return StimSampler.from_backend(backend).run([circuit], shots=10).result()

    print(
        f"| `StimSampler` on every qubit and coupling of `FakeFez` | {timed(sample_every_gate)[0]:.2f} s | | |"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Work | Ours | Peer | Ratio |")
    for part in sys.argv[1:] or "trotter qnn qaoa vqe molecule snapshots sampler fez".split():  # noqa: SIM905
        globals()[part]()
