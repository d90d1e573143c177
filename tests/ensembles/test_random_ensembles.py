from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeSherbrooke
from scipy import stats

from qiskit_robust_shadows import (
    Brickwork,
    GlobalClifford,
    LocalClifford,
    LocalHaar,
    Scheme,
    Settings,
    ShadowWarning,
    StimSampler,
)
from qiskit_robust_shadows.circuits.template import Measurement
from qiskit_robust_shadows.core import cliffords
from qiskit_robust_shadows.ensembles.base import chain_distances
from qiskit_robust_shadows.execution.backends.description import describe

from ..support.cases import assert_within, estimate, fixed, ghz, shadow_of
from ..support.samplers import Recorder


def logical_circuit(settings, row):
    scheme = settings.scheme
    gates = settings.unitaries(slice(None))[row]
    circuit = QuantumCircuit(scheme.num_qubits)
    for column in range(scheme.num_qubits):
        circuit.unitary(gates[column], column)
    for slot, pair in enumerate(scheme.slots):
        if settings.active is None or settings.active[row, slot]:
            circuit.cz(*pair)
        for column, position in zip(pair, scheme.positions(slot), strict=True):
            circuit.unitary(gates[position], column)
    return circuit


@pytest.mark.parametrize(
    ("ensemble", "qubits", "width", "inverse"),
    [
        (LocalClifford(), [0, 3], 5, 9),
        (LocalHaar(), [1], 2, 3),
        (Brickwork(1), [0], 4, 5.4),
        (Brickwork(1), [2, 3], 4, 81 / 17),
        (Brickwork(1, "haar"), [200, 201], 400, 81 / 17),
        (Brickwork(0), range(8), 12, 6561),
        (Brickwork(1), range(8), 12, 515.4),
        (Brickwork(2), range(8), 12, 473.8),
        (GlobalClifford(), [1], 10, 1025),
        (GlobalClifford(4), [0, 9], 10, 17 * 5),
    ],
)
def test_frame_eigenvalues(ensemble, qubits, width, inverse):
    assert 1 / ensemble.frame_eigenvalue(qubits, width) == pytest.approx(inverse, rel=1e-4)


@pytest.mark.parametrize("ensemble", [Brickwork(3), GlobalClifford(), GlobalClifford(3)], ids=repr)
def test_paulis_are_hit_as_often_as_the_frame_says(ensemble):
    count = 1500
    settings = ensemble.draw(ensemble.scheme(chain_distances(4)), count, np.random.default_rng(1))
    rows = [Operator(logical_circuit(settings, row)).data for row in range(0, count, 3)]
    for label, qubits in (("IIIX", [0]), ("ZYII", [2, 3]), ("YXZX", range(4))):
        pauli = Operator.from_label(label).data
        hits = sum(abs((u @ pauli @ u.conj().T)[0, 0]) > 0.5 for u in rows)
        assert stats.binomtest(hits, len(rows), ensemble.frame_eigenvalue(qubits, 4)).pvalue > 1e-5


def test_global_cliffords_are_uniform_over_the_whole_group():
    count, ensemble = 80_000, GlobalClifford()
    settings = ensemble.draw(ensemble.scheme(chain_distances(2)), count, np.random.default_rng(1))
    gates = cliffords.UNITARIES[settings.gates]

    def both(first, second):
        return np.einsum("sab,scd->sacbd", gates[:, first], gates[:, second]).reshape(-1, 4, 4)

    total = both(0, 1)
    for slot, pair in enumerate(settings.scheme.slots):
        total[settings.active[:, slot], 3] *= -1
        total = both(*np.array(settings.scheme.positions(slot))[np.argsort(pair)]) @ total
    flat = total.reshape(count, 16)
    phases = flat[np.arange(count), (abs(flat) > 0.1).argmax(axis=1)]
    tallies = Counter(map(bytes, np.round((flat / phases[:, None]).view(float)).astype(np.int8)))
    assert stats.chisquare([*tallies.values()] + [0] * (11520 - len(tallies))).pvalue > 1e-5


