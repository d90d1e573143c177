"""Each setting's mean snapshot ρ_i on a few columns, and its square, by their Pauli values."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.arrays import Array, as_integers, batches
from ...core.cliffords import Y, Z
from ...core.pauli_basis import (
    from_pauli_coefficients,
    parity_means,
    pauli_traces,
    support_indices,
    walsh_transform,
)
from ..record import Record

# The numbers handled at once.
_NUMBERS = 2**19


class Snapshots(NamedTuple):
    """(settings, Paulis) values of ρ_i and of ρ_i², and the trace of each ρ_i³."""

    first: Array | sparse.csr_array
    second: Array | sparse.csr_array
    cubes: Array


def is_diagonal(record: Record) -> bool:
    """Whether a snapshot is diagonal in its setting's basis, whatever corrects each support."""
    return record.settings.scheme.is_local and record.insertions is None


def snapshots(
    record: Record, columns: Sequence[int], terms: Array, scales: Array, transposed: Sequence[int]
) -> Iterator[Snapshots]:
    """Yield them for a few settings at a time.

    Args:
        record: The data.
        columns: The columns to keep.
        terms: All Paulis on them but the identity.
        scales: For each support on them, the factor that undoes the measurement and its noise.
        transposed: The columns to transpose, which negates their Y.
    """
    size, diagonal = len(columns), is_diagonal(record)
    each = 2**size if diagonal and record.settings.is_clifford else 4**size
    for rows in batches(len(record), _NUMBERS // max(each, record.shots_per_setting)):
        if diagonal:
            yield _diagonal(record[rows], columns, scales, transposed)
        else:
            signs = (-1.0) ** (terms[:, list(transposed)] == Y).sum(axis=1)
            yield _dense(record[rows], terms, scales[support_indices(size)[1:]] * signs)


def _diagonal(
    record: Record, columns: Sequence[int], scales: Array, transposed: Sequence[int]
) -> Snapshots:
    count, size = len(record), len(columns)
    first = parity_means(as_integers(record.bits[:, :, list(columns)]), size) * scales
    eigenvalues = walsh_transform(first) / 2**size
    second, cubes = walsh_transform(eigenvalues**2), (eigenvalues**3).sum(axis=1)
    factors, indices = np.ones((count, 1)), np.zeros((count, 1), np.int32)
    for place, column in enumerate(columns):
        axes = record.settings.transfer_matrices(column)[:, Z].astype(float)
        axes[:, Y] *= -1 if column in transposed else 1
        if record.settings.is_clifford:
            letters = abs(axes).argmax(axis=1)[:, None]
            factors = np.hstack([factors, factors * np.take_along_axis(axes, letters, 1)])
            indices = np.hstack([indices, indices + (letters << 2 * place)])
        else:
            axes[:, 0] = 1
            factors = (axes[:, :, None] * factors[:, None]).reshape(count, -1)
    if not record.settings.is_clifford:
        supports = support_indices(size)
        return Snapshots(factors * first[:, supports], factors * second[:, supports], cubes)
    layout = indices.ravel(), np.arange(count + 1) * 2**size
    one, two = (
        sparse.csr_array(((factors * own).ravel(), *layout), (count, 4**size))
        for own in (first, second)
    )
    return Snapshots(one, two, cubes)


def _dense(record: Record, terms: Array, scales: Array) -> Snapshots:
    first = np.zeros((len(record), 1 + len(terms)))
    first[:, 0] = 1
    for indices, tally in record.reader.tallies(terms):
        seen = tally.sparse()
        term = indices[seen.term]
        first[seen.setting, 1 + term] = seen.y * scales[term]
    dimension = round(first.shape[1] ** 0.5)
    matrices = from_pauli_coefficients(first / dimension)
    second = pauli_traces(matrices @ matrices).real
    return Snapshots(first, second, (first * second).sum(axis=1) / dimension)
