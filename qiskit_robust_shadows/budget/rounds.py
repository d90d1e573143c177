"""Reaches a precision in few rounds: a pilot, the main round, and at most one top-up.

A state that an earlier call has measured needs no pilot, and normally just one round.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..core.caching import BoundedCache, digest
from ..core.messages import warn
from ..planning.multishot import best_shots_per_setting
from ..shadows.estimates.expectation import Expectations
from .aiming import Memory, term_costs
from .allocation import Demand, Outlook, allocate, with_margin
from .budget import (
    calibration_order,
    can_grow,
    least_calibration_settings,
    most_shots_per_setting,
)
from .options import ShadowOptions
from .subjects import Calibrating, Order, State
from .track import Track

#: Rounds past the third are a last resort, for a variance that was far from its estimate.
MOST_ROUNDS = 6
_PAIR_FROM_SHOTS = 32
_CALIBRATION_RETRIES = 2


class Pursuit:
    """Measures states until each observable's std is within its precision."""

    def __init__(
        self,
        states: Sequence[State],
        options: ShadowOptions,
        memories: BoundedCache[Memory],
        measure: Callable[[Sequence[Order]], None],
    ) -> None:
        self._options, self._measure = options, measure
        self._tracks = [Track(state, _recall(state, memories)) for state in states]
        self._retries: dict[Calibrating | None, int] = {}

    def run(self) -> list[Expectations]:
        for memory, tracks in self._by_memory(self._tracks).items():
            memory.improve(tracks[0].state, worthwhile=0.75)
            for track in tracks:
                track.state.plan = memory.plan
                track.outlook, track.freedom = memory.outlook, memory.freedom
                track.scatter, track.unit = memory.scatter, memory.unit
        cold = [track for track in self._tracks if track.outlook is None]
        for number in range(MOST_ROUNDS):
            if not (orders := self._orders(number)):
                break
            self._measure(orders)
            changed = {order.subject for order in orders}
            for track in self._tracks:
                if track.state.records and changed & {track.state, track.state.calibrating}:
                    track.evaluate()
            if number == 0:
                self._aim_from_pilots([t for t in cold if t.found and not t.is_done])
        return self._conclude()

    @staticmethod
    def _by_memory(tracks: Sequence[Track]) -> dict[Memory, list[Track]]:
        groups: dict[Memory, list[Track]] = {}
        for track in tracks:
            groups.setdefault(track.memory, []).append(track)
        return groups

    def _room(self, state: State) -> int:
        calibrating = state.calibrating
        counted = (
            calibrating.spent_shots if calibrating and can_grow(calibrating, self._options) else 0
        )
        return max(self._options.max_shots - state.spent_shots - counted, 0)

    def _orders(self, number: int) -> list[Order]:
        groups: dict[Calibrating | None, list[Track]] = {}
        for track in self._tracks:
            if not track.is_done:
                groups.setdefault(track.state.calibrating, []).append(track)
        splits = {c: self._split(c, tracks, number) for c, tracks in groups.items()}
        totals = {track: shots for _, own in splits.values() for track, shots in own.items()}
        if not totals:
            return []
        each, paired = self._row_shots(totals)
        orders: list[Order] = []
        for calibrating, (shots, own) in splits.items():
            added = []
            if calibrating is not None:
                states = [track.state for track in own]
                room = min(map(self._room, states))
                least = least_calibration_settings(states) if calibrating.current is None else 0
                ceiling = max(min(shots - calibrating.shots + 2 * each, 0.9 * room), room / 4)
                added = calibration_order(calibrating, shots, least, each, self._options, ceiling)
            counted = sum(o.rows * o.shots for o in added) * can_grow(calibrating, self._options)
            orders += added
            for track, total in own.items():
                orders += self._state_order(
                    track, total, each, paired, self._room(track.state) - counted
                )
        return orders

    def _split(
        self, calibrating: Calibrating | None, tracks: list[Track], number: int
    ) -> tuple[float, dict[Track, float]]:
        """The total shots that a calibration and each of its unfinished states should have."""
        have = calibrating.shots if calibrating else 0
        ceiling = self._options.max_shots
        totals = {t: t.state.kept_shots or min(t.least_shots(ceiling), ceiling / 4) for t in tracks}
        shots = float(have or max(*totals.values(), min(512, ceiling / 4)))
        known = [track for track in tracks if track.outlook is not None and not track.unresolved]
        if known:
            demands = [
                Demand(self._cautious(t, number), t.state.kept_shots, self._room(t.state))
                for t in known
            ]
            reused = have > 0 and calibrating is not None and calibrating.spent_shots == 0
            fixed_size = (self._options.calibration_settings or 0) * (
                self._options.calibration_shots_per_setting or 1
            )
            wanted, needed = allocate(
                demands,
                have or fixed_size * (calibrating is not None),
                can_grow=can_grow(calibrating, self._options),
                reluctance=2.0 if reused else 1.0,
            )
            shots = max(shots, wanted)
            totals |= {track: max(totals[track], n) for track, n in zip(known, needed, strict=True)}
        if any(track.unresolved for track in tracks):
            self._retries[calibrating] = self._retries.get(calibrating, 0) + 1
            if self._retries[calibrating] <= _CALIBRATION_RETRIES:
                shots = max(shots, 8 * have)
        return shots, totals

    def _cautious(self, track: Track, number: int) -> Outlook:
        """The outlook with a margin: small while a round can follow, and wide for the last."""
        assert track.outlook is not None
        outlook, shots = track.outlook, track.state.kept_shots
        needed = max(float(outlook.state.max()), 1e-9)
        if number == 0:
            margin = 1.05 + 1.5 * np.sqrt(2 / track.freedom)
        else:
            room = max(
                1 - float(outlook.shared(np.array([self._calibration_shots(track)])).max()), 0.5
            )
            sigmas = 1.0 if number == 1 else 3.5
            margin = with_margin(needed / room, shots, track.freedom, sigmas) * room / needed
            margin = min(margin, 1.1) if number == 1 else margin
        # From a pilot, the noise's part is mostly the noise of its own estimate.
        noise = np.minimum(outlook.noise, 0.5) if number == 1 else outlook.noise
        return replace(outlook, state=outlook.state * margin, noise=noise)

    @staticmethod
    def _calibration_shots(track: Track) -> float:
        return track.state.calibrating.shots if track.state.calibrating else 1

    def _row_shots(self, totals: dict[Track, float]) -> tuple[int, bool]:
        """One K for the whole round, so that it is one job, and whether frames are paired."""
        options = self._options
        if options.shots_per_setting is not None:
            return options.shots_per_setting, False
        shots = sum(track.shots_to_plan_for(total) for track, total in totals.items())
        each = shots / sum(track.wanted_settings() for track in totals)
        # The average, since among many states some show scatter by chance.
        scatter = float(
            np.average([track.scatter for track in totals], weights=list(totals.values()))
        )
        each = min(each, best_shots_per_setting(scatter, options.setting_cost))
        if sum(totals.values()) < 4 * sum(track.state.kept_shots for track in totals):
            each = min(each, max(t.unit for t in totals))  # a top-up is predictable at the same K
        for track, total in totals.items():
            each = min(each, track.most_shots_per_setting(total, options))
        paired = each >= _PAIR_FROM_SHOTS and all(track.can_pair_frames for track in totals)
        most = min(most_shots_per_setting(track.state, options) for track in totals)
        return max(1, min(int(each / (1 + paired)), most)), paired

    def _state_order(
        self, track: Track, total: float, each: int, paired: bool, room: int
    ) -> list[Order]:
        state, unit = track.state, each * (1 + paired)
        lacking = math.ceil((total - state.kept_shots) * track.inflation(unit) / unit)
        if not state.records:
            lacking = max(lacking, track.least_settings())
        elif track.found is not None and (track.found.budget.unknown > state.precisions / 2).any():
            lacking = max(lacking, state.kept_settings)
        settings = min(max(lacking, 16) if lacking > 0 else 0, room // unit)
        if not state.records and not settings:
            return [Order(state, 1, min(each, self._options.max_shots))]
        if state.records and unit > 1.5 * state.records[-1].shots:
            state.position = 0  # the earlier, lighter settings no longer count for much
        return [Order(state, settings, each, paired)] if settings > 0 else []

    def _aim_from_pilots(self, cold: list[Track]) -> None:
        """Redesign where that saves more shots than setting the pilot aside loses."""
        for memory, tracks in self._by_memory(cold).items():
            if not memory.plan.adaptive:
                continue
            memory.learn([term_costs(t.state, t.found.means) for t in tracks if t.found])
            outlooks = [track.outlook for track in tracks if track.outlook]
            needed = sum(min(o.state.max(), self._options.max_shots) for o in outlooks)
            pilot = sum(track.state.kept_shots for track in tracks)
            if min(self._room(track.state) for track in tracks) < pilot / len(tracks):
                continue
            factor = memory.improve(tracks[0].state, worthwhile=0.95 - pilot / max(needed, 1))
            for track, outlook in zip(tracks, outlooks, strict=True):
                if factor < 1:
                    state = track.state
                    state.pilots, state.records = state.records, []
                    state.plan, state.position, track.found = memory.plan, 0, None
                    track.outlook = replace(outlook, state=outlook.state * factor * 0.9)

    def _conclude(self) -> list[Expectations]:
        found = []
        for track in self._tracks:
            if track.found is None:
                raise track.unresolved or ValueError("max_shots is too small to measure anything.")
            found.append(track.found)
            if not track.is_done:
                self._warn_of_miss(track, track.found)
        for memory, tracks in self._by_memory(self._tracks).items():
            outlooks = [track.outlook for track in tracks if track.outlook]
            latest = outlooks.pop()
            for outlook in outlooks:
                latest = latest.at_least(outlook)
            memory.outlooks.append(latest)
            memory.freedom = min(track.freedom for track in tracks)
            memory.scatter = float(np.mean([track.scatter for track in tracks]))
            memory.unit = max(track.unit for track in tracks)
            if memory.plan.adaptive:
                memory.learn([term_costs(t.state, t.found.means) for t in tracks[:4] if t.found])
        return found

    def _warn_of_miss(self, track: Track, found: Expectations) -> None:
        state, budget = track.state, found.budget
        worst = (budget.std() / state.precisions).argmax()
        allowed = state.precisions[worst] ** 2
        cause = f"max_shots={self._options.max_shots} was reached. Raise it, or ask for less"
        if (
            budget.variance("noise")[worst] > allowed / 2
            and self._room(state) > state.spent_shots / 10
        ):
            cause = "the learned noise is too uncertain. Learn it with more pec_twirls"
        elif budget.variance("calibration")[worst] > allowed / 2 and not can_grow(
            state.calibrating, self._options
        ):
            cause = (
                "the calibration is too small. Give a larger one, or leave its size to be chosen"
            )
        elif self._room(state) > state.spent_shots / 10:
            cause = f"the variance kept growing over {MOST_ROUNDS} rounds. Run again"
        warn(
            f"The precision {state.precisions[worst]:g} was not reached: the std is "
            f"{budget.std()[worst]:.3g}, because {cause}."
        )


def _recall(state: State, memories: BoundedCache[Memory]) -> Memory:
    key = digest(state.compiled.key, state.sums.key, state.register.qubits, state.precisions)
    flags = (state.ensemble, state.layered is None, state.calibrating is None)
    return memories.get((key, flags), lambda: Memory(state.plan, state.importance.sum(axis=0)))
