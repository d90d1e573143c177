"""Chooses the purity estimator, and turns purities into Rényi-2 entropies."""

from collections.abc import Sequence

import numpy as np

from ..data import ShadowData
from ..statistics.uncertainty import Estimate
from .hamming import HammingPurities, why_not_hamming
from .quadratic import MAX_QUBITS, PauliPurities, warn_of_heavy_tails


def _purities(
    data: ShadowData, regions: Sequence[Sequence[int]], method: str
) -> HammingPurities | PauliPurities:
    """Estimate the purity of each region. The last must contain the others."""
    if method not in ("auto", "hamming"):
        raise ValueError(f"method must be 'auto' or 'hamming', not {method!r}.")
    if not all(regions):
        raise ValueError("Name at least one qubit.")
    columns = regions[-1]
    if method == "hamming":
        return HammingPurities(data, columns, regions)
    if _prefers_hamming(data, len(columns)):
        warn_of_heavy_tails(data, columns)
        return HammingPurities(data, columns, regions)
    return PauliPurities(data, columns, regions)


def _prefers_hamming(data: ShadowData, size: int) -> bool:
    # Two shots of one setting share a Pauli frame, so asymmetric readout does not average out of
    # their product. They are paired only where no noise is being corrected anyway.
    corrects = any(
        (record.bits != record.settings.gates[:, None] >> 2 & 1).any()
        if record.settings.is_clifford and not record.settings.uniform
        else True
        for calibration in data.calibrations
        if calibration is not None
        for record in calibration.records
    )
    seldom_twice = size > MAX_QUBITS or data.num_settings < 2 * 3**size
    return seldom_twice and not corrects and why_not_hamming(data, size) is None


def purity(data: ShadowData, columns: Sequence[int], method: str) -> Estimate:
    found = _purities(data, [columns], method)
    return Estimate(float(found.values[0]), found.std(np.ones(1)))


def entropy_sum(
    data: ShadowData, regions: Sequence[Sequence[int]], signs: Sequence[int], method: str
) -> Estimate:
    """Add the entropies of some regions with these signs, keeping their covariance."""
    found = _purities(data, regions, method)
    if not (found.values > 0).all():
        raise ValueError(
            f"The estimated purity, {found.values.min():.3g}, is not positive, so it has no "
            "logarithm. Measure more settings, or name fewer qubits."
        )
    value = -np.array(signs) @ np.log2(found.values)
    return Estimate(float(value) + 0.0, found.std(np.array(signs) / (found.values * np.log(2))))
