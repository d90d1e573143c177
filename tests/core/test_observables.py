import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.primitives.containers import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp, random_hermitian

from qiskit_robust_shadows.core.observables import label, read_observables

TERMS = st.lists(st.tuples(st.text("IXYZ", min_size=3, max_size=3), st.floats(-5, 5)), min_size=1)


def matrices(observables):
    sums, _ = read_observables(observables)
    terms = np.array([Pauli(label(term)).to_matrix() for term in sums.letters])
    identity = np.eye(2**sums.num_qubits)
    return [
        constant * identity + np.tensordot(row, terms, 1)
        for row, constant in zip(sums.coefficients.toarray(), sums.constants, strict=True)
    ]


@given(TERMS)
def test_every_form_of_a_sum_reads_the_same(terms):
    operator = SparsePauliOp.from_list(terms)
    for form in (
        operator,
        SparseObservable.from_list(terms),
        operator.to_matrix(),
        [operator, "XXX"],
    ):
        np.testing.assert_allclose(matrices(form)[0], operator.to_matrix(), atol=1e-9)


def test_signs_projectors_and_matrices():
    np.testing.assert_allclose(matrices(PauliList(["-XY", "ZI"]))[0], -Pauli("XY").to_matrix())
    np.testing.assert_allclose(matrices({Pauli("-Y"): 2})[0], -2 * Pauli("Y").to_matrix())
    right = np.array([[1, -1j], [1j, 1]]) / 2
    np.testing.assert_allclose(matrices("r1")[0], np.kron(right, np.diag([0, 1])))
    matrix = random_hermitian(8, seed=1).data
    np.testing.assert_allclose(matrices(matrix)[0], matrix, atol=1e-12)


@pytest.mark.parametrize(
    ("observables", "shape"),
    [
        ("XX", ()),
        ([["X"], ["Z"]], (2, 1)),
        ([PauliList(["X", "Y"])], (1, 2)),
        (np.array([["X", "Y", "Z"]]), (1, 3)),
        (ObservablesArray("XX"), ()),
        (ObservablesArray([["X"], ["Z"]]), (2, 1)),
    ],
)
def test_shapes(observables, shape):
    assert read_observables(observables)[1] == shape


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        (SparsePauliOp("X", 1e-25j), "not Hermitian"),
        (Pauli("iX"), "not Hermitian"),
        (np.array([[0, 1], [0, 0]]), "not Hermitian"),
        (SparsePauliOp("X", np.nan), "NaN"),
        (SparsePauliOp("X", np.array([Parameter("a")])), "unbound"),
        (["X", "XX"], "different numbers of qubits"),
        ("XQ", "no observable label"),
        ("0" * 40, "expands into"),
        ([["X"], ["X", "Y"]], "differ in length"),
        ([], "No observable"),
        (3.0, "Cannot read"),
    ],
)
def test_refusals(observables, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_observables(observables)
