"""Purities, overlaps and fidelities made from expectation values, for absorbed noise.

Absorbing turns each Pauli into a sum of its own, so only a limited number can be asked.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...core.arrays import Array
from ...core.observables import PauliSums
from ...core.pauli_basis import all_letters
from ..data import ShadowData, on_columns
from ..statistics.estimate import Estimate
from .expectation import Expectations, expectations
from .targets import Target

MAX_QUBITS = 4
MAX_TARGET_TERMS = 2**12


def _refusal(what: str) -> ValueError:
    return ValueError(
        f'With the gate noise absorbed, {what}. Measure with pec_method="sample" and a random '
        "ensemble, such as LocalClifford."
    )


def _covered(data: ShadowData, terms: Array, weights: Array | sparse.csr_array) -> Expectations:
    found = expectations(
        data, PauliSums(terms, sparse.csr_array(weights), np.zeros(weights.shape[0]))
    )
    if not data.is_uniform and found.budget.unknown.any():
        raise _refusal("these settings do not cover every Pauli that this estimate needs")
    return found


def fidelity(data: ShadowData, target: Target, columns: Sequence[int]) -> Estimate:
    size = target.num_qubits
    if target.num_terms > MAX_TARGET_TERMS:
        raise _refusal(f"a fidelity is limited to targets of {MAX_TARGET_TERMS} Paulis")
    terms, values = target.terms()
    found = _covered(data, on_columns(terms, columns, max(columns) + 1), values[None] / 2**size)
    return Estimate(float(0.5**size + found.values[0]), float(found.budget.std()[0]))


class _AllPaulis:
    def __init__(self, data: ShadowData, columns: Sequence[int]) -> None:
        if len(columns) > MAX_QUBITS:
            raise _refusal(f"this estimate is limited to {MAX_QUBITS} qubits")
        self._data = data
        self.terms = on_columns(all_letters(len(columns))[1:], columns, max(columns) + 1)
        found = _covered(data, self.terms, sparse.eye_array(len(self.terms), format="csr"))
        self.values, self.variances = found.values, found.budget.std() ** 2
        self.biases = sum(
            found.budget.scatter(source) for source in ("state", "calibration", "noise")
        )

    def variance(self, slopes: Array) -> float:
        """That of a weighted sum of the values."""
        return float(_covered(self._data, self.terms, slopes[None]).budget.std()[0] ** 2)


class LinearPurities:
    """The purities of several subsets of some columns. Each square sheds its own variance."""

    def __init__(
        self, data: ShadowData, columns: Sequence[int], regions: Sequence[Sequence[int]]
    ) -> None:
        self._paulis = paulis = _AllPaulis(data, columns)
        supports = paulis.terms != 0
        inside = [supports[:, list(r)].sum(axis=1) == supports.sum(axis=1) for r in regions]
        dimensions = 2.0 ** np.array([len(region) for region in regions])
        self._weights = np.array(inside) / dimensions[:, None]
        self.values: Array = 1 / dimensions + self._weights @ (paulis.values**2 - paulis.biases)

    def std(self, gradient: Array) -> float:
        """The standard error of ``gradient @ values``."""
        paulis, weights = self._paulis, gradient @ self._weights
        # Slopes at noisy values hold the second-order error twice.
        second = 2 * weights**2 @ paulis.variances**2
        return float(np.sqrt(max(paulis.variance(2 * weights * paulis.values) - second, second)))


def overlap(
    first: ShadowData, first_columns: Sequence[int], second: ShadowData, columns: Sequence[int]
) -> tuple[float, float]:
    left, right, share = (
        _AllPaulis(first, first_columns),
        _AllPaulis(second, columns),
        0.5 ** len(columns),
    )
    # The two may share their calibration and noise, so their errors are added and not their
    # squares.
    stds = [a.variance(share * b.values) ** 0.5 for a, b in ((left, right), (right, left))]
    return float(share * (1 + left.values @ right.values)), sum(stds)
