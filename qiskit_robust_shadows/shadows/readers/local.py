"""Readers for settings without entangling gates."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...core.arrays import Array, count_bits, pack_words, transposed, unique_rows
from ...core.cliffords import X, Y, Z
from ...ensembles.settings import Settings
from .tally import BitTally, Reader, SparseTally, by_weight, set_bits

# Words handled at once: few enough to stay in the processor's cache.
CHUNK_WORDS = 32768


def shot_words(bits: Array) -> Array:
    """Pack (settings, shots, columns) bits into (columns, settings, words)."""
    return pack_words(np.ascontiguousarray(bits.transpose(2, 0, 1)))


def mean_parities(words: Array, shots: int) -> Array:
    return 1 - count_bits(words) * (2 / shots)


class LocalCliffordReader(Reader):
    """Keeps one bit plane for each column and letter, so a term costs a few ANDs and XORs."""

    def __init__(self, settings: Settings, bits: Array) -> None:
        self._shots = bits.shape[1]
        along_y, along_z, flips = (
            _plane(settings.gates, mask) for mask in (np.uint8(8), np.uint8(16), np.uint8(4))
        )
        self._hit = np.zeros((len(along_y), 4, along_y.shape[1]), along_y.dtype)
        self._hit[:, Y], self._hit[:, Z] = along_y, along_z
        self._hit[:, X] = pack_words(np.ones(len(settings), bool)) & ~(along_y | along_z)
        if self._shots == 1:
            self._outcomes = _plane(bits[:, 0], np.uint8(1)) ^ flips
        else:
            self._outcomes = shot_words(bits ^ (settings.gates[:, None] >> 2 & 1))

    def tallies(self, terms: Array) -> Iterator[tuple[Array, SparseTally | BitTally]]:
        words = self._hit.shape[2]
        if self._shots > 1:
            words *= 4 * self._outcomes.shape[2]
        for indices, columns, letters in by_weight(terms, CHUNK_WORDS // words):
            hit = self._hit[columns[:, 0], letters[:, 0]]
            for column, letter in zip(columns.T[1:], letters.T[1:], strict=True):
                hit &= self._hit[column, letter]
            yield (
                indices,
                self._one_shot(hit, columns) if self._shots == 1 else self._many(hit, columns),
            )

    def _one_shot(self, hit: Array, columns: Array) -> BitTally:
        odd = self._outcomes[columns[:, 0]]
        for column in columns.T[1:]:
            odd ^= self._outcomes[column]
        odd &= hit
        return BitTally(hit, odd)

    def _many(self, hit: Array, columns: Array) -> SparseTally:
        term, setting = set_bits(hit)
        _, count, words = self._outcomes.shape
        flat = self._outcomes.reshape(-1, words)
        odd = np.zeros((len(term), words), flat.dtype)
        for start in columns.T * count:
            odd ^= flat.take(start[term] + setting, axis=0)
        y = mean_parities(odd, self._shots)
        return SparseTally(len(hit), term, setting, y, np.ones(len(y)))


def _plane(values: Array, mask: np.uint8) -> Array:
    """Pack one bit of (settings, columns) bytes into (columns, words)."""
    count, width = values.shape
    padded = np.zeros((-(-count // 8) * 8, width), np.uint8)
    np.not_equal(values & mask, 0, out=padded[:count].view(bool))
    # Packing before transposing leaves an eighth of the bytes to move.
    packed = np.einsum("sbc,b->sc", padded.reshape(-1, 8, width), 1 << np.arange(8, dtype=np.uint8))
    words = pack_words(np.zeros(count, bool))
    planes = np.zeros((width, words.nbytes), np.uint8)
    planes[:, : len(packed)] = transposed(packed)
    return planes.view(words.dtype)


class LocalUnitaryReader(Reader):
    """Any one-qubit gates: a setting sees each letter by its overlap with the measured axis."""

    def __init__(self, settings: Settings, bits: Array) -> None:
        self._settings, self._shots = settings, bits.shape[1]
        self._outcomes = shot_words(bits)

    @cached_property
    def _directions(self) -> Array:
        columns = range(self._settings.scheme.num_qubits)
        return np.array([self._settings.transfer_matrices(column)[:, Z].T for column in columns])

    def tallies(self, terms: Array) -> Iterator[tuple[Array, SparseTally]]:
        count = len(self._settings)
        for indices, columns, letters in by_weight(terms, 2**20 // self._outcomes[0].size):
            overlap = self._directions[columns, letters].prod(axis=1)
            supports, which = unique_rows(columns)
            odd = np.bitwise_xor.reduce(self._outcomes[supports], axis=1)
            y = overlap * mean_parities(odd, self._shots)[which]
            # Rounding must not turn a setting along another axis into a hit.
            term, setting = np.divmod(np.flatnonzero(abs(overlap) > 1e-13), count)
            seen = (term, setting)
            yield indices, SparseTally(len(indices), *seen, y[seen], overlap[seen] ** 2)
