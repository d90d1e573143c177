"""The job that ``run`` returns, and the order in which one primitive's jobs take their turns."""

import contextvars
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Generic, TypeVar

from qiskit.primitives import BasePrimitiveJob
from qiskit.providers import JobStatus

from ..core.messages import holding_warnings, warn
from ..execution.executor import Control

Result = TypeVar("Result")


class Turns:
    """Lets one job at a time use a primitive's calibrations and caches, in the order submitted."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.latest: threading.Event | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Turns, ()  # a copy of the primitive has no jobs


class ShadowJob(BasePrimitiveJob, Generic[Result]):
    """Works on a thread of its own, over one or more jobs of the backend.

    Args:
        work: Produces the result.
        turns: Shared by all jobs of the primitive.
        overlap: Whether later jobs may start while this one waits for the backend.
    """

    def __init__(self, work: Callable[[Control], Result], turns: Turns, *, overlap: bool) -> None:
        super().__init__(str(uuid.uuid4()))
        self._turns, self._overlap = turns, overlap
        self._control = Control(waiting=self._waiting)
        self._status = JobStatus.QUEUED
        self._submitted, self._finished = threading.Event(), threading.Event()
        self._result: Result | None = None
        self._error: BaseException | None = None
        self._warnings: list[str] = []
        earlier, turns.latest = turns.latest, self._submitted if overlap else self._finished
        # Runtime keeps the open session in a context variable, which a new thread would not see.
        context = contextvars.copy_context()
        threading.Thread(
            target=context.run, args=(self._run, work, earlier), name="shadows"
        ).start()

    def _run(self, work: Callable[[Control], Result], earlier: threading.Event | None) -> None:
        if earlier is not None:
            earlier.wait()
        with self._turns.lock, holding_warnings() as self._warnings:
            try:
                self._status = JobStatus.RUNNING
                self._control.check()
                self._result = work(self._control)
            except BaseException as error:
                self._error = error
        self._status = JobStatus.DONE if self._error is None else JobStatus.ERROR
        self._finished.set()
        self._submitted.set()

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        self._submitted.set()
        if not self._overlap:
            yield
            return
        self._turns.lock.release()
        try:
            yield
        finally:
            self._turns.lock.acquire()

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the result. The run's warnings are issued here, in the caller's thread."""
        if not self.cancelled() and not self._finished.wait(timeout):
            raise TimeoutError(f"The job is still running after {timeout} s. Call result again.")
        if self.cancelled():
            raise CancelledError("The job was cancelled.")
        while self._warnings:
            warn(self._warnings.pop(0))
        if self._error is not None:
            raise self._error
        assert self._result is not None
        return self._result

    def job_ids(self) -> list[str]:
        """The ids of the backend's jobs so far."""
        return list(self._control.job_ids)

    def status(self) -> JobStatus:
        """Queued, running, done, cancelled or error."""
        return JobStatus.CANCELLED if self._control.cancelled.is_set() else self._status

    def done(self) -> bool:
        """Whether the result is ready."""
        return self.status() == JobStatus.DONE

    def running(self) -> bool:
        """Whether it is being worked on, or waits for the backend."""
        return self.status() == JobStatus.RUNNING

    def cancelled(self) -> bool:
        """Whether it was cancelled."""
        return self.status() == JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Whether it is done, cancelled or has failed."""
        return self.status() not in (JobStatus.QUEUED, JobStatus.RUNNING)

    def cancel(self) -> bool:
        """Cancel the backend's jobs and submit no more. Returns False if it had already ended."""
        if self.in_final_state():
            return False
        self._control.cancel()
        return True
