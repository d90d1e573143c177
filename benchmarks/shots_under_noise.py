"""RMS error at equal total shots, calibration counted, under 2% and 5% asymmetric readout error.

python -m benchmarks.shots_under_noise [--repeats 40] [case ...]
"""

import argparse
import warnings

import numpy as np
from povm_toolbox.library import LocallyBiasedClassicalShadows
from povm_toolbox.post_processor import POVMPostProcessor
from povm_toolbox.sampler import POVMSampler
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import qaoa_ansatz
from qiskit.primitives import BackendEstimatorV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Estimator

from benchmarks.common import ising, noise, rms, trotter
from benchmarks.molecules import generated, ground_state, lithium_hydride
from qiskit_robust_shadows import RobustShadowEstimator

SHOTS = 100_000


class Counting(AerSimulator):
    """Counts executions, in the class since Runtime works on a copy."""

    shots = 0

    def run(self, circuits, **options):
        result = super().run(circuits, **options)
        Counting.shots += sum(experiment.shots for experiment in result.result().results)
        return result


def ours(backend, circuit, observable, seed):
    # A precision out of reach makes it spend max_shots, split as it sees fit.
    estimator = RobustShadowEstimator(backend, {"max_shots": SHOTS, "seed": seed})
    return estimator.run([(circuit, observable)], precision=1e-6).result()[0].data.evs


def groups(observable):
    return len(observable.group_commuting(qubit_wise=True))


def backend_estimator(backend, circuit, observable, seed):
    estimator = BackendEstimatorV2(backend=backend, options={"seed_simulator": 10**8 * seed})
    precision = (groups(observable) / SHOTS) ** 0.5
    return estimator.run([(circuit, observable)], precision=precision).result()[0].data.evs


def runtime(share, shots_per_twirl=None):
    """With readout mitigation, giving its calibration this share of the shots."""

    def run(backend, circuit, observable, _):
        each = int((1 - share) * SHOTS / groups(observable))
        twirls = each // shots_per_twirl if shots_per_twirl else min(max(each // 100, 8), 256)
        calibration = {"num_randomizations": int(share * SHOTS) // (each // twirls)}
        options = {
            "resilience": {"measure_mitigation": True, "measure_noise_learning": calibration},
            "twirling": {"num_randomizations": twirls, "shots_per_randomization": each // twirls},
        }
        return Estimator(backend, options).run([(circuit, observable)]).result()[0].data.evs

    return run


def povm(backend, circuit, observable, seed):
    """Locally biased shadows, each qubit's bases weighted by the coefficients that need them."""
    x, z, sizes = observable.paulis.x, observable.paulis.z, abs(observable.coeffs)
    bias = np.sqrt([sizes**2 @ letter for letter in (z & ~x, x & ~z, x & z)]).T
    bias = np.maximum(bias / bias.sum(axis=1, keepdims=True), 0.01)
    measurement = LocallyBiasedClassicalShadows(
        circuit.num_qubits, bias / bias.sum(axis=1, keepdims=True), shot_repetitions=25, seed=seed
    )
    sampler = SamplerV2(options={"backend_options": {"noise_model": backend.options.noise_model}})
    result = POVMSampler(sampler).run([circuit], shots=SHOTS // 25, povm=measurement).result()[0]
    Counting.shots += sum(result.get_counts().values())
    return POVMPostProcessor(result).get_expectation_value(observable)[0]


def molecule(name):
    hamiltonian = generated(name)
    circuit = QuantumCircuit(hamiltonian.num_qubits)
    circuit.prepare_state(ground_state(hamiltonian)[1])
    return circuit, hamiltonian


def max_cut():
    edges = [(q, (q + 1) % 8) for q in range(8)] + [(q, q + 4) for q in range(4)]
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 1) for edge in edges], 8)
    return qaoa_ansatz(cost).assign_parameters([-0.39, 0.31]), cost


CASES = {
    "h2_4q": lambda: molecule("h2_4q"),
    "h2_8q": lambda: molecule("h2_8q"),
    "lih_12q": lithium_hydride,
    "Ising": lambda: (trotter(6, 2), ising(6)),
    "MaxCut": max_cut,
}
TOOLS = {
    "ours": ours,
    "BackendEstimatorV2": backend_estimator,
    "Runtime, 10% calibration": runtime(0.1),
    "Runtime, 30% calibration": runtime(0.3),
    "Runtime, 30% calibration, 25 shots a twirl": runtime(0.3, 25),
    "povm-toolbox": povm,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=40)
    parser.add_argument(
        "--biased-repeats", type=int, default=3, help="for tools that only err by bias"
    )
    parser.add_argument("--tool", default="", help="run only tools with this in their name")
    parser.add_argument("cases", nargs="*", default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    backend = Counting(noise_model=noise(0.02, 0.05))
    for case in arguments.cases:
        circuit, observable = CASES[case]()
        circuit = transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=1)
        truth = Statevector(circuit).expectation_value(observable).real
        for name, tool in (item for item in TOOLS.items() if arguments.tool in item[0]):
            Counting.shots = 0
            unmitigated = tool in (backend_estimator, povm)
            repeats = arguments.biased_repeats if unmitigated else arguments.repeats
            errors = [
                tool(backend, circuit, observable, seed + 1) - truth for seed in range(repeats)
            ]
            print(
                f"| {case} | {name} | {rms(errors):.4f} | {Counting.shots // repeats} |", flush=True
            )
