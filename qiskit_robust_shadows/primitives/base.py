"""What the estimator and the sampler share: options, seeds, calibration, noise and jobs."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit

from ..core.messages import check_qubits
from ..ensembles.base import Ensemble
from ..execution.backends.modes import runner_for
from ..execution.executor import Control
from ..noise.layer_noise import LayerNoise
from ..shadows.calibration import Calibration
from .budget import calibration_order, fixed_orders
from .calibrations import CalibrationStore
from .cancellation import NoiseStore, attach, check_overheads, lessons_for, most_effort
from .forecast import Forecast, forecast, guessed_noise, worst_case_orders
from .job import ShadowJob, Turns
from .options import ShadowOptions, read_options
from .pubs import check_circuit
from .run import Run, Ticket, open_run
from .subjects import Calibrating, State
from .workbench import Workbench

Result = TypeVar("Result")

_CALIBRATION_SHOTS = 2**15


class ShadowPrimitive:
    """The base of both primitives."""

    _auto_ensemble: Ensemble

    def __init__(
        self, mode: Any = None, options: ShadowOptions | Mapping[str, Any] | None = None
    ) -> None:
        self._options = read_options(options)
        if isinstance(mode, ShadowPrimitive):
            raise TypeError("The mode must return bits, not shadows. Pass the backend itself.")
        self._runner = runner_for(mode)
        self._bench = Workbench(self._runner)
        self._calibrations = CalibrationStore()
        self._noise = NoiseStore(self._runner.device)
        self._turns = Turns()
        self._runs = 0
        self._seed_token: object = None
        self._seeds = np.random.default_rng()

    @property
    def options(self) -> ShadowOptions:
        """The options. Change them in place, or assign new ones."""
        return self._options

    @options.setter
    def options(self, options: ShadowOptions | Mapping[str, Any]) -> None:
        self._options = read_options(options)

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in use, or None if there is none yet or it is switched off."""
        chosen = self._options.calibration
        return self._calibrations.latest if chosen is True else chosen or None

    def calibrate(self, qubits: Iterable[int]) -> Calibration:
        """Calibrate these device qubits now. Later runs on them reuse the result."""
        options = self._snapshot()
        ensemble, named = options._ensemble(self._auto_ensemble), check_qubits(qubits)
        if not named:
            raise ValueError("Name at least one qubit to calibrate.")
        measurement = self._bench.measurement(ensemble, named)
        subject = Calibrating(ensemble, measurement, on_growth=self._calibrations.add)
        shots, each = _CALIBRATION_SHOTS, options.shots_per_setting or 32
        if not measurement.scheme.is_local:
            shots, each = _CALIBRATION_SHOTS // (8 if measurement.scheme.blocks else 1), 4

        def work(run: Run) -> Calibration:
            run.calibrations = [subject]
            run.measure(calibration_order(subject, shots, 256, each, options))
            assert subject.current is not None
            return subject.current

        return self._launch(work, options, []).result()

    def learn_noise(self, circuit: QuantumCircuit) -> LayerNoise:
        """Learn the noise of this circuit's two-qubit layers now. Later PEC runs reuse it."""
        check_circuit(circuit)
        options = self._snapshot()
        compiled = self._bench.compile(circuit, options._ensemble(self._auto_ensemble), pec=True)
        layering, device = self._bench.layering(compiled), self._runner.device
        wires = layering.qubits
        # A device-wide circuit without a layout does not say which idle qubits are its own.
        if circuit.layout or circuit.num_qubits <= 2 * len(wires):
            wires |= {
                compiled.places[qubit] for qubit in compiled.logical or range(circuit.num_qubits)
            }
        lessons = lessons_for(device, [(layering.layers, sorted(wires))])

        def work(run: Run) -> LayerNoise:
            self._noise.learn(lessons, options, run.rng, run.learn)
            return self._noise.as_layer_noise(layering.layers, compiled.circuit.num_qubits)

        return self._launch(work, options, []).result()

    def _snapshot(self) -> ShadowOptions:
        self._runner.check()
        return read_options(self._options)

    def _next_ticket(self) -> Ticket:
        options = self._options
        if (token := vars(options)["_seed_token"]) is not self._seed_token:
            self._seed_token, self._seeds = token, np.random.default_rng(options.seed)
        self._runs += 1
        return Ticket(
            self._runs, None if options.seed is None else int(self._seeds.integers(2**63))
        )

    def _launch(
        self, work: Callable[[Run], Result], options: ShadowOptions, states: Sequence[State]
    ) -> ShadowJob[Result]:
        ticket = self._next_ticket()

        def in_run(control: Control) -> Result:
            with open_run(self._runner, options, ticket, control, states) as run:
                return work(run)

        # A resumed script must meet its jobs in the same order, so checkpointed runs take turns.
        overlap = self._runner.is_remote and options.checkpoint is None
        job = ShadowJob(in_run, self._turns, overlap=overlap)
        if self._runner.in_session:
            job._submitted.wait()  # the session may close as soon as the caller goes on
        return job

    def _equip(self, run: Run, states: Sequence[State], *, pursuing: bool) -> None:
        """Give the states their plans, their gate noise and their calibrations."""
        options = run.options
        for state in states:
            state.plan = self._bench.plan(state)
        if options.pec is True:
            if lessons := self._noise.missing(states, options, run.now):
                self._noise.learn(lessons, options, run.rng, run.learn)
            attach(states, self._noise.known(), options)
        check_overheads(states, options)
        if (
            options.pec is True
            and pursuing
            and (effort := self._noise.effort_needed(states, options))
        ):
            self._noise.learn(self._noise.lessons(states), options, run.rng, run.learn, effort)
            attach(states, self._noise.known(), options)
            check_overheads(states, options)
        run.calibrations = self._calibrations.assign(states, options, run.now)
        for calibrating in run.calibrations:
            if not calibrating.is_given and calibrating.current is not None:
                self._calibrations.latest = calibrating.current

    def _forecast(
        self, states: Sequence[State], options: ShadowOptions, *, pursuing: bool
    ) -> Forecast:
        now, device = time.time(), self._runner.device
        with self._turns.lock:
            for state in states:
                state.plan = self._bench.plan(state)
            lessons = self._noise.missing(states, options, now)
            calibrations = self._calibrations.assign(states, options, now)

            def guess_noise(safety: float) -> None:
                if options.pec is True:
                    guessed = {x.layer: guessed_noise(device, x.layer, safety) for x in lessons}
                    attach(states, self._noise.known() | guessed, options)

            guess_noise(2)
            orders = (worst_case_orders if pursuing else fixed_orders)(
                states, calibrations, options
            )
            guess_noise(1)
            relearned = (
                self._noise.lessons(states)
                if options.pec is True and most_effort(options) > 2
                else []
            )
            return forecast(
                self._runner, options, states, orders, lessons, relearned if pursuing else None
            )
