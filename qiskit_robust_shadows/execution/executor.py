"""Takes experiments through jobs to outcomes, so that nothing paid for is lost or paid twice."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..circuits.experiment import Experiment
from ..core.arrays import Array
from ..core.caching import digest
from ..core.messages import ShadowJobError
from .checkpoint import Checkpoint
from .packing import JobContents, pack
from .progress import Progress
from .runner import CannotSimulateError, Request, Runner, Submitted, bits_of

Result = TypeVar("Result")
logger = logging.getLogger(__name__)

#: Seconds to wait before each further attempt to fetch a result.
BACK_OFF = (0.25, 0.5, 1, 2, 4, 8, 16, 32)
# These mean a mistake in a program or a reply, which no waiting mends.
_LASTING = (CancelledError, TypeError, AttributeError)


@dataclass
class JobControl:
    """What a run shares with the job object that the user holds.

    Attributes:
        cancelled: Set when the user cancels.
        job_ids: Every job submitted or resumed.
        pending: The jobs that have not been read yet.
        waiting: Entered while the run only waits for its jobs.
    """

    cancelled: threading.Event = field(default_factory=threading.Event)
    job_ids: list[str] = field(default_factory=list)
    pending: list[Submitted] = field(default_factory=list)
    waiting: Callable[[], AbstractContextManager[None]] = nullcontext

    def cancel(self) -> None:
        self.cancelled.set()
        for job in list(self.pending):
            try:
                job.cancel()
            except Exception as error:
                logger.warning(
                    "Job %s could not be cancelled (%s)", job.job_id, type(error).__name__
                )

    def check(self) -> None:
        if self.cancelled.is_set():
            self.cancel()
            raise CancelledError("The job was cancelled.")


@dataclass
class Executor:
    """Runs the rounds of one run.

    Attributes:
        salt: Sets this call's jobs apart in a checkpoint from those of an equal call.
        arrived: When the latest outcomes arrived. For resumed work, when they first did.
        outcomes: The bits of each finished job's pieces, by job id.
    """

    runner: Runner
    control: JobControl
    progress: Progress
    max_job_shots: int
    repeatable: bool
    checkpoint: Checkpoint | None = None
    salt: str = ""
    arrived: float = 0.0
    outcomes: dict[str, list[Array]] = field(default_factory=dict)

    def run(self, experiments: Sequence[Experiment], rng: np.random.Generator) -> None:
        """Submit all jobs, then fill in each experiment's outcomes as they arrive."""
        sizes = [experiment.size for experiment in experiments]
        jobs = pack(sizes, self.max_job_shots, self.runner.max_row_shots)
        seeds = rng.integers(2**48, size=len(jobs)).tolist()
        self.progress.total += sum(size.rows * size.shots for size in sizes)
        started, failures = [], []
        for packed, seed in zip(jobs, seeds, strict=True):
            contents = JobContents(packed, experiments)
            try:
                name = self._name(contents, seed)
                if (job := self._start(contents, name, seed)) is not None:
                    started.append((contents, name, job))
            except CancelledError:
                raise
            except Exception as error:
                if isinstance(error, ValueError) and not self.control.job_ids:
                    raise  # the sampler refuses the input, and nothing was spent
                failures.append(("A job could not be submitted", error))
                break
        with self.control.waiting():
            for contents, name, job in started:
                try:
                    self._finish(contents, name, job)
                except Exception as error:
                    self.control.check()
                    if isinstance(error, CannotSimulateError):
                        raise
                    failures.append((f"Job {job.job_id} gave no usable result", error))
        if failures:
            raise self._failure(*failures[0]) from failures[0][1]

    def _failure(self, what: str, cause: Exception) -> ShadowJobError:
        cure = "Run the script again to resume." if self.checkpoint else "Set checkpoint to resume."
        return ShadowJobError(
            f"{what}: {type(cause).__name__}: {str(cause).rstrip('.')}. The jobs of this run were "
            f"{self.control.job_ids}. What they measured is in this error's shadows, calibrations "
            f"and outcomes. {cure}"
        )

    @cached_property
    def _identity(self) -> str:
        return self.runner.identity() + self.salt

    def _name(self, contents: JobContents, seed: int) -> str:
        if self.checkpoint is None:
            return ""
        pieces = [
            (experiment.key, piece.rows, piece.first_shot) for experiment, piece in contents.parts
        ]
        return digest(self._identity, contents.shots, seed, pieces)

    def _start(self, contents: JobContents, name: str, seed: int) -> Submitted | None:
        """Return the job to wait for, or None if its outcomes were already on disk."""
        self.control.check()
        job = None
        if self.checkpoint is not None:
            if (saved := self.checkpoint.read(f"outcomes-{name}")) is not None:
                logger.info("Read job %s back from the checkpoint", saved["job_id"])
                self.control.job_ids.append(saved["job_id"])
                self._accept(contents, saved["job_id"], saved["outcomes"], saved["arrived"])
                self.progress.update(self.progress.done + contents.total_shots)
                return None
            if (known := self.checkpoint.read(f"job-{name}")) is not None:
                job = self._patiently(lambda: self.runner.fetch(known["job_id"]), lambda: False)
        if job is None or job.has_failed():
            job = self.runner.submit(
                Request(contents.pubs, contents.shots, seed, self.repeatable, self._tick)
            )
            logger.info("Submitted job %s with %d shots", job.job_id, contents.total_shots)
        self.control.job_ids.append(job.job_id)
        self.control.pending.append(job)
        if self.checkpoint is not None:
            settings = [
                experiment.settings.gates[piece.rows] for experiment, piece in contents.parts
            ]
            self.checkpoint.write(f"job-{name}", {"job_id": job.job_id, "settings": settings})
        return job

    def _finish(self, contents: JobContents, name: str, job: Submitted) -> None:
        self.control.check()
        before = self.progress.done
        replies = self._patiently(job.replies, job.has_failed)
        self.control.pending.remove(job)
        try:
            self.outcomes[job.job_id] = [bits_of(reply) for reply in replies]
            pieces = [bits.astype(bool) for bits in contents.split(self.outcomes[job.job_id])]
        except (ValueError, KeyError, AttributeError) as error:
            if self.checkpoint is not None:
                self.checkpoint.forget(f"job-{name}")  # fetching it again would not help
            raise ValueError(f"the reply does not match the request: {error}") from error
        self._accept(contents, job.job_id, pieces, time.time())
        if self.checkpoint is not None:
            entry = {"job_id": job.job_id, "outcomes": pieces, "arrived": self.arrived}
            self.checkpoint.write(f"outcomes-{name}", entry)
        self.progress.update(before + contents.total_shots)

    def _accept(
        self, contents: JobContents, job_id: str, pieces: list[Array], arrived: float
    ) -> None:
        contents.deliver(pieces)
        self.outcomes[job_id] = pieces
        self.arrived = arrived

    def _tick(self, shots: int) -> None:
        self.progress.update(self.progress.done + shots)
        self.control.check()

    def _patiently(self, action: Callable[[], Result], is_lost: Callable[[], bool]) -> Result:
        for pause in BACK_OFF:
            try:
                return action()
            except Exception as error:
                if isinstance(error, _LASTING) or is_lost():
                    raise
                # Only the type is logged, since the text of a network error can hold a token.
                logger.warning(
                    "Fetching failed (%s). Retrying in %g s", type(error).__name__, pause
                )
                self.control.cancelled.wait(pause)
                self.control.check()
        return action()
