"""Purities from the Hamming distances between different shots of one setting."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...core.arrays import Array, as_integers, batches, binary_digits
from ...core.pauli_basis import parity_means
from ..data import Correction, ShadowData, on_columns
from ..statistics.rare_events import unseen_weight
from ..statistics.uncertainty import ErrorBudget

MAX_QUBITS = 16


def why_not_hamming(data: ShadowData, size: int) -> str | None:
    """Say what keeps this method from a shadow, if anything does."""
    if data.is_absorbed:
        return (
            'absorbed gate noise is undone only in what is asked, unlike with pec_method="sample"'
        )
    if any(record.insertions is not None for record in data.records):
        return "the shots of one setting share their PEC draw"
    if not (data.scheme.is_local and data.is_uniform):
        return "it needs random one-qubit settings"
    if min(record.shots_per_setting for record in data.records) < 2 or data.num_settings < 2:
        return "it needs at least two settings, with at least two shots each"
    return f"it is limited to {MAX_QUBITS} qubits" if size > MAX_QUBITS else None


class HammingPurities:
    """The formula of Brydges et al., ``2^k sum (-2)^-D P(s) P(s')``, summed over parities.

    A Walsh transform turns it into ``2^-k sum 3^|S| parity(S)^2``, where each subset ``S`` can be
    divided by its attenuation.
    """

    def __init__(
        self, data: ShadowData, columns: Sequence[int], regions: Sequence[Sequence[int]]
    ) -> None:
        size = len(columns)
        if reason := why_not_hamming(data, size):
            raise ValueError(f"method='hamming' does not apply: {reason}. Use method='auto'.")
        subsets = binary_digits(np.arange(2**size), size)
        supports = on_columns(subsets, columns, data.scheme.num_qubits) != 0
        weight = subsets.sum(axis=1)
        self._data = data
        self._correction = Correction(data, supports, weight > 0, debias=1.5)
        weights = np.array(
            [
                (supports[:, list(r)].sum(axis=1) == weight) * 3.0**weight / 2 ** len(r)
                for r in regions
            ]
        )
        self._per_setting = []
        self._rates, self._weights = 3.0**-weight, weights * 3.0**-weight * (weight > 0)
        self._effects = np.zeros_like(weights)
        for record, scale in zip(data.records, self._correction.scales, strict=True):
            purities = np.empty((len(regions), len(record)))
            for rows in batches(len(record), 2**21 >> size):
                parities = parity_means(as_integers(record.bits[rows][:, :, list(columns)]), size)
                own_noise = (1 - parities**2) / (record.shots_per_setting - 1)
                squares = (parities**2 - own_noise) * scale**2
                purities[:, rows] = weights @ squares.T
                self._effects += 2 * weights * squares.sum(axis=0) / data.num_settings
            self._per_setting.append(purities)
        self.values: Array = np.hstack(self._per_setting).mean(axis=1)

    def std(self, gradient: Array) -> float:
        """The standard error of ``gradient @ values``."""
        budget, count = ErrorBudget(1), self._data.num_settings
        for record, purities in zip(self._data.records, self._per_setting, strict=True):
            deviations = gradient @ (purities - self.values[:, None])
            budget.add_vectors("state", record, deviations[None] / np.sqrt(count * (count - 1)))
        if self._data.records[0].settings.is_clifford:
            missed = (1 - self._rates) ** count
            budget.floors["state"] += unseen_weight(gradient @ self._weights, missed) ** 2
        weights = np.array([[len(record)] for record in self._data.records])
        self._correction.add_error(
            budget, sparse.csr_array(gradient[None] @ self._effects), weights
        )
        return float(budget.std()[0])
