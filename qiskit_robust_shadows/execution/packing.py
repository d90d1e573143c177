"""Cuts experiments into few jobs of equal shots and bounded size."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..circuits.experiment import Experiment, Pub, Size
from ..core.arrays import Array

#: Numbers sent in one job. At eight bytes each, this keeps a request near 30 MB.
MAX_PAYLOAD = 4_000_000


class Piece(NamedTuple):
    """Some rows of one experiment, from one of their shots on."""

    experiment: int
    rows: slice
    first_shot: int

    @property
    def num_rows(self) -> int:
        return self.rows.stop - self.rows.start


@dataclass
class Packed:
    """The pieces of one job."""

    shots: int
    pieces: list[Piece] = field(default_factory=list)
    rows: int = 0
    payload: int = 0


def pack(sizes: Sequence[Size], max_job_shots: int, max_row_shots: int) -> list[Packed]:
    """Fill jobs in the order given, so that neighbouring experiments travel together."""
    jobs: list[Packed] = []
    unfilled: dict[int, Packed] = {}
    for index, size in enumerate(sizes):
        parts = -(-size.shots // min(max_job_shots, max_row_shots))
        for part in range(parts):
            first = size.shots * part // parts
            shots, start = size.shots * (part + 1) // parts - first, 0
            while start < size.rows:
                if shots not in unfilled:
                    jobs.append(unfilled.setdefault(shots, Packed(shots)))
                job = unfilled[shots]
                by_payload = max((MAX_PAYLOAD - job.payload) // size.payload, job.rows == 0)
                count = min(size.rows - start, max_job_shots // shots - job.rows, by_payload)
                if count == 0:
                    del unfilled[shots]
                    continue
                job.pieces.append(Piece(index, slice(start, start + count), first))
                job.rows += count
                job.payload += count * size.payload
                start += count
    return jobs


class JobContents:
    """One job's pubs, and the way back from their results to the experiments."""

    def __init__(self, packed: Packed, experiments: Sequence[Experiment]) -> None:
        self.shots, self.total_shots = packed.shots, packed.shots * packed.rows
        self.parts = [(experiments[piece.experiment], piece) for piece in packed.pieces]
        # Neighbours that differ only in their parameters share a pub.
        self._groups = [
            list(group)
            for _, group in groupby(
                self.parts, lambda part: (id(part[0].preparation.circuit), id(part[0].measurement))
            )
        ]

    def pubs(self) -> list[Pub]:
        pubs: list[Pub] = []
        for group in self._groups:
            values = np.concatenate([experiment.values(piece.rows) for experiment, piece in group])
            first = group[0][0]
            if first.is_one_template:
                layers, rows = [first.measurement.layer], [values]
            else:
                layers, rows = [c for e, piece in group for c in e.layers(piece.rows)], list(values)
            pubs += map(partial(Pub, first.preparation, first.measurement), layers, rows)
        return pubs

    def split(self, replies: Sequence[Array]) -> list[Array]:
        """Check the bits of each pub against what was sent, and return those of each piece."""
        expected = []
        for group in self._groups:
            experiment, rows = group[0][0], sum(piece.num_rows for _, piece in group)
            row_shape = (self.shots, experiment.bits.shape[2])
            expected.append(
                [(rows, *row_shape)] if experiment.is_one_template else [row_shape] * rows
            )
        shapes = [shape for group in expected for shape in group]
        if len(replies) != len(shapes):
            raise ValueError(f"{len(shapes)} pubs were sent, but {len(replies)} results came back")
        for reply, shape in zip(replies, shapes, strict=True):
            if reply.shape != shape:
                raise ValueError(f"outcomes of shape {reply.shape} came back for shape {shape}")
        pieces, remaining = [], iter(replies)
        for group, group_shapes in zip(self._groups, expected, strict=True):
            bits = np.concatenate([next(remaining).reshape(-1, *s[-2:]) for s in group_shapes])
            pieces += np.split(bits, np.cumsum([piece.num_rows for _, piece in group])[:-1])
        return pieces

    def deliver(self, pieces: Sequence[Array]) -> None:
        for (experiment, piece), bits in zip(self.parts, pieces, strict=True):
            experiment.bits[piece.rows, piece.first_shot : piece.first_shot + self.shots] = bits
            experiment.received[piece.rows] += self.shots
