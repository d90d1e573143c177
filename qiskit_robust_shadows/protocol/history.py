"""Aims the settings by what a pilot, or the earlier steps of a loop, have shown.

Data that steered a design never enter the estimate made under that design. Otherwise a term that
looked quiet by chance would get fewer hits, keep its lucky value, and bias the sum.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..budget.aiming import best_gain, term_costs
from ..budget.variance import VarianceModel, worst_of
from ..core.arrays import Array
from ..ensembles.base import Plan
from .acquisition import StateAcquisition
from .state import State

# A loop's variance moves from step to step, so the worst of this many sizes the next.
_CALLS_KEPT = 3
# Designing takes time, so a loop does it again only to bring the variance below this factor.
_WORTH_REDESIGNING = 0.75
# The costs of a sweep's first states stand for all, since each takes a pass over its data.
_STATES_READ = 4


class History:
    """What the calls so far have shown of one circuit and one set of observables."""

    def __init__(self, state: State, plan: Plan) -> None:
        self._state, self._plan = state, plan
        self._aimed_with: Array = state.importance.sum(axis=0)
        self._costs: Array | None = None
        self._variances: deque[VarianceModel] = deque(maxlen=_CALLS_KEPT)

    @property
    def _is_shared(self) -> bool:
        return self._plan.adaptive and self._state.absorption is None

    def aim(self, acquisitions: Sequence[StateAcquisition]) -> None:
        """Start these states from the best plan and the variance known."""
        self._redesign(_WORTH_REDESIGNING)
        # Absorbed observables have other terms at each parameter set, and so plans of their own.
        for acquisition in acquisitions:
            plan = acquisition.plan if self._state.absorption else self._plan
            acquisition.aim(plan, worst_of(self._variances) if self._variances else None)

    def aim_from_pilots(self, acquisitions: Sequence[StateAcquisition], max_shots: int) -> None:
        """Redesign if that saves more shots than setting the first round aside loses."""
        pilots = {
            a: a.variance for a in acquisitions if a.variance and a.estimate and not a.is_done
        }
        if self._variances or not pilots or not self._is_shared:
            return
        self._learn_costs(list(pilots))
        needed = sum(min(variance.state.max(), max_shots) for variance in pilots.values())
        spent = sum(acquisition.spent_shots for acquisition in pilots)
        gain = self._redesign(1 - spent / max(needed, 1))
        for acquisition, variance in pilots.items() if gain < 1 else ():
            acquisition.aim(self._plan, replace(variance, state=variance.state * gain))

    def record(self, acquisitions: Sequence[StateAcquisition]) -> None:
        """Keep what a finished call has shown."""
        self._variances.append(worst_of([a.variance for a in acquisitions if a.variance]))
        if self._is_shared:
            self._learn_costs(acquisitions[:_STATES_READ])

    def _learn_costs(self, acquisitions: Sequence[StateAcquisition]) -> None:
        importance, signs = self._state.importance, self._state.sums.coefficients.sign()
        costs = [
            term_costs(importance, signs, a.estimate.means) for a in acquisitions if a.estimate
        ]
        latest = np.mean(costs, axis=0)
        self._costs = latest if self._costs is None else (self._costs + latest) / 2

    def _redesign(self, worthwhile: float) -> float:
        """Design anew if that puts a factor below ``worthwhile`` on the variance. Returns it."""
        state, costs, rates = self._state, self._costs, self._plan.hit_rates()
        if costs is None or not best_gain(costs, self._aimed_with, rates) < worthwhile:
            return 1.0
        plan = state.ensemble.plan(state.measurement.scheme, state.sums.letters, costs)
        gain = float((costs / plan.hit_rates()).sum() / (costs / rates).sum())
        self._aimed_with = costs
        if gain >= worthwhile:
            return 1.0
        self._plan = plan
        return gain
