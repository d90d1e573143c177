"""Weights that know how terms measured together are correlated.

Basis b has n_b shots, and C_b is a guess at the covariance of the terms that it hits. With
F = Σ n_b C_b⁻¹, each of its shots weighs them by C_b⁻¹ F⁻¹ c. Those weights add up to the
coefficients c whatever the guess, so it can cost variance but never bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ...core.arrays import Array, row_places
from ...core.caching import BoundedCache, digest
from ...core.heartbeat import beat

# Each term's variance is doubled for the flips that a product state cannot foresee, but by at
# least the first, which a pilot could miss, and by at most the second.
_LEAST_DOUBT, _MOST_DOUBT = 0.002, 0.02
#: F is dense in the terms that are weighed, and at this many takes 0.05 s to solve.
MAX_TERMS = 1500
# A guess's inverses are large beside its data, so only those of the latest few are kept.
_INVERSES: BoundedCache[dict[bytes, Array]] = BoundedCache(4)


@dataclass(frozen=True, eq=False)
class CovarianceGuess:
    """A product state, fitted to other data than those that it weighs.

    Attributes:
        terms: The letters of the terms to weigh.
        bloch: (columns, 4), the value of each letter on each qubit, as read. That of I is 1.
        scales: The factor that is expected to correct each term.
    """

    terms: Array
    bloch: Array
    scales: Array

    @cached_property
    def key(self) -> str:
        return digest(self.terms, self.bloch, self.scales)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """The logarithms of the sizes of each term's letters' values, and their product's sign."""
        values = self.bloch[np.arange(len(self.bloch)), self.terms]
        return np.log(np.clip(abs(values), 1e-9, 1)), 1 - 2.0 * ((values < 0).sum(axis=1) % 2)

    def covariance(self, members: Array) -> Array:
        """That of some terms that one basis hits. In their product, shared qubits drop out."""
        logs, signs = (part[members] for part in self._factors)
        apart = logs.sum(axis=1)[:, None] + logs.sum(axis=1)
        matrix = np.exp(apart - 2 * logs @ (self.terms[members] != 0).T) - np.exp(apart)
        matrix[np.diag_indices(len(members))] += np.minimum(
            matrix.diagonal() + _LEAST_DOUBT, _MOST_DOUBT
        )
        factors = signs * self.scales[members]
        return matrix * factors * factors[:, None]

    def inverse(self, members: Array) -> Array:
        known = _INVERSES.get(self.key, dict)
        if (key := members.astype(np.int32).tobytes()) not in known:
            beat("weighing terms")
            known[key] = np.linalg.inv(self.covariance(members))
        return known[key]

    def places(self, terms: Array) -> Array:
        """Where each of these stands among the guess's terms, or -1."""
        return row_places(terms, self.terms)

    def multipliers(self, bases: Sequence[Array], shots: Array, coefficients: Array) -> Array:
        """F⁻¹ c for (terms, sums) coefficients. Each basis is given by the terms that it hits."""
        size = len(self.terms)
        information = np.zeros(size * size)
        for members, count in zip(bases, shots, strict=True):
            if count:
                cells = (members[:, None] * size + members).ravel()
                np.add.at(information, cells, count * self.inverse(members).ravel())
        information[:: size + 1] += information[:: size + 1] == 0  # a term that nothing hits
        matrix = information.reshape(size, size).T
        factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
        return linalg.cho_solve(factor, coefficients, check_finite=False)

    def weights(self, bases: Sequence[Array], shots: Array, coefficients: Array) -> list[Array]:
        """For each basis, the (terms, sums) weights of one shot."""
        multipliers = self.multipliers(bases, shots, coefficients)
        return [self.inverse(members) @ multipliers[members] for members in bases]