@pytest.mark.parametrize("fake", [FakeManilaV2, FakeSherbrooke, FakeFez])
@pytest.mark.parametrize(
    ("ensemble", "qubits"),
    [(Brickwork(2), [2, 0, 1]), (Brickwork(2, "haar"), [1, 2, 3]), (GlobalClifford(), [0, 3, 2])],
    ids=repr,
)
def test_the_device_runs_the_drawn_unitary(fake, ensemble, qubits):
    device = describe(fake())
    scheme = ensemble.scheme(device.distances(qubits))
    settings = ensemble.draw(scheme, 4, np.random.default_rng(2))
    measurement = Measurement(device, scheme, qubits)
    if settings.active is None:
        template = measurement.layer
        circuits = [template.assign_parameters(row) for row in measurement.values(settings, None)]
    else:
        circuits = measurement.layers(settings, None)
    for row, circuit in enumerate(circuits):
        small = QuantumCircuit(4)
        for item in circuit.data[: -len(qubits) - 1]:
            where = tuple(circuit.find_bit(qubit).index for qubit in item.qubits)
            assert device.target.instruction_supported(item.name, where)
            small.append(item.operation, where)
        wanted = QuantumCircuit(4).compose(logical_circuit(settings, row), qubits)
        assert Operator(small).equiv(Operator(wanted))


def test_brickwork_is_one_template_on_real_couplings():
    recorder = Recorder(StimSampler.from_backend(FakeSherbrooke()))
    shadow = shadow_of(recorder, QuantumCircuit(6), 50, ensemble=Brickwork(2), calibration=False)
    (pub,) = recorder.pubs
    assert (pub.size, pub.circuit.count_ops()["ecr"], shadow.num_qubits) == (50, 5, 6)


def test_brickwork_uses_the_edges_that_exist():
    star = np.array(CouplingMap([(0, 1), (0, 2), (0, 3)]).distance_matrix)
    assert Brickwork(2).scheme(np.minimum(star, star.T)).slots == ((1, 0), (0, 2))
    with pytest.warns(ShadowWarning, match="No two measured qubits are coupled"):
        result = estimate(
            FakeManilaV2(), QuantumCircuit(5), "ZIIIZ", **fixed(200, 10, ensemble=Brickwork(1))
        )
    assert_within(result, 1, 0.1)


def test_qubits_without_gates_are_laid_out_on_a_path():
    circuit = QuantumCircuit(5)
    circuit.h(range(5))
    mode = StimSampler.from_backend(FakeFez())
    assert (
        len(
            shadow_of(
                mode, circuit, 10, ensemble=Brickwork(2), calibration=False
            )._data.scheme.slots
        )
        == 4
    )


@pytest.mark.parametrize(
    "build",
    [
        lambda: Brickwork(-1),
        lambda: Brickwork(1, "pauli"),
        lambda: Brickwork(50),
        lambda: GlobalClifford(0),
    ],
)
def test_senseless_ensembles_are_refused(build):
    with pytest.raises(ValueError):
        build()


def test_too_wide_a_global_clifford_is_refused():
    with pytest.raises(ValueError, match="block_size"):
        shadow_of(StimSampler(), ghz(70), 10, ensemble="global")


def test_a_users_scheme_and_settings_are_checked():
    for chain, slots in (((), ((0, 1),)), ((0, 1, 2), ((0, 1), (1, 2), (2, 0)))):
        with pytest.raises(ValueError, match="joins neighbours"):
            Scheme("mine", 3, slots, chain)
    assert Settings(Scheme("mine", 2), np.array([[3, 23]])).gates.dtype == np.uint8
    for gates in ([[3, 24]], [[3]]):
        with pytest.raises(ValueError, match="Clifford indices"):
            Settings(Scheme("mine", 2), np.array(gates))
