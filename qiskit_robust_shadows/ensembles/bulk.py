"""A design for sums of so many terms that each basis cannot be chosen with all of them in view."""

import numpy as np

from ..core.arrays import Array, unique_rows
from ..core.heartbeat import beat
from .design import Design
from .pool import SharedDesign, hit_matrix

# These many terms, the heaviest, get a greedy design. They hold most of a molecule's variance.
_HEAVY = 1500
# A term tries to join at most twice this many bases, which keeps the time linear in the terms.
_OPEN = 2**13
# The shares are within a percent of their best after this many updates.
_UPDATES = 25
_TERMS_PER_BEAT = 2000


def bulk_design(terms: Array, weights: Array) -> SharedDesign:
    """Minimises ``sum(weights / hits)``."""
    order = np.argsort(-weights, kind="stable")
    heavy = order[:_HEAVY]
    pool = _first_fit(Design(terms[heavy], weights[heavy]).pool, terms[order[_HEAVY:]])
    # A qubit that is still free gets the letter that serves the most weight.
    usual = np.argmax([weights @ (terms == letter) for letter in (1, 2, 3)], axis=0) + 1
    pool, _ = unique_rows(np.where(pool == 0, usual.astype(np.uint8), pool))
    hits, shares = hit_matrix(pool, terms).astype(float), np.full(len(pool), 1 / len(pool))
    for _ in range(_UPDATES):
        beat("sharing out the settings")
        shares *= (hits @ (weights / np.maximum(shares @ hits, 1e-100) ** 2)) ** 0.5
        shares /= shares.sum()
    return SharedDesign(pool, hits, shares, in_pairs=False)


def _first_fit(start: Array, terms: Array) -> Array:
    """Put each term into the first basis that it fits, or into a new one."""
    width, closed = terms.shape[1], 0
    bases = [bytearray(basis.tobytes()) for basis in start]
    # Bit i of clashes[4 * qubit + letter] is set if open basis i has another letter there.
    clashes = [
        int.from_bytes(np.packbits((own != 0) & (own != letter), bitorder="little"), "little")
        for own in start.T
        for letter in range(4)
    ]
    for first in range(0, len(terms), _TERMS_PER_BEAT):
        beat(f"choosing settings, {first:,} of {len(terms):,} terms")
        while len(bases) - closed > 2 * _OPEN:
            clashes, closed = [mask >> _OPEN for mask in clashes], closed + _OPEN
        block = terms[first : first + _TERMS_PER_BEAT]
        codes = (4 * np.arange(width) + block)[block != 0].tolist()
        ends = np.cumsum(np.count_nonzero(block, axis=1)).tolist()
        for begin, end in zip([0, *ends], ends, strict=False):
            taken, own = 0, codes[begin:end]
            for code in own:
                taken |= clashes[code]
            bit = ~taken & (taken + 1)
            if (index := closed + bit.bit_length() - 1) == len(bases):
                bases.append(bytearray(width))
            for code in own:
                qubit, letter = divmod(code, 4)
                if not bases[index][qubit]:
                    bases[index][qubit] = letter
                    clashes[4 * qubit + letter % 3 + 1] |= bit
                    clashes[4 * qubit + (letter + 1) % 3 + 1] |= bit
    return np.frombuffer(b"".join(bases), np.uint8).reshape(-1, width)
