"""Warns of a corrected value that no state can have."""

import numpy as np

from ...core.arrays import Array
from ...core.messages import warn
from ..data import ShadowData

#: By chance, a value on the edge of its range is this many stds outside it in under one run in 10⁶.
SIGMAS = 5


def warn_if_unphysical(
    data: ShadowData, what: str, values: Array, stds: Array, most: Array | float
) -> bool:
    """``most`` is the largest size that each value can have. Returns whether it warned."""
    scores = (abs(values) - most * (1 + 1e-9)) / np.maximum(stds, 1e-300)
    # The more values there are, the further the worst of them strays.
    if not scores.size or scores.max() <= np.sqrt(SIGMAS**2 + 2 * np.log(scores.size)):
        return False
    causes = []
    if any(data.calibrations):
        causes.append(
            "error in preparing |0…0⟩, which the calibration takes for readout error, or a "
            "calibration that no longer fits the device"
        )
    if any(record.is_cancelled for record in data.records):
        causes.append("a model that overstates the gate noise")
    worst = scores.argmax()
    warn(
        f"{what} comes out as {values[worst]:.4g} ± {stds[worst]:.2g}, far outside its physical "
        f"range, so the std does not cover its error. The likely cause is "
        f"{', or '.join(causes) or 'settings or shots that are not independent'}."
    )
    return True
