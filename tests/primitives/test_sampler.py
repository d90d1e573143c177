import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BaseSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_robust_shadows import RobustShadowSampler, ShadowWarning, StimSampler

from ..support.cases import (
    ENERGY,
    assert_within,
    estimate,
    exact,
    fixed,
    ghz,
    readout_noise,
    shadow_of,
    skewed,
    skewed_stabilizer,
)
from ..support.samplers import Recorder


def flipped():
    circuit = QuantumCircuit(5)
    circuit.x([0, 3])
    return circuit


def test_a_sweep_gives_one_calibrated_shadow_each_and_no_counts():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("t"), 0)
    sampler = RobustShadowSampler(StimSampler(readout_noise()), {"seed": 1})
    assert isinstance(sampler, BaseSamplerV2)
    result = sampler.run([(circuit, [[0], [np.pi / 2], [np.pi]])], shots=9000).result()[0]
    for shadow, truth in zip(result.shadows, ([1, 0], [0, 1], [-1, 0]), strict=True):
        assert_within(shadow.expectation(["Z", "X"]), truth, 0.03)
    assert not hasattr(result.data, "meas")
    assert result.metadata["shots"] == result.shadows[0].num_shots == 9000


@pytest.mark.parametrize(
    ("options", "shots", "shape"),
    [
        ({}, 100_000, (4000, 25)),
        ({}, 777, (777, 1)),
        ({"shots_per_setting": 10}, 500, (50, 10)),
        ({"num_settings": 50}, 500, (50, 10)),
        ({"num_settings": 7, "shots_per_setting": 3}, None, (7, 3)),
    ],
)
def test_shots_are_settings_times_shots_per_setting(options, shots, shape):
    recorder = Recorder(StimSampler())
    RobustShadowSampler(recorder, options | {"calibration": False}).run(
        [ghz(2)], shots=shots
    ).result()
    assert [(pub.size, pub.shots) for pub in recorder.pubs] == [shape]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_settings": 7, "shots_per_setting": 3}, "leave one of the three out"),
        ({"shots_per_setting": 200}, "less than"),
        ({"max_shots": 50}, "exceed max_shots"),
    ],
)
def test_contradictory_budgets_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        RobustShadowSampler(options=options).run([ghz(2)], shots=100)


def test_a_measured_circuit_is_refused_with_the_cure():
    with pytest.raises(ValueError, match="remove_final_measurements"):
        RobustShadowSampler().run([ghz(2).measure_all(inplace=False)])


def test_a_transpiled_circuit_is_measured_on_its_logical_qubits_and_takes_both_widths():
    circuit = transpile(flipped(), FakeFez(), initial_layout=[7, 3, 100, 5, 1])
    shadow = shadow_of(StimSampler.from_backend(FakeFez()), circuit, 600, 5)
    assert (shadow.num_qubits, shadow.device_qubits) == (5, (7, 3, 100, 5, 1))
    observable = SparsePauliOp(["IIIIZ", "IIIZI"], [1, 3])
    assert_within(shadow.expectation(observable), 2, 0.1)
    assert shadow.expectation(observable.apply_layout(circuit.layout)) == shadow.expectation(
        observable
    )
    with pytest.raises(ValueError, match=r"Qubits \[0\] were not measured"):
        shadow.expectation("I" * 155 + "Z")


def test_equal_widths_in_another_order_are_not_guessed_silently():
    circuit = transpile(flipped(), FakeManilaV2(), initial_layout=[1, 0, 2, 3, 4])
    shadow = shadow_of(StimSampler(), circuit, 100)
    with pytest.warns(ShadowWarning, match="either order"):
        assert shadow.expectation("IIIIZ").value == 1
    assert shadow.expectation("IIIIZ", layout="device").value == 1
    assert shadow.expectation("IIIIZ", layout="logical").value == -1


def test_the_estimator_reports_what_its_shadow_says():
    result = estimate(FakeManilaV2(), skewed(), ENERGY, precision=0.03)
    assert result.shadow.expectation(ENERGY) == pytest.approx(
        (float(result.data.evs), float(result.data.stds))
    )
    raw = result.shadow.with_calibration(None).expectation(ENERGY)
    assert raw.value == pytest.approx(result.data.unmitigated_evs)


@pytest.mark.parametrize("state", [skewed(), skewed_stabilizer(3)], ids=["generic", "stabilizer"])
def test_both_primitives_and_targets_honour_a_layout(state):
    line = [[0, 1], [1, 2]]
    circuit = transpile(
        state,
        basis_gates=["u", "cx"],
        coupling_map=line,
        initial_layout=[2, 0, 1],
        seed_transpiler=1,
    )
    sampled = shadow_of(None, circuit, 1500, 10, seed=2)
    estimated = estimate(None, circuit, "ZZZ", **fixed(1500, 10, ensemble="local")).shadow
    for shadow in (sampled, estimated):
        assert_within(shadow.expectation("ZX", qubits=[0, 2]), exact(state, "ZIX"), 0.03)
        for target in (state, circuit):
            assert_within(shadow.fidelity(target), 1, 0.02)
    assert_within(sampled.overlap(estimated), 1, 0.03)
