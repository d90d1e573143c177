"""All that one primitive keeps between its calls."""

from collections.abc import Sequence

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
from .noise_store import NoiseStore, noisy_circuits
from .state import State


class Stores:
    """Compiled circuits, calibrations, learned noise, and the history of each loop."""

    def __init__(self, runner: Runner, auto_ensemble: Ensemble) -> None:
        self.runner, self.compiler = runner, Compiler(runner, auto_ensemble)
        self.calibrations, self.noise = CalibrationStore(runner), NoiseStore(runner.device)
        self._histories: BoundedCache[History] = BoundedCache(64)

    def acquisitions(
        self,
        states: Sequence[State],
        noise: dict[Layer, Generators],
        options: ShadowOptions,
        now: float,
    ) -> list[StateAcquisition]:
        """Give each state its plan, its gate noise, and a calibration to reuse or to take."""
        plans = [self.compiler.plan(state) for state in states]
        noisy = noisy_circuits(states, noise, options)
        calibrations = self.calibrations.assign(states, options, now)
        return list(map(StateAcquisition, states, plans, noisy, calibrations))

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
        flags = (state.ensemble, state.layered is None, acquisition.calibration is None)
        return self._histories.get((key, flags), lambda: History(state, acquisition.plan))
