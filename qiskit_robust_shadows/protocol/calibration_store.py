"""Keeps automatic calibrations between runs, and notices when the device has drifted."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..circuits.template import Measurement
from ..core.messages import warn
from ..ensembles.settings import Scheme
from ..shadows.calibration import Calibration
from .options import ShadowOptions
from .subjects import Calibrating, State

_KEPT = 16
_FALSE_ALARMS = 1e-5


def _serves(calibration: Calibration, scheme: Scheme, qubits: Sequence[int]) -> bool:
    try:
        calibration._check_serves(scheme, qubits)
    except ValueError:
        return False
    return True


class CalibrationStore:
    """The most recent calibrations of one primitive.

    Attributes:
        latest: The one used or taken last.
    """

    def __init__(self) -> None:
        self._kept: list[Calibration] = []
        self.latest: Calibration | None = None

    def assign(
        self, states: Sequence[State], options: ShadowOptions, now: float
    ) -> list[Calibrating]:
        """Give each state a calibration to reuse or to take, shared where possible."""
        if options.calibration is False:
            return []
        groups: dict[object, list[State]] = {}
        for state in states:
            scheme, qubits = state.measurement.scheme, state.measurement.qubits
            known = options.calibration if options.calibration is not True else None
            known = known or self._find(scheme, qubits, options, now)
            fresh = scheme.family if scheme.is_local else (scheme, qubits)
            groups.setdefault(known or fresh, []).append(state)
        subjects = []
        for key, members in groups.items():
            current = key if isinstance(key, Calibration) else None
            first = members[0].measurement
            measurement, given = first, options.calibration is not True
            everyone = sorted({qubit for state in members for qubit in state.measurement.qubits})
            qubits = current.qubits if current else tuple(everyone)
            if first.scheme.is_local and not given and qubits != first.qubits:
                measurement = Measurement(
                    first.device, Scheme(first.scheme.family, len(qubits)), qubits
                )
            subjects.append(Calibrating(members[0].ensemble, measurement, current, given, self.add))
            for state in members:
                state.calibrating = subjects[-1]
        return subjects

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
        others = [c for c in self._kept if not _serves(after, c._scheme, c.qubits)]
        self._kept, self.latest = [*others[-_KEPT + 1 :], after], after


def _comparable(old: Calibration, new: Calibration) -> bool:
    shared = [qubit for qubit in new.qubits if qubit in old.qubits]
    return bool(shared) and _serves(old, new._scheme, shared)


def _warn_of_drift(old: Calibration, new: Calibration) -> None:
    shared = [qubit for qubit in new.qubits if qubit in old.qubits]
    first, second = (
        c._attenuations(np.eye(len(c.qubits), dtype=bool)[c._columns(shared)], "hits", 1)
        for c in (old, new)
    )
    # Rare flips make a small sample's own variance too small, so allow for one flip in each.
    slack = sum((2 / c.num_shots) ** 2 for c in (old, new))
    scores = abs(first.values - second.values) / np.sqrt(first.variances + second.variances + slack)
    freedom = max(min(old.num_settings, new.num_settings) - 1, 1)
    moved = scores > -special.stdtrit(freedom, _FALSE_ALARMS / len(shared))
    if moved.any():
        changes = ", ".join(
            f"qubit {qubit} from {before:.3f} to {after:.3f}"
            for qubit, before, after in zip(
                np.array(shared)[moved], first.values[moved], second.values[moved], strict=True
            )
        )
        warn(
            f"The device has drifted since the last calibration. The attenuation moved on "
            f"{changes}. Results that used the older calibration may be biased. "
            "Lower calibration_max_age."
        )
