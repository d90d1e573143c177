"""The covariance of an estimator's values, worked out from their data when it is asked for."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.messages import holding_warnings
from ..core.observables import PauliSums
from ..shadows.data import ShadowData
from ..shadows.estimates.expectation import expectations

#: The matrix then takes 200 MB.
MAX_VALUES = 5000


class Origin(NamedTuple):
    """Which ``rows`` of the ``sums`` asked of one state stand at which ``places`` of a result."""

    data: ShadowData
    sums: PauliSums
    rows: Array
    places: Array


def covariance(origins: Sequence[Origin], stds: Array) -> Array:
    """What a std adds for rare events has no known partner, and so stands on the diagonal alone."""
    if len(stds) > MAX_VALUES:
        raise ValueError(
            f"A covariance is limited to {MAX_VALUES:,} values, not {len(stds):,}. For a function "
            "of many, use shadow.estimate."
        )
    by_data = defaultdict(list)
    for data, sums, rows, places in origins:
        with holding_warnings():
            for key, own in expectations(data, sums).budget.contributions(rows).items():
                by_data[key].append((places, own))
    matrix = np.zeros((len(stds), len(stds)))
    for parts in by_data.values():
        places, vectors = (np.concatenate(column) for column in zip(*parts, strict=True))
        matrix[np.ix_(places, places)] += vectors @ vectors.T
    scales = stds / np.sqrt(np.maximum(np.maximum(matrix.diagonal(), stds**2), 1e-300))
    matrix *= scales * scales[:, None]
    np.fill_diagonal(matrix, stds**2)
    return matrix
