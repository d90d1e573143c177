"""Is the std true? Repeats whole experiments, and compares their scatter with what they reported.

python -m benchmarks.error_bars [--repeats 300] [part of a case's name ...]
"""

import argparse
import warnings

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector, partial_trace, purity
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.common import ghz, ising, noise, random_paulis, rms, trotter
from qiskit_robust_shadows import (
    Brickwork,
    GlobalClifford,
    LocalHaar,
    RobustShadowEstimator,
    RobustShadowSampler,
    ShadowWarning,
    StimSampler,
)

READOUT = noise(0.02, 0.08)
STIM, AER = StimSampler(READOUT), AerSimulator(noise_model=READOUT)
NOISY_CZ = StimSampler(noise(0.02, 0.05, cz=0.02))
GHZ_ENERGY = SparsePauliOp(["IIZZ", "IZZI", "ZZII", "XXXX"], [1, 1, 1, 0.9])
MANY_TERMS = SparsePauliOp(random_paulis(6, 150, 6, np.random.default_rng(0)))


def tilted(num_qubits):
    circuit = QuantumCircuit(num_qubits)
    for qubit in range(num_qubits):
        circuit.u(0.5 + 0.2 * qubit, 0.4 * qubit, 0, qubit)
    circuit.cx(0, 1)
    return circuit


def estimator(mode, circuit, observable, precision=None, **options):
    exact = Statevector(circuit).expectation_value(SparsePauliOp(observable)).real

    def run(seed):
        primitive = RobustShadowEstimator(mode, options | {"seed": seed})
        result = primitive.run([(circuit, observable)], precision=precision).result()[0]
        return result.data.evs - exact, result.data.stds, len(result.metadata["job_ids"])

    return run


def sampler(mode, circuit, question, exact, **options):
    def run(seed):
        primitive = RobustShadowSampler(mode, options | {"seed": seed})
        value, std = question(primitive.run([circuit]).result()[0].shadow)
        return value - exact, std, 1

    return run


def fixed(settings, shots, **options):
    return {"num_settings": settings, "shots_per_setting": shots, **options}


def pec_case(shots, settings):
    """The noise is learned afresh each time. Learning circuits are Clifford, so Stim runs them."""
    model, circuit = noise(0.03, cx=0.01), trotter(6, 2)

    def run(seed):
        learner = RobustShadowEstimator(StimSampler(model), {"seed": 10**6 + seed, "pec_twirls": 4})
        options = fixed(settings, shots, pec=learner.learn_noise(circuit))
        return estimator(AerSimulator(noise_model=model), circuit, ising(6), **options)(seed)

    return run


MIXED = purity(partial_trace(Statevector(tilted(3)), [0])).real
CASES = {
    "one Pauli, K=1": estimator(STIM, ghz(4), "IIZZ", **fixed(1000, 1)),
    "one Pauli, K=100": estimator(STIM, ghz(4), "IIZZ", **fixed(100, 100)),
    "correlated sum, K=1": estimator(STIM, ghz(4), GHZ_ENERGY, **fixed(1000, 1)),
    "correlated sum, K=100": estimator(STIM, ghz(4), GHZ_ENERGY, **fixed(100, 100)),
    "uniform settings, K=100": estimator(
        STIM, ghz(4), GHZ_ENERGY, **fixed(1000, 100, ensemble="local")
    ),
    "calibration dominates": estimator(
        STIM,
        ghz(4),
        GHZ_ENERGY,
        **fixed(200, 100, calibration_settings=300, calibration_shots_per_setting=1),
    ),
    "precision, one Pauli": estimator(STIM, ghz(2), "ZZ", 0.015625),
    "precision, FakeManilaV2": estimator(FakeManilaV2(), tilted(4), ising(4), 0.05),
    "one or two hits, K=1": estimator(AER, tilted(6), MANY_TERMS, **fixed(60, 1)),
    "one or two hits, K=100": estimator(AER, tilted(6), MANY_TERMS, **fixed(60, 100)),
    "local Haar": estimator(AER, tilted(3), ising(3), **fixed(300, 10, ensemble=LocalHaar())),
    "median of means": sampler(
        STIM, ghz(3), lambda s: s.expectation("IZZ", "median_of_means"), 1, **fixed(2000, 1)
    ),
    "purity, pure, K=1": sampler(STIM, ghz(3), lambda s: s.purity(), 1, **fixed(2000, 1)),
    "purity, pure, K=50": sampler(STIM, ghz(3), lambda s: s.purity(), 1, **fixed(200, 50)),
    "purity, mixed, K=1": sampler(STIM, ghz(3), lambda s: s.purity([0, 1]), 0.5, **fixed(1000, 1)),
    "purity, maximally mixed": sampler(STIM, ghz(2), lambda s: s.purity([0]), 0.5, **fixed(500, 1)),
    "purity, generic, K=20": sampler(
        AER, tilted(3), lambda s: s.purity([1, 2]), MIXED, **fixed(200, 20)
    ),
    "mutual information": sampler(
        STIM, ghz(3), lambda s: s.mutual_information([0], [1]), 1, **fixed(1000, 5)
    ),
    "Brickwork(1), Pauli sum": estimator(
        NOISY_CZ, ghz(4), GHZ_ENERGY, **fixed(1000, 10, ensemble=Brickwork(1))
    ),
    "Brickwork(2), fidelity": sampler(
        NOISY_CZ, ghz(4), lambda s: s.fidelity(ghz(4)), 1, **fixed(1000, 1, ensemble=Brickwork(2))
    ),
    "Brickwork(2), tensor train": sampler(
        NOISY_CZ,
        QuantumCircuit(8),
        lambda s: s.with_calibration(s.calibration.fit_tensor_train(8)).expectation("IIZZZZII"),
        1,
        **fixed(
            3000,
            10,
            ensemble=Brickwork(2),
            calibration_settings=3000,
            calibration_shots_per_setting=1,
        ),
    ),
    "global, fidelity": sampler(
        STIM, ghz(4), lambda s: s.fidelity(ghz(4)), 1, **fixed(150, 5, ensemble=GlobalClifford())
    ),
    "global blocks, fidelity": sampler(
        STIM, ghz(4), lambda s: s.fidelity(ghz(4)), 1, **fixed(200, 5, ensemble=GlobalClifford(2))
    ),
    "PEC, learned, K=1": pec_case(1, 500),
    "PEC, learned, K=100": pec_case(100, 150),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=300)
    parser.add_argument("names", nargs="*", default=[""])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ShadowWarning)
    print(
        f"| Case | Scatter / std | Bias / scatter (± {arguments.repeats**-0.5:.2f}) | Past 3 std | Most jobs |"
    )
    for name, case in CASES.items():
        if any(part in name for part in arguments.names):
            errors, stds, jobs = np.array([case(seed) for seed in range(arguments.repeats)]).T
            scatter = errors.std(ddof=1)
            row = f"{scatter / rms(stds):.2f} | {errors.mean() / scatter:+.2f} | {np.mean(abs(errors) > 3 * stds):.1%} | {jobs.max():.0f}"
            print(f"| {name} | {row} |", flush=True)
