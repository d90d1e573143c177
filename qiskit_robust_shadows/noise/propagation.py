"""Moves sums of Paulis through gates and noise, dropping only as much as is allowed."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, batches
from ..core.cliffords import ANTICOMMUTE
from ..core.entanglers import entangler
from .generators import Generators
from .layers import Layer

# Entries of a transfer matrix below this are rounding errors.
_ZERO = 1e-12
_BATCH_NUMBERS = 2**20


@cache
def _hash_table(width: int) -> Array:
    """Random words whose XOR names a Pauli. Two of 10⁶ share a name once in 10⁷ times."""
    return np.random.default_rng(0).integers(2**64, size=(width, 4), dtype=np.uint64)


class Step(NamedTuple):
    """How a gate mixed some terms: the others come first in its result, then those it made."""

    others: Array
    touched: Array
    sources: Array
    made: Array
    transfer: Array

    def pull_back(self, values: Array) -> Array:
        """From the value of each term after the gate, that of each term before it."""
        table = np.zeros(self.sources.max(initial=0) // 3 * 3 + 3)
        table[self.made] = values[len(self.others) :]
        before = np.empty(len(self.others) + len(self.touched))
        before[self.others] = values[: len(self.others)]
        before[self.touched] = (table.reshape(-1, 3) @ self.transfer).ravel()[self.sources]
        return before


@dataclass
class Terms:
    """Several sums of Paulis, as one row of letters, one weight and one owner for each term."""

    letters: Array
    weights: Array
    owners: Array

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Array) -> "Terms":
        return Terms(self.letters.take(rows, axis=0), self.weights[rows], self.owners[rows])

    def keys(self) -> Array:
        table = _hash_table(self.letters.shape[1] + 1)
        keys = self.owners.astype(np.uint64) * (table[-1, 0] | np.uint64(1))
        for wire in np.flatnonzero(self.letters.any(axis=0)):
            keys ^= (table[wire] ^ table[wire, 0]).take(self.letters[:, wire])
        return keys

    def plus(self, other: "Terms") -> "Terms":
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        both = Terms(*map(np.concatenate, parts))
        _, first, which = np.unique(both.keys(), return_index=True, return_inverse=True)
        total = both[first]
        total.weights = np.bincount(which, both.weights, len(first))
        return total

    def through_layer(self, layer: Layer) -> tuple["Terms", Array]:
        """The images and their signs, in either direction: the gates are their own inverses."""
        letters, signs = self.letters.copy(), np.ones(len(self))
        for name in {name for name, _ in layer}:
            first, second = np.array([pair for own, pair in layer if own == name]).T
            gate, pairs = entangler(name), 4 * letters[:, first] + letters[:, second]
            letters[:, first], letters[:, second] = (gate.image[..., i].take(pairs) for i in (0, 1))
            negated = (gate.transfer.sum(axis=(0, 1)) < 0).take(pairs)
            signs[np.logical_xor.reduce(negated, axis=1)] *= -1
        return Terms(letters, self.weights * signs, self.owners), signs


def is_clifford(transfers: Array) -> Array:
    """Which of some one-qubit transfer matrices only permute the letters."""
    return (abs(transfers) > _ZERO).sum(axis=(-2, -1)) == 4


class Truncation:
    """Drops the smallest terms of each sum, within an allowance for the sum of their squares.

    Attributes:
        dropped: For each sum, the squares dropped so far, each times its cost.
    """

    def __init__(self, allowances: Array, num_steps: int) -> None:
        self._allowances, self._steps_left = allowances, num_steps
        self.dropped = np.zeros(len(allowances))

    def keep(self, weights: Array, owners: Array, cost: float = 1.0) -> Array:
        """Spend one step's share, and return the terms that stay."""
        share = (self._allowances - self.dropped) / max(self._steps_left, 1)
        self._steps_left -= 1
        squares = cost * weights**2
        small = np.flatnonzero(squares <= share[owners])
        small = small[np.lexsort((squares[small], owners[small]))]
        owner = owners[small]
        # In units of each sum's own share, so that sums of any size can be added up in one go.
        totals = np.cumsum(squares[small] / np.maximum(share, 1e-300)[owner])
        earlier = np.append(0, totals)[np.searchsorted(owner, owner)]
        gone = small[totals - earlier <= 1]
        self.dropped += np.bincount(owners[gone], squares[gone], len(share))
        kept = np.ones(len(weights), bool)
        kept[gone] = False
        return np.flatnonzero(kept)


class TooManyTermsError(ValueError):
    """Propagation would pass its limit of time or memory."""


@dataclass
class Work:
    """What is left of the limits on the terms held at once, and on those handled in all."""

    most_held: int
    left: float

    def spend(self, terms: int) -> None:
        self.left -= terms
        if self.left < 0 or terms > self.most_held:
            raise TooManyTermsError(
                "Absorbing the noise of this circuit would take too much time or memory, since its "
                'observables spread over too many Paulis. Set pec_method="sample", or ask for '
                "less precision."
            )


