"""Other people's data, with known answers."""

import json

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

from qiskit_robust_shadows import ClassicalShadow, ShadowWarning


def test_trapped_ions(outside_data):
    with np.load(outside_data / "brydges2019" / "brydges_10ions.npz") as data:
        shadows = [
            ClassicalShadow.from_unitaries(u, b)
            for u, b in zip(data["unitaries"], data["bits"], strict=True)
        ]
        published = data["published_purity"]
    found = [[shadow.purity(range(k), "hamming").value for k in range(1, 11)] for shadow in shadows]
    np.testing.assert_allclose(found, published, atol=1e-10)
    with pytest.warns(ShadowWarning, match="heavy tails"):
        assert shadows[0].purity().value == found[0][-1]
    singles = ["I" * (9 - ion) + "Z" + "I" * ion for ion in range(10)]
    np.testing.assert_allclose(shadows[0].expectation(singles, "mean").std, 0.039, atol=0.003)


def test_singlets(outside_data):
    folder = outside_data / "singlets"
    words = np.loadtxt(folder / "measurement.txt", str, skiprows=1)
    shadow = ClassicalShadow.from_arrays(words[:, ::2], words[:, 1::2] == "-1")
    rows = [line.split() for line in (folder / "observables.txt").read_text().splitlines()[1:]]
    observables = [
        SparsePauliOp.from_sparse_list([("".join(r[1::2]), list(map(int, r[2::2])), 1)], 10)
        for r in rows
    ]
    expected = json.loads((folder / "expected.json").read_text())["observables"]
    np.testing.assert_allclose(shadow.expectation(observables).value, expected, atol=1e-6)
    assert shadow.renyi_entropy([1, 2]).value == pytest.approx(2, abs=0.02)


def test_heisenberg_scores_spread_by_one(outside_data):
    folder = outside_data / "heisenberg"
    samples = np.loadtxt(folder / "heisenberg_9x5_id1_samples.txt", int)
    shadow = ClassicalShadow.from_arrays(samples // 2, samples % 2)
    pairs, scores = np.triu_indices(45, 1), []
    for letters in ("XX", "YY", "ZZ"):
        truth = np.loadtxt(folder / f"heisenberg_9x5_id1_{letters}.txt").reshape(45, 45)[pairs]
        terms = SparsePauliOp.from_sparse_list(
            [(letters, pair, 1) for pair in zip(*pairs, strict=True)], 45
        )
        value, std = shadow.expectation(terms.paulis)
        scores += list((value - truth) / std)
    assert np.std(scores) == pytest.approx(1, abs=0.08)
