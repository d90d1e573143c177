"""How many settings and shots to take when the budget is fixed, and what suits each ensemble."""

import math
from collections.abc import Sequence

import numpy as np

from ..planning.multishot import best_shots_per_setting
from .options import DEFAULT_MAX_SHOTS, ShadowOptions
from .subjects import Calibrating, Order, State

# Settings that keep a shadow useful for questions that are not known yet.
_SAMPLER_SETTINGS = 4000
#: With fewer settings than this, the scatter between them is too uncertain for an error bar.
LEAST_SETTINGS = 64
_LEAST_CALIBRATION_SHOTS = 512
_HITS_TO_RESOLVE = 100
_PAIR_FROM_SHOTS = 8


def most_shots_per_setting(state: State, options: ShadowOptions) -> int:
    """The K past which a new setting is a better buy than more shots of the old one."""
    scatter = state.ensemble.setting_scatter
    if state.layered is not None:
        # The shots of a setting share its twirl and its inverse-noise Paulis.
        scatter += 0.25
    return int(best_shots_per_setting(scatter, options.setting_cost))


def fixed_size(state: State, options: ShadowOptions) -> tuple[int, int]:
    """M and K, from the options and the sampler's shots."""
    settings, each, shots = options.num_settings, options.shots_per_setting, state.shots
    most = most_shots_per_setting(state, options)
    if settings is not None and shots is None:
        each = each or max(1, min(most, options.max_shots // settings))
    elif settings is not None and shots is not None:
        if shots < settings or (each is not None and shots != settings * each):
            raise ValueError(
                f"shots={shots} does not fit num_settings={settings} and "
                f"shots_per_setting={each}. Shots are their product, so leave one of the three out."
            )
        each = shots // settings
    else:
        shots = shots or min(options.default_shots, options.max_shots)
        each = each or _dividing(shots, max(1, min(most, shots // _SAMPLER_SETTINGS)))
        settings = shots // each
        if not settings:
            raise ValueError(f"shots={shots} is less than shots_per_setting={each}. Raise it.")
    # An explicit budget outranks the default ceiling, but not one that the user set too.
    if settings * each > options.max_shots != DEFAULT_MAX_SHOTS:
        raise ValueError(
            f"{settings} settings of {each} shots exceed max_shots={options.max_shots}. "
            "Raise max_shots, or lower the budget."
        )
    return settings, each


def _dividing(shots: int, most: int) -> int:
    """A K close to ``most`` that spends the shots exactly, if there is one."""
    return next((each for each in range(most, most // 4, -1) if shots % each == 0), most)


def fixed_orders(
    states: Sequence[State], calibrations: Sequence[Calibrating], options: ShadowOptions
) -> list[Order]:
    """The one round of a fixed budget. Calibrations come first, to share a job with the data."""
    data = {state: Order(state, *fixed_size(state, options)) for state in states}
    orders = []
    for calibrating in calibrations:
        served = {state: order for state, order in data.items() if state.calibrating is calibrating}
        each = next(iter(served.values())).shots
        settings = max(order.settings for order in served.values())
        shots = max(_calibration_share(s) * o.settings * o.shots for s, o in served.items())
        shots = max(shots * len(served) ** 0.5, _LEAST_CALIBRATION_SHOTS)
        least = min(least_calibration_settings(list(served)), max(10 * settings, 256))
        if calibrating.shots < shots / 2 or calibrating.settings < least / 2:
            orders += calibration_order(calibrating, shots, least, each, options)
    return orders + list(data.values())


def _calibration_share(state: State) -> float:
    """Calibration shots for each shot on the state, such that its error does not dominate."""
    if not state.measurement.scheme.is_local:
        return 1.0 if state.measurement.scheme.blocks else 2.0
    # Every local calibration shot hits every term, so match the hits that the terms get.
    weights = state.importance.sum(axis=0)
    if not len(weights):
        return 0.5
    return max(weights.sum() / (weights / np.maximum(state.plan.hit_rates(), 1e-9)).sum(), 0.25)


def least_calibration_settings(states: Sequence[State]) -> int:
    """Enough settings to hit each support that these states are known to need."""
    scheme = states[0].measurement.scheme
    if scheme.is_local:
        return LEAST_SETTINGS
    if scheme.blocks:
        return 256
    if not all(len(state.sums.letters) for state in states):
        return _SAMPLER_SETTINGS
    rarest = min(state.plan.hit_rates().min() for state in states)
    return max(256, math.ceil(_HITS_TO_RESOLVE / rarest))


def calibration_order(
    calibrating: Calibrating,
    shots: float,
    least_settings: int,
    each: int,
    options: ShadowOptions,
    ceiling: float = math.inf,
) -> list[Order]:
    """What brings a calibration to ``shots`` and ``least_settings``, if it may grow at all.

    ``each`` is the shots in a row of the data, and ``ceiling`` the most shots to add.
    """
    chosen = options.calibration_shots_per_setting is None
    each = options.calibration_shots_per_setting or each
    if options.calibration_settings is not None and calibrating.current is None:
        return [Order(calibrating, options.calibration_settings, each)]
    if not can_grow(calibrating, options):
        return []
    paired = chosen and each >= _PAIR_FROM_SHOTS and calibrating.measurement.scheme.is_local
    unit = each * (1 + paired)
    lacking = max(
        (shots - calibrating.shots) / unit, least_settings / (1 + paired) - calibrating.settings
    )
    if lacking <= 0:
        return []
    settings = int(min(max(math.ceil(lacking), 16), ceiling / unit))
    if settings == 0 and calibrating.current is None:
        return [Order(calibrating, 1, each)]
    return [Order(calibrating, settings, each, paired)] if settings else []


def can_grow(calibrating: Calibrating | None, options: ShadowOptions) -> bool:
    return not (calibrating is None or calibrating.is_given or options.calibration_settings)