def through_singles(
    terms: Terms, transfers: Array, truncation: Truncation, work: Work, cost: float = 1.0
) -> tuple[Terms, Array, list[Step]]:
    """Apply a (wires, 4, 4) layer. Returns the signs of its Cliffords, and its other steps."""
    simple = is_clifford(transfers)
    permuting = np.where(simple[:, None, None], transfers, np.eye(4))
    cells = terms.letters + np.arange(0, 4 * len(transfers), 4, dtype=np.int16)
    signs = 1 - 2.0 * np.logical_xor.reduce((permuting.sum(axis=1) < 0).take(cells), axis=1)
    images = abs(permuting).argmax(axis=1).astype(np.uint8)
    terms, steps = Terms(images.take(cells), terms.weights * signs, terms.owners), []
    keys = terms.keys() if not simple.all() else np.zeros(0)
    for wire in np.flatnonzero(~simple):
        table = _hash_table(len(transfers) + 1)[wire]
        table, letters = table ^ table[0], terms.letters[:, wire]
        touched, others = np.flatnonzero(letters), np.flatnonzero(letters == 0)
        rests = keys[touched] ^ table[letters[touched]]
        rests, first, group = np.unique(rests, return_index=True, return_inverse=True)
        sources, transfer = 3 * group + letters[touched] - 1, transfers[wire, 1:, 1:]
        mixed = np.zeros(3 * len(rests))
        mixed[sources] = terms.weights[touched]
        mixed = (mixed.reshape(-1, 3) @ (transfer * (abs(transfer) > _ZERO)).T).ravel()
        made = np.flatnonzero(mixed)
        made = made[truncation.keep(mixed[made], terms.owners[touched[first[made // 3]]], cost)]
        terms = terms[np.concatenate([others, touched[first[made // 3]]])]
        terms.letters[len(others) :, wire] = made % 3 + 1
        terms.weights[len(others) :] = mixed[made]
        keys = np.concatenate([keys[others], rests[made // 3] ^ table[made % 3 + 1]])
        steps.append(
            Step(others.astype(np.int32), touched.astype(np.int32), sources, made, transfer)
        )
        work.spend(len(terms))
    work.spend(len(terms))
    return terms, signs, steps


class NoiseTable:
    """A layer's generators, arranged to say quickly which anticommute with each of many Paulis."""

    def __init__(self, noise: Generators) -> None:
        order = np.argsort(noise.letters == 0, axis=1, kind="stable")
        qubits, letters = (np.take_along_axis(a, order, 1) for a in (noise.qubits, noise.letters))
        self._noise, weights = noise, np.count_nonzero(letters, axis=1)
        self._heavy, self._light = (
            np.flatnonzero(weights > 2).tolist(),
            np.flatnonzero(weights <= 2),
        )
        qubits, letters = (
            np.pad(a[self._light], ((0, 0), (0, 1)))[:, :2] for a in (qubits, letters)
        )
        qubits[:, 1] = np.where(letters[:, 1], qubits[:, 1], qubits[:, 0])
        self._pairs, self._pair_of = np.unique(qubits, axis=0, return_inverse=True)
        first, second = ANTICOMMUTE[letters.T]
        self._flips = (first[:, :, None] ^ second[:, None, :]).reshape(-1, 16)
        self._logs = np.zeros((len(self._pairs), 16))
        np.add.at(self._logs, self._pair_of, 2 * noise.rates[self._light, None] * self._flips)

    def _cells(self, letters: Array) -> Array:
        near = np.flatnonzero(np.count_nonzero(letters, axis=0)[self._pairs].any(axis=1))
        first, second = self._pairs[near].T
        return 4 * letters[:, first] + letters[:, second] + 16 * near

    def _heavy_flips(self, letters: Array, generator: int) -> Array:
        own = ANTICOMMUTE[letters[:, self._noise.qubits[generator]], self._noise.letters[generator]]
        return np.logical_xor.reduce(own, axis=1)

    def log_damping(self, letters: Array) -> Array:
        """Minus the logarithm of each Pauli's fidelity."""
        logs = np.empty(len(letters))
        for rows in batches(len(letters), _BATCH_NUMBERS // (len(self._pairs) + 1)):
            logs[rows] = self._logs.take(self._cells(letters[rows])).sum(axis=1)
        for generator in self._heavy:
            logs += 2 * self._noise.rates[generator] * self._heavy_flips(letters, generator)
        return logs

    def slopes(self, terms: Terms, values: Array, count: int) -> Array:
        """As (sums, generators), twice the total of the values of the terms that each flips."""
        size = self._logs.size
        totals = np.zeros(count * size)
        for rows in batches(len(terms), _BATCH_NUMBERS // (len(self._pairs) + 1)):
            cells = self._cells(terms.letters[rows]) + size * terms.owners[rows, None]
            totals += np.bincount(
                cells.ravel(), np.repeat(values[rows], cells.shape[1]), len(totals)
            )
        slopes = np.empty((count, len(self._noise)))
        by_pair = totals.reshape(count, len(self._pairs), 16)[:, self._pair_of]
        slopes[:, self._light] = np.einsum("ogc,gc->og", by_pair, self._flips)
        for generator in self._heavy:
            flipped = values * self._heavy_flips(terms.letters, generator)
            slopes[:, generator] = np.bincount(terms.owners, flipped, count)
        return 2 * slopes
