"""Keeps automatic calibrations between runs, and notices when the device has drifted."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..circuits.template import Measurement
from ..core.messages import warn
from ..ensembles.settings import Scheme
from ..options import ShadowOptions
from ..shadows.calibration import Calibration
from .acquisition import CalibrationAcquisition, StateAcquisition
from .state import State

_KEPT = 16
# The chance of a warning of drift where there is none.
_FALSE_ALARMS = 1e-5


def _serves(calibration: Calibration, scheme: Scheme, qubits: Sequence[int]) -> bool:
    try:
        calibration.check_serves(scheme, qubits)
    except ValueError:
        return False
    return True


class CalibrationStore:
    """The most recent calibrations of one primitive, and the ``latest`` one used or taken."""

    def __init__(self) -> None:
        self._kept: list[Calibration] = []
        self.latest: Calibration | None = None

    def assign(
        self, states: Sequence[State], options: ShadowOptions, now: float
    ) -> list[CalibrationAcquisition | None]:
        """For each state, a calibration to reuse or to take, shared where possible."""
        given = options.calibration if isinstance(options.calibration, Calibration) else None
        groups: dict[object, list[State]] = {}
        for state in states if options.calibration is not False else ():
            scheme, qubits = state.measurement.scheme, state.measurement.qubits
            fresh = scheme.family if scheme.is_local else (scheme, qubits)
            known = given or self._find(scheme, qubits, options, now)
            groups.setdefault(known or fresh, []).append(state)
        assigned: dict[State, CalibrationAcquisition] = {}
        for key, members in groups.items():
            current = key if isinstance(key, Calibration) else None
            measurement = members[0].measurement
            everyone = sorted({qubit for state in members for qubit in state.measurement.qubits})
            qubits = current.qubits if current else tuple(everyone)
            if measurement.scheme.is_local and not given and qubits != measurement.qubits:
                scheme = Scheme(measurement.scheme.family, len(qubits))
                measurement = Measurement(measurement.device, scheme, qubits)
            can_grow = not (given or options.calibration_settings)
            shared = CalibrationAcquisition(
                members[0].ensemble, measurement, self.add, can_grow, current
            )
            assigned |= dict.fromkeys(members, shared)
        return [assigned.get(state) for state in states]

    def note_use(self, acquisitions: Sequence[StateAcquisition], options: ShadowOptions) -> None:
        for acquisition in acquisitions if options.calibration is True else ():
            if acquisition.calibration and acquisition.calibration.current:
                self.latest = acquisition.calibration.current

    def _find(
        self, scheme: Scheme, qubits: Sequence[int], options: ShadowOptions, now: float
    ) -> Calibration | None:
        for calibration in reversed(self._kept):
            young = max(now - calibration.timestamp, 0) < options.calibration_max_age
            enough = calibration.num_settings >= (options.calibration_settings or 0)
            if young and enough and _serves(calibration, scheme, qubits):
                return calibration
        return None

    def add(self, before: Calibration | None, after: Calibration, fresh: Calibration) -> None:
        """Keep ``after``, which is ``before`` with ``fresh`` added."""
        earlier = before or next((c for c in reversed(self._kept) if _comparable(c, fresh)), None)
        if earlier is not None:
            _warn_of_drift(earlier, fresh)
        others = [c for c in self._kept if not _serves(after, c.scheme, c.qubits)]
        self._kept, self.latest = [*others[-_KEPT + 1 :], after], after


def _comparable(old: Calibration, new: Calibration) -> bool:
    shared = [qubit for qubit in new.qubits if qubit in old.qubits]
    return bool(shared) and _serves(old, new.scheme, shared)


def _warn_of_drift(old: Calibration, new: Calibration) -> None:
    shared = [qubit for qubit in new.qubits if qubit in old.qubits]
    first, second = (
        c.look_up(np.eye(len(c.qubits), dtype=bool)[c.columns(shared)], "hits", 1)
        for c in (old, new)
    )
    # A sample with few flips by chance also underrates its variance. Without drift both have the
    # same variance for each shot, so the larger stands for both, with one more flip allowed for.
    per_shot = np.maximum(first.variances * old.num_shots, second.variances * new.num_shots)
    variances = sum(per_shot / c.num_shots + (2 / c.num_shots) ** 2 for c in (old, new))
    scores = abs(first.values - second.values) / np.sqrt(variances)
    degrees_of_freedom = max(min(old.num_settings, new.num_settings) - 1, 1)
    moved = scores > -special.stdtrit(degrees_of_freedom, _FALSE_ALARMS / len(shared))
    if moved.any():
        changes = ", ".join(
            f"qubit {shared[i]} from {first.values[i]:.3f} to {second.values[i]:.3f}"
            for i in np.flatnonzero(moved)
        )
        warn(
            f"The device has drifted since the last calibration. The attenuation moved on "
            f"{changes}. Results that used the older calibration may be biased. "
            "Lower calibration_max_age."
        )
