"""A one-line progress bar on standard error."""

import sys
import time

_QUIET_SECONDS, _REDRAW_SECONDS = 2.0, 0.2
_WIDTH, _ACTIVITY_WIDTH = 24, 44


class Progress:
    """Counts shots. With ``"auto"`` it shows only on long work, in a terminal or notebook.

    How many rounds will follow is not known, so each fills a share of what is left of the bar.
    """

    def __init__(self, show: bool | str) -> None:
        watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self._enabled = watched if show == "auto" else bool(show)
        self._next = time.monotonic() + (_QUIET_SECONDS if show == "auto" else 0)
        self._shown = False
        self.done, self._filled, self._of = 0, 0.0, ""
        self._first_shot, self._start, self._step = 0, 0.0, 0.0

    def add_round(self, shots: int, share: float) -> None:
        self._first_shot, self._start = self.done, self._filled
        self._of = f" of {self.done + shots:,}" if share == 1 and not self._step else ""
        self._step = share * (1 - self._filled) / max(shots, 1)

    def update(self, done: int) -> None:
        self.done = max(done, self.done)
        self._filled = min(self._start + self._step * (self.done - self._first_shot), 1)
        self.show("")

    def show(self, activity: str) -> None:
        if self._enabled and time.monotonic() >= self._next:
            self._next = time.monotonic() + _REDRAW_SECONDS
            self._draw(activity, "")

    def complete(self) -> None:
        self._filled = 1.0

    def close(self) -> None:
        if self._shown:
            self._draw("", "\n")

    def _draw(self, activity: str, end: str) -> None:
        self._shown = True
        bar = "#" * int(_WIDTH * self._filled)
        text = f"\rshadows [{bar:<{_WIDTH}}] {self._filled:4.0%} {self.done:,}{self._of} shots"
        print(f"{text} {activity:<{_ACTIVITY_WIDTH}}", end=end, file=sys.stderr, flush=True)
