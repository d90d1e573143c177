"""PEC: its accuracy on three circuits, and the speed of its draws beside samplomatic.

python -m benchmarks.pec [ising_chain] [fake_device] [wide_mirror] [draws]
"""

import sys

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import coherent_unitary_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from benchmarks.common import ising, noise, rms, timed, trotter
from qiskit_robust_shadows import (
    LayerNoise,
    RobustShadowEstimator,
    RobustShadowSampler,
    StimSampler,
)
from qiskit_robust_shadows.budget.status import RoundSize


def compare(name, mode, circuit, observable, precision):
    truth = Statevector(circuit).expectation_value(observable).real
    for pec in (False, True):
        estimator = RobustShadowEstimator(mode, {"pec": pec, "seed": 1})
        seconds, result = timed(
            lambda e=estimator: e.run([(circuit, observable)], precision=precision).result()[0]
        )
        data, metadata = result.data, result.metadata
        print(
            f"{name}, pec={pec}: error {data.evs - truth:+.3f} ± {data.stds:.3f}, {metadata['shots']} "
            f"shots, γ² = {metadata.get('pec_overhead', 1):.2f}, {seconds:.0f} s",
            flush=True,
        )


def ising_chain():
    coherent = noise(0.03)
    coherent.add_all_qubit_quantum_error(coherent_unitary_error(RZZGate(0.2).to_matrix()), "cx")
    for name, model in (("depolarising", noise(0.03, cx=0.01)), ("coherent", coherent)):
        compare(f"Ising, {name}", AerSimulator(noise_model=model), trotter(6, 2), ising(6), 0.04)


def fake_device():
    compare("FakeManilaV2", FakeManilaV2(), trotter(4, 3), ising(4), 0.015)


def layers(width, depth, rng):
    circuit = QuantumCircuit(width)
    for step in range(depth):
        for qubit in range(width):
            (circuit.h, circuit.s, circuit.sx)[rng.integers(3)](qubit)
        circuit.cz(range(step % 2, width - 1, 2), range(step % 2 + 1, width, 2))
        circuit.barrier()
    return circuit


def wide_mirror(width=100):
    half = layers(width, 5, np.random.default_rng(0))
    sampler = RobustShadowSampler(StimSampler(noise(0.02, cz=0.01)), {"pec": True, "seed": 1})
    terms = [("Z", [q], 1) for q in range(width)] + [
        ("ZZ", [q, q + 1], 1) for q in range(width - 1)
    ]

    def run():
        result = sampler.run([half.compose(half.inverse())], shots=100_000).result()[0]
        return result, result.shadow.expectation(
            SparsePauliOp.from_sparse_list(terms, width).paulis
        )

    seconds, (result, (values, stds)) = timed(run)
    print(
        f"Mirror of {width} qubits: whole γ² = {result.metadata['pec_overhead']:.2g}, mean "
        f"{values.mean():.4f}, largest std {stds.max():.3f}, z-scores of RMS "
        f"{rms((values - 1) / stds):.2f} and at most {abs((values - 1) / stds).max():.1f}, {seconds:.0f} s"
    )


def draws(width=50, count=10**4):
    """Both draw twirls, inverse-noise Paulis and a measurement frame, as template parameters."""
    from samplomatic import build
    from samplomatic.transpiler import generate_boxing_pass_manager

    circuit = layers(width, 10, np.random.default_rng(0))

    def model(size):
        pairs = [(p + q, [i, i + 1], 1e-4) for i in range(size - 1) for p in "XYZ" for q in "XYZ"]
        singles = [(p, [i], 1e-4) for i in range(size) for p in "XYZ"]
        return PauliLindbladMap.from_sparse_list(singles + pairs, size)

    known = LayerNoise((layer, model(width)) for layer in LayerNoise.layers_of(circuit))
    sampler = RobustShadowSampler(StimSampler(), {"pec": known})
    ((_, (state,)),) = sampler._prepare([circuit], None, sampler.options)
    (acquisition,) = sampler._stores.acquisitions([state], known.generators, sampler.options, 0)
    rng = np.random.default_rng(0)
    ours, _ = timed(
        lambda: acquisition.start(RoundSize(count, 1), rng)[0].values(slice(0, count)), 3
    )

    boxing = generate_boxing_pass_manager(inject_noise_targets="gates", inject_noise_site="after")
    _, samplex = build(boxing.run(circuit.measure_all(inplace=False)))
    inputs = samplex.inputs()
    inputs.bind(
        **{spec.name: model(spec.num_qubits) for spec in inputs.get_specs("pauli_lindblad")}
    )
    theirs, _ = timed(lambda: samplex.sample(inputs, num_randomizations=count), 2)
    print(
        f"{count} draws: ours {ours:.2f} s, samplomatic {theirs:.2f} s: {theirs / ours:.1f}× faster"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["ising_chain", "fake_device", "wide_mirror", "draws"]:
        globals()[part]()
