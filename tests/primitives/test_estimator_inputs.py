"""What Qiskit users send."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Parameter, ParameterVector
from qiskit.circuit.library import PauliEvolutionGate, QFTGate, efficient_su2
from qiskit.primitives import BackendSamplerV2, BaseEstimatorV2, BaseSamplerV2, StatevectorSampler
from qiskit.primitives.containers import EstimatorPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparseObservable, SparsePauliOp, random_statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2

from qiskit_robust_shadows import (
    LocalHaar,
    RobustShadowEstimator,
    ShadowOptions,
    ShadowWarning,
    StimSampler,
)

from ..support.cases import ENERGY, assert_within, estimate, exact, fixed, ghz, skewed
from ..support.samplers import Recorder


@pytest.mark.parametrize("ensemble", ["auto", "local"])
def test_broadcasting(ensemble):
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("θ"), 0)
    result = estimate(None, circuit, [["Z"], ["X"]], [[0], [np.pi / 2], [np.pi]], ensemble=ensemble)
    assert_within(result, [[1, 0, -1], [0, 1, 0]], 0.015625)
    assert result.data.unmitigated_evs.shape == (2, 3)
    assert result.shadows[1].expectation("X").value == result.data.evs[1, 1]
    with pytest.raises(ValueError, match=r"shadows\[i\]"):
        _ = result.shadow


def test_parameters_as_a_dict_with_names_like_ours():
    ours, first, last = ParameterVector("measure", 1)[0], Parameter("a"), Parameter("z")
    circuit = QuantumCircuit(3)
    for qubit, angle in enumerate((last, ours, first)):
        circuit.ry(angle, qubit)
    result = estimate(SamplerV2(), circuit, ["IIZ", "IZI", "ZII"], {last: 0.3, "a": 2.5, ours: 1.2})
    assert_within(result, np.cos([0.3, 1.2, 2.5]), 0.016)


@pytest.mark.parametrize("ensemble", ["auto", "local", "global", LocalHaar()], ids=repr)
def test_axes_and_order(ensemble):
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.s(0)
    result = estimate(None, circuit, ["IY", "XI", "XY", "YI"], precision=0.05, ensemble=ensemble)
    assert_within(result, [1, 1, 1, 0], 0.05)


def test_z_strings():
    result = estimate(None, QuantumCircuit(4), ["IIIZ", "IIZZ", "IZZZ", "ZZZZ"])
    np.testing.assert_array_equal(result.data.evs, 1)
    assert (result.data.stds > 0).all()


def star():
    circuit = QuantumCircuit(4)
    circuit.ry(1.0, 0)
    for qubit in (1, 2, 3):
        circuit.cx(0, qubit)
    circuit.cx(1, 3)
    circuit.x(2)
    return circuit


@pytest.mark.parametrize("transpiled", [True, False])
@pytest.mark.parametrize("basis", [["cx", "rz", "sx", "x"], ["rx", "ry", "rxx"], ["u", "ecr"]])
@pytest.mark.filterwarnings("ignore:.*QubitProperties")
def test_routed_circuits_on_any_gate_set(transpiled, basis):
    line = [[q, q + 1] for q in range(4)]
    backend = GenericBackendV2(5, basis, coupling_map=line, noise_info=False)
    circuit, observables = (
        star(),
        [SparsePauliOp(label) for label in ("IIIZ", "IZII", "ZIII", "IXXX")],
    )
    truth = [exact(circuit, observable) for observable in observables]
    if transpiled:
        circuit = transpile(circuit, backend, initial_layout=[4, 1, 3, 2], seed_transpiler=1)
        observables = [observable.apply_layout(circuit.layout) for observable in observables]
    assert_within(estimate(backend, circuit, observables, precision=0.04), truth, 0.04)


def library_circuits():
    evolution, prepared, amplitudes = skewed(), QuantumCircuit(3), QuantumCircuit(3)
    evolution.append(PauliEvolutionGate(SparsePauliOp(["XYI", "ZZX"], [0.6, 0.3]), 1.1), range(3))
    evolution.append(QFTGate(3), range(3))
    prepared.initialize(random_statevector(8, seed=1))
    amplitudes.prepare_state(random_statevector(8, seed=2))
    ansatz = efficient_su2(3, reps=4)
    return [
        evolution,
        prepared,
        amplitudes,
        ansatz.assign_parameters(np.arange(ansatz.num_parameters)),
    ]


@pytest.mark.parametrize("circuit", library_circuits())
@pytest.mark.parametrize("mode", [lambda: None, SamplerV2, StatevectorSampler])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_library_circuits(circuit, mode):
    assert_within(estimate(mode(), circuit, ENERGY, precision=0.04), exact(circuit, ENERGY), 0.04)


@pytest.mark.parametrize("mode", [lambda: None, SamplerV2])
def test_resets_delays_and_mid_circuit_measurements(mode):
    circuit = QuantumCircuit(QuantumRegister(4, "shadow_bits"), ClassicalRegister(2, "shape"))
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    circuit.delay(100, 1)
    circuit.h(2)
    circuit.measure(2, 1)
    with circuit.if_test((circuit.cregs[0], 2)):
        circuit.x(3)
    for _ in range(40):
        circuit.x(0)
    result = estimate(mode(), circuit, ["IIIZ", "IIZI", "IIXI", "IXII", "ZZII"], precision=0.04)
    assert_within(result, [1, 0, 0, 0, 1], 0.04)


@pytest.mark.parametrize("mode", [lambda: None, SamplerV2])
def test_parametrised_crx(mode):
    circuit = QuantumCircuit(2)
    circuit.x(0)
    circuit.crx(Parameter("t"), 0, 1)
    angles = np.array([0.3, 1.5, 2.8])
    assert_within(estimate(mode(), circuit, "ZI", angles[:, None]), np.cos(angles), 0.016)


def test_final_measurements_are_ignored_and_the_circuit_is_untouched():
    circuit = ghz(2)
    circuit.add_register(ClassicalRegister(3, "shadow_bits"))
    circuit.measure_all()
    circuit.metadata = {"note": object}
    before = circuit.copy()
    result = estimate(None, circuit, "XX")
    assert result.data.evs == 1
    assert circuit == before
    assert result.metadata["circuit_metadata"] == {"note": object}


def test_constants_cost_nothing():
    recorder = Recorder(StimSampler())
    result = estimate(recorder, ghz(2), [SparsePauliOp("II", 2.5), SparsePauliOp("IZ", 0)])
    assert result.data.evs.tolist() == [2.5, 0]
    assert result.data.stds.tolist() == [0, 0]
    assert (recorder.jobs, result.metadata["shots"], result.shadow) == ([], 0, None)


def test_projector():
    assert_within(estimate(None, ghz(2), SparseObservable("00")), 0.5, 0.016)


@pytest.mark.parametrize("unit", [4.36e-18, 6.58e15])
def test_any_unit_of_energy(unit):
    result = estimate(None, skewed(), ENERGY * unit, precision=0.03 * unit)
    assert_within((result.data.evs / unit, result.data.stds / unit), exact(skewed(), ENERGY), 0.03)


def test_estimator_pubs_and_their_own_precision():
    estimator = RobustShadowEstimator(options=ShadowOptions(seed=1))
    assert isinstance(estimator, BaseEstimatorV2)
    results = estimator.run(
        [EstimatorPub.coerce((skewed(), ENERGY), 0.05), (ghz(2), "ZI")]
    ).result()
    assert [result.metadata["target_precision"] for result in results] == [0.05, 0.015625]
    assert_within(results[0], exact(skewed(), ENERGY), 0.05)


@pytest.mark.parametrize(
    "build",
    [
        lambda: StatevectorSampler(seed=7),
        lambda: Recorder(StatevectorSampler(seed=7)),
        lambda: SamplerV2(seed=7),
        lambda: AerSimulator(seed_simulator=7),
        lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 7}),
    ],
)
def test_seeded_samplers_give_independent_snapshots(build):
    circuit = QuantumCircuit(1)
    circuit.ry(1.0, 0)
    estimator = RobustShadowEstimator(build(), fixed(600, 1, calibration=False, seed=3))
    first, second = (estimator.run([(circuit, "Z")]).result()[0] for _ in range(2))
    assert_within(first, np.cos(1), 0.04)
    (a, frames_a), (b, frames_b) = (
        (r.bits.ravel(), r.settings.gates.ravel() >> 2)
        for r in (result.shadow._data.records[0] for result in (first, second))
    )
    alike = frames_a == frames_b
    # Independent shots of the same setting differ 35% of the time, and replayed ones never.
    assert 0.2 < np.mean(a[alike] != b[alike]) < 0.5


def test_long_settings_are_split_below_aers_seed_step():
    recorder = Recorder(SamplerV2(seed=1))
    with pytest.warns(ShadowWarning, match="only 3 settings"):
        result = estimate(recorder, ghz(2), "ZI", **fixed(3, 5001, calibration=False))
    assert max(pub.shots for pub in recorder.pubs) < 2113
    assert recorder.shots == result.metadata["shots"] == result.shadow.num_shots == 15003


def test_a_fitting_circuit_stays_as_given_and_only_touched_qubits_are_measured():
    backend = FakeFez()
    circuit = transpile(ghz(4), backend, seed_transpiler=1)
    circuit.x([circuit.layout.final_index_layout()[0]] * 2)
    recorder = Recorder(StimSampler.from_backend(backend))
    estimate(recorder, circuit, SparsePauliOp("IZIZ").apply_layout(circuit.layout), **fixed(100, 8))
    ((calibration, data),) = recorder.jobs
    assert (data.size, data.shots) == (100, 8)
    assert list(data.circuit.data[: len(circuit.data)]) == list(circuit.data)
    for pub in (calibration, data):
        measured = [
            pub.circuit.find_bit(i.qubits[0]).index for i in pub.circuit if i.name == "measure"
        ]
        assert sorted(measured) == sorted(circuit.layout.final_index_layout()[::2])


def parametrised():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    return circuit


@pytest.mark.parametrize(
    ("pub", "message"),
    [
        ((ghz(2), SparsePauliOp("XX", 1j)), "not Hermitian"),
        ((ghz(2), "XXX"), "does not match"),
        ((parametrised(), "Z"), "parameter"),
        ((ghz(2), "ZZ", [[1, 2]]), "parameter"),
        ((parametrised(), "Z", {"b": 1}), "parameter"),
        ((parametrised(), "Z", [np.nan]), "NaN"),
        ((parametrised(), ["Z", "X"], [[1], [2], [3]]), "broadcast"),
        ((ghz(2), "XX", None, 0), "precision"),
        ((ghz(2), "XX", None, -1), "precision"),
        ((ghz(6), "X" * 6), "device only 5"),
        (ghz(2), "pub is"),
    ],
)
def test_bad_pubs_are_refused_before_any_job(pub, message):
    recorder = Recorder(StimSampler.from_backend(FakeManilaV2()))
    with pytest.raises(ValueError, match=message):
        RobustShadowEstimator(recorder).run([(ghz(2), "ZZ"), pub])
    assert not recorder.jobs


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_setings": 5}, "Did you mean 'num_settings'"),
        ({"num_settings": 0}, "num_settings"),
        ({"shots_per_setting": 2.5}, "shots_per_setting"),
        ({"ensemble": "pauli"}, "ensemble"),
        ({"ensemble": LocalHaar}, "ensemble"),
        ({"calibration": "yes"}, "calibration"),
        ({"default_precision": np.nan}, "default_precision"),
        ({"max_pec_overhead": 0.5}, "max_pec_overhead"),
        ({"pec_depths": (1, 2, 4)}, "even"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RobustShadowEstimator(options=options)
    with pytest.raises((ValueError, TypeError, AttributeError), match=message):
        setattr(RobustShadowEstimator().options, *options.popitem())


def test_a_wrong_mode_is_refused():
    with pytest.raises(TypeError, match="mode must be"):
        RobustShadowEstimator("ibm_fez")


def test_an_unhit_term_is_not_known_exactly():
    with pytest.warns(ShadowWarning, match="No setting hit"):
        result = estimate(StimSampler(), ghz(12), "X" * 12, **fixed(100, 10, ensemble="local"))
    assert (result.data.evs, result.data.stds) == (0, 1)


def test_boxes_hidden_measurements_and_misleading_names():
    inner, flip = ghz(2), QuantumCircuit(1, name="h")
    inner.measure_all()
    flip.x(0)
    circuit = QuantumCircuit(3, 2)
    with circuit.box():
        circuit.append(flip.to_gate(), [2])
    circuit.append(inner.to_instruction(), [0, 1], [0, 1])
    assert estimate(None, circuit, ["IXX", "ZII"]).data.evs.tolist() == [1, -1]


def test_a_seed_that_cannot_be_reached_is_noticed():
    class Hidden(BaseSamplerV2):
        def run(self, pubs, *, shots=None):
            return StatevectorSampler(seed=5).run(pubs, shots=shots)

    with pytest.warns(ShadowWarning, match="restart its random numbers"):
        estimate(Hidden(), skewed(), "XXX", **fixed(100, 10, calibration=False))
