"""All that one primitive keeps between its calls."""

from collections.abc import Sequence

import numpy as np

from ..budget.coverage import Coverage
from ..budget.fixed import fixed_size
from ..core.caching import BoundedCache, digest
from ..ensembles.base import Ensemble
from ..execution.runner import Runner
from ..noise.generators import Generators
from ..noise.layers import Layer
from ..options import ShadowOptions
from .acquisition import StateAcquisition
from .calibration_store import CalibrationStore
from .compiler import Compiler
from .history import History
from .noise_store import NoiseStore
from .pec import with_noise
from .state import State

# Where only M is given, K is not known until the method of PEC is, and this stands for it.
_TYPICAL_K = 50
# Readout noise, its calibration and correlated terms multiply the shots by about this.
_NOISE_COST = 3


class Stores:
    """Compiled circuits, calibrations, learned noise, and the history of each loop."""

    def __init__(self, runner: Runner, auto_ensemble: Ensemble) -> None:
        self.calibrations, self.noise = CalibrationStore(runner), NoiseStore(runner.device)
        self.runner, self.compiler = runner, Compiler(runner, auto_ensemble, self.noise.layers)
        self._histories: BoundedCache[History] = BoundedCache(64)

    def acquisitions(
        self,
        states: Sequence[State],
        noise: dict[Layer, Generators],
        options: ShadowOptions,
        now: float,
    ) -> list[StateAcquisition]:
        """Give each state its plan, its gate noise, and a calibration to reuse or to take."""
        fixed = options.num_settings or not any(np.isfinite(s.precisions).any() for s in states)
        shots = fixed_size(None, _TYPICAL_K, options).num_shots if fixed else options.max_shots
        states = with_noise(states, noise, self.compiler, options, shots, to_precision=not fixed)
        plans = [self.compiler.plan(state) for state in states]
        calibrations = self.calibrations.assign(states, options, now)
        return list(map(StateAcquisition, states, plans, calibrations))

    def rough_shots(self, state: State, options: ShadowOptions) -> float:
        """What a state and its calibration will take, before its noise is known."""
        if options.num_settings is not None:
            return fixed_size(None, _TYPICAL_K, options).num_shots
        ones = np.ones(len(state.sums.letters))
        return _NOISE_COST * Coverage(self.compiler.plan(state), state.importance, ones).blind_shots

    def histories(
        self, acquisitions: Sequence[StateAcquisition]
    ) -> dict[History, list[StateAcquisition]]:
        """Group states that differ only in their parameter values."""
        groups: dict[History, list[StateAcquisition]] = {}
        for acquisition in acquisitions:
            groups.setdefault(self._history(acquisition), []).append(acquisition)
        return groups

    def _history(self, acquisition: StateAcquisition) -> History:
        state = acquisition.state
        key = digest(state.compiled.key, state.sums.key, state.register.qubits, state.precisions)
        flags = (state.ensemble, state.pec_method, acquisition.calibration is None)
        return self._histories.get((key, flags), lambda: History(state, acquisition.plan))
