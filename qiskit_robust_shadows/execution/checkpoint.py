"""A folder from which a script resumes after a crash.

A resumed script draws the same settings again, because the folder remembers its randomness and its
clock. Every job is filed under a digest of all that it asks, so other work is never mixed in.
"""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from ..core.archive import PathLike, read_archive, write_archive
from ..core.caching import digest

logger = logging.getLogger(__name__)


class Checkpoint:
    """Named entries in a folder, each written atomically."""

    def __init__(self, folder: PathLike) -> None:
        self._folder = Path(folder)
        if self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"checkpoint must name a folder, and {str(folder)!r} is a file.")
        self._folder.mkdir(parents=True, exist_ok=True)
        self.path = str(self._folder.resolve())

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the folder. The system releases it if the process dies."""
        with (self._folder / "lock").open("a") as handle:
            try:
                _lock(handle)
            except OSError:
                raise RuntimeError(
                    f"The checkpoint {str(self._folder)!r} is in use by another run. Wait for it "
                    "to end, or use another folder."
                ) from None
            yield

    def read(self, name: str) -> dict[str, Any] | None:
        path = self._folder / f"{name}.zip"
        if not path.exists():
            return None
        try:
            return read_archive(path, "checkpoint entry", dict)
        except ValueError as error:
            logger.warning("Ignoring a checkpoint entry: %s", error)
            return None

    def write(self, name: str, content: dict[str, Any]) -> None:
        write_archive(self._folder / f"{name}.zip", "checkpoint entry", content)

    def forget(self, name: str) -> None:
        (self._folder / f"{name}.zip").unlink(missing_ok=True)


def call_name(number: int, seed: int | None, identity: str, work: object) -> str:
    """The entry of one call. What is digested is part of the file format."""
    return f"run-{digest(f'Ticket(number={number}, seed={seed})'.encode(), identity, work)}"


def _lock(handle: IO[str]) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
