"""One call of a primitive, from its randomness and clock to its jobs."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..circuits.experiment import Experiment
from ..core.caching import digest
from ..core.messages import ShadowJobError
from ..execution.checkpoint import Checkpoint
from ..execution.executor import Control, Executor
from ..execution.progress import Progress
from ..execution.runner import Runner
from .options import ShadowOptions
from .subjects import Calibrating, Order, State


@dataclass(frozen=True)
class Ticket:
    """A run's place in its primitive's sequence. ``seed`` is None if the user gave none."""

    number: int
    seed: int | None


@dataclass
class Run:
    """The means to measure, and the books of what was measured."""

    options: ShadowOptions
    rng: np.random.Generator
    now: float
    executor: Executor
    calibrations: list[Calibrating] = field(default_factory=list)
    learning_shots: int = 0

    def measure(self, orders: Sequence[Order]) -> None:
        """Run one round. If a job fails, what the others measured is still handed over."""
        started = [order.start(self.rng) for order in orders]
        try:
            self.executor.run([experiment for experiment, _ in started], self.rng)
        finally:
            for _, finish in started:
                finish(self.executor.arrived)

    def learn(self, experiments: Sequence[Experiment]) -> float:
        """Run noise-learning experiments, and return when their outcomes arrived."""
        self.executor.run(experiments, self.rng)
        self.learning_shots += sum(len(e.settings) * e.shots for e in experiments)
        return self.executor.arrived

    def metadata(self, states: Sequence[State]) -> dict[str, Any]:
        """What a pub with these states cost. Shots are those of its costliest parameter set."""
        calibrations = {state.calibrating for state in states if state.calibrating}
        metadata: dict[str, Any] = {
            "shots": max((state.spent_shots for state in states), default=0),
            "num_settings": max((state.spent_settings for state in states), default=0),
            "calibration_shots": sum(calibrating.spent_shots for calibrating in calibrations),
            "job_ids": list(self.executor.control.job_ids) if states else [],
        }
        if self.options._uses_pec:
            metadata["pec_overhead"] = max((state.pec_overhead() for state in states), default=1.0)
            metadata["learning_shots"] = self.learning_shots
        return metadata


@contextmanager
def open_run(
    runner: Runner,
    options: ShadowOptions,
    ticket: Ticket,
    control: Control,
    states: Sequence[State],
) -> Iterator[Run]:
    """Hold the checkpoint for one run, and attach all data to any error that ends it."""
    seed, now = ticket.seed, time.time()
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
    with ExitStack() as stack:
        if checkpoint is not None:
            stack.enter_context(checkpoint.locked())
            # Only the same work gets its old randomness and clock back, and with them its old jobs.
            work = [(s.compiled.key, s.values.tolist(), s.sums.key, s.shots) for s in states]
            name = f"run-{digest(ticket, runner.identity(), work)}"
            drawn = int(np.random.default_rng(seed).integers(2**63))
            recalled, now = checkpoint.recall(name, (drawn, now))
            seed = recalled if seed is None else seed
        progress = Progress(options.progress)
        stack.callback(progress.close)
        repeatable = ticket.seed is not None
        executor = Executor(
            runner, control, progress, options.max_job_shots, repeatable, checkpoint
        )
        run = Run(options, np.random.default_rng(seed), now, executor)
        try:
            yield run
        except (ShadowJobError, ValueError) as error:
            if control.job_ids or isinstance(error, ShadowJobError):
                shadows = [state.shadow(state.records or state.pilots) for state in states]
                vars(error).update(
                    job_ids=list(control.job_ids),
                    shadows=[shadow for shadow in shadows if shadow is not None],
                    calibrations=[c.current for c in run.calibrations if c.current is not None],
                    outcomes=executor.outcomes,
                )
            raise
