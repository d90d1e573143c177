"""A one-line progress bar on standard error."""

import sys
import time

_QUIET_SECONDS = 2.0
_WIDTH = 24


class Progress:
    """Counts shots. With ``"auto"`` it shows only on long work, in a terminal or notebook."""

    def __init__(self, show: bool | str) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._enabled = watched if show == "auto" else bool(show)
        self._next = time.monotonic() + (_QUIET_SECONDS if show == "auto" else 0)
        self._shown = False
        self.total = self.done = 0

    def update(self, done: int) -> None:
        self.done = done
        if self._enabled and time.monotonic() >= self._next:
            self._next = time.monotonic() + 0.2
            self._draw("")

    def close(self) -> None:
        if self._shown:
            self._draw("\n")

    def _draw(self, end: str) -> None:
        self._shown = True
        bar = "#" * (_WIDTH * self.done // max(self.total, 1))
        text = f"\rshadows [{bar:<{_WIDTH}}] {self.done:,} of {self.total:,} shots"
        print(text, end=end, file=sys.stderr, flush=True)
