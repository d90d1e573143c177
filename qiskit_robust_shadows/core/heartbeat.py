"""Lets long classical work show its progress and be cancelled, without knowing who watches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("heartbeat", default=None)


def beat(activity: str) -> None:
    """Say what is being done. It raises if the run has been cancelled."""
    if (listener := _listener.get()) is not None:
        listener(activity)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
