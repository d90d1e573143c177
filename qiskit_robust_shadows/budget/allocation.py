"""Splits shots between states and their calibration, from what is known of their variances."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array

# If errors that no shot can shrink take more than this share of the variance allowed, the
# precision is out of reach. The state is then measured until it adds a quarter to them.
_HOPELESS = 0.95
_WORTH_ADDING = 0.25


@dataclass(frozen=True)
class Outlook:
    """How the variance of each observable, in units of its squared precision, falls with shots.

    Attributes:
        state: The state's part, times the state's shots.
        calibration: The calibration's part, times its shots.
        calibration_floor: What stands in for that while no flip has been seen, times shots squared.
        noise: The part of the learned noise, which does not fall.
    """

    state: Array
    calibration: Array
    calibration_floor: Array
    noise: Array

    def shared(self, calibration_shots: Array) -> Array:
        """All but the state's part, as (choices, observables)."""
        shots = np.maximum(calibration_shots, 1)[:, None]
        return self.noise + np.maximum(self.calibration / shots, self.calibration_floor / shots**2)

    def at_least(self, other: "Outlook") -> "Outlook":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Outlook(*(np.maximum(mine, theirs) for mine, theirs in pairs))


@dataclass(frozen=True)
class Demand:
    """A state's outlook, its shots, and how many more it and its calibration may take."""

    outlook: Outlook
    shots: int
    room: int


def allocate(
    demands: Sequence[Demand], calibration_shots: int, *, can_grow: bool, reluctance: float
) -> tuple[float, list[float]]:
    """Return the total shots that the calibration should have, and those of each state.

    The split reaches every precision with the fewest new shots, or else comes closest within the
    ceiling. The calibration grows only if not growing would cost ``reluctance`` times as much.
    """
    most = 0.9 * min(demand.room for demand in demands)
    added = np.append(0, np.geomspace(1, most, 200)) if can_grow and most >= 1 else np.zeros(1)
    cost, excess, totals = added.copy(), np.zeros(len(added)), []
    for demand in demands:
        outlook = demand.outlook
        shared = (
            outlook.shared(calibration_shots + added) * np.where(added > 0, 1.15, 1.03)[:, None]
        )
        lasting = outlook.noise if can_grow else shared[0]
        allowed = np.where(lasting > _HOPELESS, (1 + _WORTH_ADDING) * lasting * 1.15, 1)
        needed = (outlook.state / np.maximum(allowed - shared, 1e-12)).max(axis=1)
        total = np.maximum(np.minimum(needed, demand.shots + demand.room - added), demand.shots)
        reached = (outlook.state / np.maximum(total, 1)[:, None] + shared) / allowed
        excess += np.maximum(reached.max(axis=1) - 1 - 1e-9, 0)
        cost += total - demand.shots
        totals.append(total)
    cost[0] /= reluctance
    best = np.lexsort((cost, excess))[0]
    return calibration_shots + added[best], [total[best] for total in totals]


def with_margin(needed: float, shots: float, freedom: float, sigmas: float) -> float:
    """Shots enough that the variance then estimated is unlikely to exceed the one aimed at.

    ``freedom`` is the inverse relative variance of the estimate so far, made from ``shots`` shots.
    Only the share of the data that is new can move it.
    """
    total = max(needed, shots)
    for _ in range(8):
        total = needed * (1.03 + sigmas * np.sqrt(max(1 - shots / total, 0.02) / freedom))
    return float(total)
