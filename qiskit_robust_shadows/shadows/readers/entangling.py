"""Moves Paulis through entangling Clifford settings, 64 settings to a machine word."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core import cliffords
from ...core.arrays import Array, batches, pack_words, set_bits, transposed
from ...core.cliffords import X, Y, Z
from ...ensembles.settings import Settings
from .local import mean_parities, shot_words
from .tally import BitTally, Reader, SparseTally, read_bits

# For each Clifford: the x and z bits of the images of X and Z, and three bits that give the sign.
_ACTION = np.array(
    [
        cliffords.IMAGE[:, X] & 1,
        cliffords.IMAGE[:, Z] & 1,
        cliffords.IMAGE[:, X] >> 1,
        cliffords.IMAGE[:, Z] >> 1,
        cliffords.NEGATED[:, X],
        cliffords.NEGATED[:, Z],
        cliffords.NEGATED[:, X] ^ cliffords.NEGATED[:, Y] ^ cliffords.NEGATED[:, Z],
    ],
    np.uint8,
)


@dataclass
class Images:
    """Signed Paulis as (terms, words) bit planes. Columns that none of them reach are absent."""

    x: dict[int, Array]
    z: dict[int, Array]
    negated: Array


class CliffordCircuits:
    """The circuits of many Clifford settings."""

    def __init__(self, settings: Settings, *, inverse: bool = False) -> None:
        self._scheme, self._inverse = settings.scheme, inverse
        gates = transposed(settings.gates)
        self._gates = cliffords.INVERSE[gates] if inverse else gates
        self._actions: dict[int, Array] = {}
        self.everyone = pack_words(np.ones(len(settings), bool))
        self._active = None if settings.active is None else pack_words(transposed(settings.active))

    def conjugate(self, terms: Array) -> Images:
        """Return ``U P U†`` for every term and setting, or ``U† P U`` if inverted."""
        columns = np.flatnonzero(terms.any(axis=0)).tolist()
        x = {column: (terms[:, column, None] & 1) * self.everyone for column in columns}
        z = {column: (terms[:, column, None] >> 1) * self.everyone for column in columns}
        images = Images(x, z, np.zeros((len(terms), len(self.everyone)), self.everyone.dtype))
        slots = list(enumerate(self._scheme.slots))
        if not self._inverse:
            self._first_layer(images)
        for slot, pair in reversed(slots) if self._inverse else slots:
            if pair[0] not in x and pair[1] not in x:
                continue
            for column in pair:
                if column not in x:
                    x[column], z[column] = np.zeros((2, *images.negated.shape), self.everyone.dtype)
            if not self._inverse:
                self._cz(images, slot)
            for column, position in zip(pair, self._scheme.positions(slot), strict=True):
                self._gate(images, column, position)
            if self._inverse:
                self._cz(images, slot)
        if self._inverse:
            self._first_layer(images)
        return images

    def _first_layer(self, images: Images) -> None:
        for column in images.x:
            self._gate(images, column, column)

    def _gate(self, images: Images, column: int, position: int) -> None:
        if position not in self._actions:
            self._actions[position] = pack_words(_ACTION.take(self._gates[position], axis=1))
        xx, zx, xz, zz, sign_x, sign_z, sign_both = self._actions[position]
        x, z = images.x[column], images.z[column]
        images.negated ^= (x & (sign_x ^ (z & sign_both))) ^ (z & sign_z)
        images.x[column], images.z[column] = (x & xx) ^ (z & zx), (x & xz) ^ (z & zz)

    def _cz(self, images: Images, slot: int) -> None:
        a, b = self._scheme.slots[slot]
        from_a, from_b = images.x[a], images.x[b]
        if self._active is not None:
            from_a, from_b = from_a & self._active[slot], from_b & self._active[slot]
        images.negated ^= from_a & from_b & (images.z[a] ^ images.z[b])
        images.z[a] ^= from_b
        images.z[b] ^= from_a


class EntanglingCliffordReader(Reader):
    """A setting hits a term when the term's image has no X or Y."""

    def __init__(self, settings: Settings, bits: Array) -> None:
        self._circuits = CliffordCircuits(settings)
        self._shots = bits.shape[1]
        self._outcomes = (
            pack_words(transposed(bits[:, 0])) if self._shots == 1 else shot_words(bits)
        )

    def tallies(self, terms: Array) -> Iterator[tuple[Array, SparseTally | BitTally]]:
        # Terms that lie close together share a light cone, and so a batch.
        order = np.argsort((terms != 0).argmax(axis=1), kind="stable")
        for rows in batches(len(terms), 6144 // len(self._circuits.everyone)):
            images = self._circuits.conjugate(terms[order[rows]])
            hit = self._circuits.everyone & ~np.bitwise_or.reduce(list(images.x.values()))
            if self._shots == 1:
                odd = images.negated
                for column, z in images.z.items():
                    odd ^= z & self._outcomes[column]
                yield order[rows], BitTally(hit, odd & hit)
            else:
                yield order[rows], self._many_shots(hit, images)

    def _many_shots(self, hit: Array, images: Images) -> SparseTally:
        term, setting = set_bits(hit)
        odd = np.zeros((len(term), self._outcomes.shape[2]), self._outcomes.dtype)
        for column, z in images.z.items():
            odd ^= read_bits(z, term, setting)[:, None] * self._outcomes[column, setting]
        signs = 1 - 2.0 * read_bits(images.negated, term, setting)
        y = signs * mean_parities(odd, self._shots)
        return SparseTally(len(hit), term, setting, y, np.ones(len(y)))
