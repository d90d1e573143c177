"""Learns from measured data how to aim the settings, and carries that through a loop.

Data that steered a design never enters the estimate made under that design. Otherwise a term that
looked quiet by chance would get fewer hits, keep its lucky value, and bias the sum.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from ..core.arrays import Array, divide
from ..ensembles.base import Plan
from ..shadows.statistics.means import Means
from .allocation import Outlook
from .subjects import State

_MOST_SUMS = 16
# A term's own settings outweigh the average over all once it has about this many.
_SETTINGS_TO_TRUST = 30


def term_costs(state: State, means: Means) -> Array:
    """What each term adds to the variance, times its hits, covariances included.

    Terms that are measured together can cancel. Each is scaled by how the real scatter of the
    settings that hit it compares with what independent terms would give.
    """
    costs = state.importance.sum(axis=0) * means.shot_variances
    sums = np.flatnonzero(np.diff(state.importance.indptr) > 1)
    if not 0 < len(sums) <= _MOST_SUMS:
        return costs
    weights = state.importance.sqrt().multiply(state.sums.coefficients.sign()).tocsr()
    form = max(means.forms(weights), key=lambda form: len(form.record) * form.record.shots)
    real = (form.contributions(sums) ** 2).sum(axis=0)
    apart = state.importance[sums].sum(axis=0) * divide(form.term_variances(), form.moments.h)
    tallies = [
        (indices, tally.sparse()) for indices, tally in form.record.reader.tallies(form.terms)
    ]
    term = np.concatenate([indices[tally.term] for indices, tally in tallies])
    setting = np.concatenate([tally.setting for _, tally in tallies])
    independent = np.bincount(setting, apart[term], len(real))
    if not (independent.sum() > 0 and real.sum() > 0):
        return costs
    ratios = divide(*(np.bincount(term, part[setting], len(costs)) for part in (real, independent)))
    trust = form.moments.h / (form.moments.h + _SETTINGS_TO_TRUST)
    return costs * np.maximum(trust * ratios + 1 - trust, 0.05)


@dataclass(eq=False)
class Memory:
    """What earlier calls on one circuit and one set of observables have shown.

    Attributes:
        plan: The plan in use.
        aimed_with: The costs for which it was designed.
        costs: A running mean of the terms' costs.
        outlooks: The latest outlooks.
        freedom: The inverse relative variance of the latest of them.
        scatter: The variance seen between settings, over that between the shots of one.
        unit: The shots of each setting behind the latest outlook.
    """

    plan: Plan
    aimed_with: Array
    costs: Array | None = None
    outlooks: deque[Outlook] = field(default_factory=lambda: deque(maxlen=3))
    freedom: float = 1.0
    scatter: float = 0.0
    unit: int = 1

    @property
    def outlook(self) -> Outlook | None:
        return reduce(Outlook.at_least, self.outlooks) if self.outlooks else None

    def learn(self, costs: Sequence[Array]) -> None:
        latest = np.mean(costs, axis=0)
        self.costs = latest if self.costs is None else (self.costs + latest) / 2

    def improve(self, state: State, worthwhile: float) -> float:
        """Design anew if that should cut the variance below ``worthwhile`` times what it is.

        Returns the factor expected, which is 1 if the plan stays.
        """
        if self.costs is None or not self.plan.adaptive:
            return 1.0
        rates = self.plan.hit_rates()
        now = (self.costs / rates).sum()
        # If each term's hits could be moved freely, they would follow the root of its cost.
        shares = self.aimed_with / rates
        best = (np.sqrt(self.costs * self.aimed_with) / rates).sum() ** 2 / shares.sum()
        if not best < worthwhile * now:
            return 1.0
        plan = state.ensemble.plan(state.measurement.scheme, state.sums.letters, self.costs)
        factor = (self.costs / plan.hit_rates()).sum() / now
        self.aimed_with = self.costs
        if factor >= worthwhile:
            return 1.0
        self.plan = plan
        return float(factor)
