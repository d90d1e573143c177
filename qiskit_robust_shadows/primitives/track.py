"""How far one state is from its precision, and how its variance should fall from here."""

from dataclasses import dataclass

import numpy as np

from ..core.messages import UnresolvedAttenuationError
from ..shadows.expectation import Expectations, expectations
from .aiming import Memory
from .allocation import Outlook
from .budget import LEAST_SETTINGS
from .subjects import State

_WANTED_SETTINGS = 256
_SETTINGS_PER_COVER = 4


@dataclass(eq=False)
class Track:
    """The progress of one state."""

    state: State
    memory: Memory
    outlook: Outlook | None = None
    freedom: float = 1.0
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
        return min(
            (4 if self.cover() > 10 and self.state.plan.adaptive else 12)
            * min(blind, max_shots) ** 0.5,
            1.2 * blind,
        )

    def least_settings(self) -> int:
        return max(LEAST_SETTINGS, self.cover() * (1 + self.state.plan.adaptive))

    def wanted_settings(self) -> float:
        cover = self.cover() * (_SETTINGS_PER_COVER if self.state.plan.adaptive else 1)
        return max(_WANTED_SETTINGS, cover, LEAST_SETTINGS / self.informative_share())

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
