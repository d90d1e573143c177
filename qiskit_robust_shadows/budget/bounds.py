"""Rounds at least as large as all that a run to a precision would take."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..options import ShadowOptions
from .rounds import next_round
from .status import Round, StateStatus
from .variance import VarianceModel

# Margins, and a variance that is overrated by chance, can double the shots of a run.
_SAFETY = 2


def worst_case_round(
    states: Sequence[StateStatus], options: ShadowOptions, worst: Sequence[tuple[Array, float]]
) -> Round:
    """A pilot and a main round in one. ``worst`` has each state's attenuations and scatter."""
    pilot, known = next_round(states, options, 0), {}
    for state, (attenuations, scatter) in zip(states, worst, strict=True):
        coverage, most = state.coverage, options.shots_per_setting or state.max_shots_per_setting
        # All terms fully correlated, in the data as in the calibration.
        sizes = np.sqrt(coverage.overheads / coverage.plan.hit_rates()) / attenuations
        factor = _SAFETY * (1 + min(scatter, 1) * (most - 1))
        own, zero = factor * (coverage.importance.sqrt() @ sizes) ** 2, np.zeros(1)
        shared = own * (state.calibration is not None and state.calibration.can_grow)
        variance = VarianceModel(own, shared, zero, zero, np.inf)
        known[replace(state, variance=variance, spent_shots=pilot[state].num_shots)] = state
    sizes_of: Round = {}
    for status, size in next_round(list(known), options, 0).items():
        owner = known[status] if isinstance(status, StateStatus) else status
        added = pilot.pop(owner, size._replace(num_settings=0)).num_shots / size.shots_per_setting
        sizes_of[owner] = size._replace(num_settings=size.num_settings + int(np.ceil(added)))
    return pilot | sizes_of
