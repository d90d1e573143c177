"""How far one state is from its precision, and how its variance should fall from here."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..core.messages import UnresolvedAttenuationError
from ..shadows.estimates.expectation import Expectations, expectations
from ..shadows.statistics.uncertainty import Form
from .aiming import Memory
from .allocation import Outlook
from .budget import LEAST_SETTINGS, most_shots_per_setting
from .options import ShadowOptions
from .subjects import State

_WANTED_SETTINGS = 256
_SETTINGS_PER_COVER = 4
_PILOT_SHOTS = 8


@dataclass(eq=False)
class Track:
    """The progress of one state. Its statistics are those that ``Memory`` describes."""

    state: State
    memory: Memory
    outlook: Outlook | None = None
    freedom: float = 1.0
    scatter: float = 0.0
    unit: int = 1
    found: Expectations | None = None
    unresolved: UnresolvedAttenuationError | None = None
    is_done: bool = False

    def blind_shots(self) -> float:
        """The shots needed if every term had variance 1 and none were correlated."""
        state = self.state
        return float((state.importance @ (state.overheads() / state.plan.hit_rates())).max())

    def cover(self) -> int:
        sizes = self.state.importance.sqrt().max(axis=0).toarray().ravel()
        return self.state.plan.settings_to_cover(sizes, 1.0)

    def informative_share(self) -> float:
        """The share of settings that bear on the variance of the worst observable."""
        importance, rates = self.state.importance, self.state.plan.hit_rates()
        spread = importance.power(2) @ rates**-3
        return float(
            min(1, ((importance @ (1 / rates))[spread > 0] ** 2 / spread[spread > 0]).min())
        )

    def least_shots(self, max_shots: int) -> float:
        """Stopping by the data biases a mean by about 1/shots. Keep that far below the std."""
        blind = self.blind_shots()
        if self.cover() > 10 and self.state.plan.adaptive:
            # The blind guess is far too high for a sum that needs many bases.
            return min(4 * min(blind, max_shots) ** 0.5, 1.2 * blind)
        rarest = (
            self.state.importance.sqrt() @ sparse.diags_array(1 / self.state.plan.hit_rates())
        ).max()
        return min(12 * max(min(blind, max_shots) ** 0.5, min(rarest, blind / 12)), 1.2 * blind)

    @property
    def can_pair_frames(self) -> bool:
        state = self.state
        return state.ensemble.pairs_frames and not state.layered and bool(state.calibrating)

    def shots_to_plan_for(self, total: float) -> float:
        """The shots from which K follows. A pilot takes several, to show how far they pay."""
        if self.outlook is not None:
            return total
        return max(2 * total, min(self.blind_shots() / 16, _PILOT_SHOTS * self.wanted_settings()))

    def most_shots_per_setting(self, total: float, options: ShadowOptions) -> float:
        """The largest K that this state can use on its way to ``total`` shots."""
        state = self.state
        most = options.max_shots / 2 / self.least_settings()
        if total * self.inflation(most_shots_per_setting(state, options)) > options.max_shots:
            most = min(most, 0.25 / max(self.scatter, 1e-9))  # no shots to spare on repeats
        return most

    def inflation(self, unit: int) -> float:
        """By how much the variance for each shot grows if each setting gets ``unit`` of them."""
        return max((1 + self.scatter * unit) / (1 + self.scatter * self.unit), 1)

    def least_settings(self) -> int:
        least = max(LEAST_SETTINGS, self.cover() * (1 + self.state.plan.adaptive))
        # PEC's sign flips come by the setting, so there the bias from stopping is 1/settings.
        blind, flipping = self.blind_shots(), 1 - 1 / self.state.overheads(scattering=True).max()
        for_flips = min(6 * blind**0.5, 1.2 * flipping * blind)
        return int(max(least, LEAST_SETTINGS / 2 / self.informative_share(), for_flips))

    def wanted_settings(self) -> float:
        cover = self.cover() * (_SETTINGS_PER_COVER if self.state.plan.adaptive else 1)
        return max(
            _WANTED_SETTINGS,
            cover,
            LEAST_SETTINGS / self.informative_share(),
            self.least_settings(),
        )

    def evaluate(self) -> None:
        state = self.state
        try:
            self.found, self.unresolved = expectations(state.data(state.records), state.sums), None
        except UnresolvedAttenuationError as error:
            self.found, self.unresolved, self.is_done = None, error, False
            return
        budget, means, rates = self.found.budget, self.found.means, state.plan.hit_rates()
        self.is_done = bool((budget.std() <= state.precisions).all())
        unit = state.precisions**-2.0
        shots = state.calibrating.shots if state.calibrating else 0
        unhit = state.importance @ ((means.hits == 0) * means.overheads / rates)
        per_shot = budget.variance("state") * unit * state.kept_shots + unhit * (unit > 0)
        self.outlook = Outlook(
            per_shot,
            np.maximum(budget.scatter("calibration"), 0) * unit * shots,
            budget.floors["calibration"] * unit * shots**2,
            budget.variance("noise") * unit,
        )
        # A variance made of rare flips is known only as well as their number.
        jumps = (state.importance * (4 * means.mean_scale**2 / rates)).max(axis=1).toarray().ravel()
        worst = per_shot.argmax()
        flips = state.kept_shots * per_shot[worst] / max(jumps[worst], 1e-300)
        self.freedom = max(min(state.kept_settings * self.informative_share() / 2.5, flips), 4)
        self.unit = state.records[-1].shots
        if not self.is_done:
            self.scatter = _setting_scatter(means.forms(state.sums.coefficients[[worst]])[-1])


def _setting_scatter(form: Form) -> float:
    """The variance between settings over that between shots, or 0 if it cannot be told from 0.

    It shows as the covariance between the even and the odd shots of each setting.
    """
    record = form.record
    if record.shots < 2:
        return 0.0
    even, odd = (
        replace(form, record=replace(record, bits=record.bits[:, start::2])).contributions(
            np.zeros(1, int)
        )[0]
        for start in (0, 1)
    )
    between, within = even @ odd, ((even - odd) ** 2).sum() / 4 * record.shots
    significant = between > 2.5 * np.linalg.norm(even * odd)
    return float(between / max(within, between / 100)) if significant else 0.0
