"""How much noise learning a precision needs."""

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..noise.generators import Generators
from ..noise.light_cones import NoisyCircuit
from ..options import ShadowOptions, is_set

# Learning again takes at most this many times the usual shots, which quarters its error.
_MAX_EFFORT = 16
# Nine bases in two cycles, at each depth.
_USUAL_CIRCUITS = 18
# Noise is learned again if it takes the first share of the variance, until it takes the second.
_CROWDING_SHARE, _WANTED_SHARE = 0.4, 0.2


def max_effort(options: ShadowOptions) -> float:
    """How many times its usual shots a layer may get when it is learned again."""
    if not is_set(options.max_shots):
        return _MAX_EFFORT
    usual = _USUAL_CIRCUITS * len(options.pec_depths) * options.pec_twirls * options.pec_shots
    return min(options.max_shots / usual, _MAX_EFFORT)


def relearning_effort(share: float, effort: float, most: float) -> float:
    """The effort with which to learn again, or 0 unless it is needed and would at least double."""
    worthwhile = share > _CROWDING_SHARE and 2 * effort < most
    return min(effort * share / _WANTED_SHARE, most) if worthwhile else 0


def learning_share(importance: sparse.csr_array, terms: Array, noisy: NoisyCircuit) -> float:
    """A guess, before any data, at the share of the squared precision that the rates take up.

    Each term is taken to be half its largest size, and to move with the sum of its cone's rates.
    """
    reach = importance.sqrt() @ (noisy.cones(terms) != 0).astype(np.float32)
    shifts: dict[Generators, Array] = {}
    for noise, span in zip(noisy.noise, noisy.spans, strict=True):
        shifts[noise] = shifts.get(noise, 0) + 0.5 * reach[:, span] @ noise.spread
    return float(np.max(sum((shift**2).sum(axis=1) for shift in shifts.values())))
