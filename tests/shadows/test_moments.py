"""Third moments, distilled values and subsystem fidelities, against density matrices."""

from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    DensityMatrix,
    SparsePauliOp,
    Statevector,
    partial_trace,
    random_statevector,
    random_unitary,
)
from qiskit_aer import AerSimulator

from qiskit_robust_shadows import Brickwork, ClassicalShadow, GlobalClifford, LocalHaar
from qiskit_robust_shadows.shadows.estimates import moments

from ..support.cases import assert_within, ghz, readout_noise, shadow_of, skewed

pytestmark = pytest.mark.filterwarnings("ignore:.*settings miss most", "ignore:The purity")


def power(matrix, order):
    return np.linalg.matrix_power(np.asarray(matrix), order)


@given(st.integers(0, 2**31), st.booleans())
def test_the_sums_are_those_over_all_triples_and_pairs(seed, clifford):
    rng, turns = (
        np.random.default_rng(seed),
        np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]]]) / 2**0.5,
    )
    choices = [*turns, np.eye(2)] if clifford else [random_unitary(2, rng).data for _ in range(9)]
    parts, snapshots, shots = [], [], []
    for count, repeats in ((3, 1), (2, 4)):
        gates = np.array(choices)[rng.integers(len(choices), size=(count, 2))]
        bits = rng.integers(2, size=(count, repeats, 2))
        parts.append(ClassicalShadow.from_unitaries(gates, bits))
        for own, outcomes in zip(gates, bits, strict=True):
            ones = [
                [
                    3 * np.outer(u[b].conj(), u[b]) - np.eye(2)
                    for u, b in zip(own, shot, strict=True)
                ]
                for shot in outcomes
            ]
            snapshots.append(
                [np.mean([np.kron(b, t(a)) for a, b in ones], 0) for t in (np.array, np.transpose)]
            )
            shots.append(repeats)
    data = ClassicalShadow.concatenate(parts).data

    def mean_product(order, which):
        groups = list(permutations(range(5), order))
        products = [np.linalg.multi_dot([snapshots[i][which] for i in group]) for group in groups]
        return np.average(products, 0, [np.prod(np.take(shots, group)) for group in groups])

    third = moments.ThirdMoment(data, [0, 1], [0]).values[0]
    assert third == pytest.approx(np.trace(mean_product(3, 1)).real, abs=1e-9)
    square, observable = mean_product(2, 0), SparsePauliOp(["XY", "IZ", "II"], [1, 2, 3])
    if np.trace(square).real > 1e-6:
        found = ClassicalShadow.concatenate(parts).distilled_expectation(observable)
        assert found.value == pytest.approx(
            (np.trace(observable.to_matrix() @ square) / np.trace(square)).real
        )


@pytest.mark.parametrize(
    ("settings", "shots", "options"),
    [
        (20_000, 1, {}),
        (3000, 30, {}),
        (3000, 10, {"ensemble": LocalHaar()}),
        (4000, 5, {"ensemble": Brickwork(1)}),
        (500, 20, {"ensemble": GlobalClifford(2)}),
        (10_000, 4, {"pec": True}),
    ],
    ids=str,
)
def test_each_agrees_with_the_density_matrix(settings, shots, options):
    circuit, model = skewed(3), readout_noise(3, cx=0.03) if "pec" in options else readout_noise(3)
    shadow = shadow_of(AerSimulator(noise_model=model), circuit, settings, shots, **options)
    state = DensityMatrix(circuit)
    pair = partial_trace(state, [0])
    largest = 0.3 if settings < 1000 else 0.12
    assert_within(shadow.moment(3), 1, 2 * largest)
    assert_within(shadow.moment(2, [1, 2], [2]), pair.purity().real, largest)
    for transposed in ([], [1]):
        matrix = pair.partial_transpose([q - 1 for q in transposed]) if transposed else pair
        assert_within(
            shadow.moment(3, [2, 1], transposed), np.trace(power(matrix, 3)).real, largest
        )
    entropy = -np.log2(np.trace(power(pair, 3)).real) / 2
    assert_within(shadow.renyi_entropy([1, 2], order=3), entropy, 2 * largest)
    square, labels = DensityMatrix(power(pair, 2)), ["ZY", "XI"]
    exact = [square.expectation_value(SparsePauliOp(p)).real / square.trace().real for p in labels]
    assert_within(shadow.distilled_expectation([p + "I" for p in labels], [1, 2]), exact, largest)
    target = random_statevector(4, seed=2)
    swapped = target.reverse_qargs().data
    assert_within(
        shadow.fidelity(target, qubits=[2, 1]), (swapped.conj() @ pair.data @ swapped).real, largest
    )


def test_a_subsystem_of_a_wide_or_absorbed_shadow():
    circuit = QuantumCircuit(4)
    circuit.compose(ghz(2), [3, 1], inplace=True)
    circuit.x(1)
    target = Statevector([0, 1, 1, 0]) / 2**0.5
    mode = AerSimulator(noise_model=readout_noise(4, cx=0.05))
    shadow = shadow_of(mode, circuit, 600, 20, pec=True, pec_method="absorb")
    assert_within(shadow.fidelity(target, qubits=[1, 3]), 1, 0.03)
    with pytest.raises(ValueError, match='pec_method="sample"'):
        shadow.moment(3, [1, 3])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s: s.moment(4), "order must be 2 or 3"),
        (lambda s: s.moment(3), "1 to 8 qubits, not 9"),
        (lambda s: s.moment(3, [0], [1]), "must be among"),
        (lambda s: s.select(slice(3)).moment(3, [0]), "at least 4"),
        (lambda s: s.renyi_entropy([0], "hamming", order=3), "must be 'auto'"),
        (lambda s: s.distilled_expectation("Z" * 9, [0]), r"qubits \[1, 2"),
        (lambda s: s.fidelity(ghz(2), qubits=[0]), "2 qubits, but 1 are named"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(shadow_of(None, ghz(9), 50, 1))


def test_trapped_ions_pass_the_p3_ppt_test(outside_data):
    def ratio(shadow):
        return shadow.moment(2, range(4)).value ** 2 / shadow.moment(3, range(4), [0, 1]).value

    with np.load(outside_data / "brydges2019" / "brydges_10ions.npz") as data:
        shadow = ClassicalShadow.from_unitaries(data["unitaries"][2], data["bits"][2])
    value, std = shadow.estimate(ratio)
    assert abs(value - 1.35) < 0.006 and value - 2 * std > 1
