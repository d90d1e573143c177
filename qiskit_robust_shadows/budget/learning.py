"""Which learning circuits to run, and how often, so that their error is small where it counts."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from ..core.arrays import Array
from ..noise.fitting import WEAK_PRIOR, Circuit, Equations, solver
from ..noise.sequences import LayerModel
from ..options import USUAL_SETTING_COST

# K in learning. Twirls of coherent noise and of asymmetric readout differ, so many short ones pay.
_SHOTS_PER_TWIRL = 16
#: Fewer twirls of a circuit could not show their scatter.
LEAST_TWIRLS = 4
#: Learning for no question in particular. It gives each rate to about a fifth of a typical one,
#: past which their errors would add noticeably to sampling's overhead.
OPEN_ENDED_SHOTS = 60_000
#: All learning of one call, where the user has set no ceiling.
MOST_SHOTS = 2_000_000
#: Under a ceiling that the user has set, the states keep at least the rest of it.
LARGEST_SHARE_OF_CEILING = 0.6
#: A further round must add at least this share of the shots so far.
WORTH_A_ROUND = 0.2
#: Deeper circuits than this would mostly measure drift.
DEEPEST = 128
# A depth shows a rate best where the signal is down to about 1/e. This is a little before that,
# since some Paulis decay twice as fast as the typical one.
_BEST_DECAY = 0.7
# An even spread gives depths 0 and 1 the first share, and a quarter of the best depth the second,
# which tests that the decays are exponential.
_SHALLOW_SHARE, _SHORTER_SHARE = 0.25, 0.15
# The share of aimed learning that is still spread evenly. Rates that no value depends on to first
# order still act at the second.
_EVEN_SHARE = 0.3
# Noise is learned further once it takes this share of a squared precision, and then until it takes
# at most the second.
_CROWDING_SHARE, _LARGEST_SHARE = 0.55, 0.45
# Over a whole circuit, no Pauli's damping should be less certain than this. Errors then stay
# linear.
_LINEAR_UP_TO = 0.06
# Under a ceiling the std is large anyway, and that rule may take only this share.
_LINEAR_SHARE_OF_CEILING = 0.25
# The design is within a few percent of its best after this many updates, for this many directions.
_UPDATES, _MOST_DIRECTIONS = 14, 16


def shots_per_twirl(setting_cost: float) -> int:
    """The best K grows as the root of a setting's cost."""
    return int(_SHOTS_PER_TWIRL * max(setting_cost / USUAL_SETTING_COST, 1) ** 0.5)


def best_depth(decay: float, multiple: int = 2) -> int:
    """The power of two at which a signal that loses ``decay`` in each layer shows it best."""
    depth = 2 ** np.round(np.log2(_BEST_DECAY / max(decay, 1e-9)))
    return int(np.clip(depth, multiple, DEEPEST))


def even_shares(
    circuits: Sequence[Circuit],
    decays: Mapping[LayerModel, float],
    uses: Mapping[LayerModel, float],
) -> Array:
    """A share of the shots for each circuit, that favours no Pauli. Layers count by their uses."""
    weights, shallow = np.zeros(len(circuits)), np.zeros(len(circuits))
    offered: dict[object, list[int]] = {}
    for index, circuit in enumerate(circuits):
        offered.setdefault(circuit.cycle, []).append(index)
    for indices in offered.values():
        models = circuits[indices[0]].cycle.models
        use = min((uses.get(model, 0) for model in models), default=0) ** 0.5
        if len(models) < 2:
            shallow[indices] = use
            continue
        best = best_depth(max(decays[model] for model in models) * len(models) / 2)
        logs = np.log([circuits[index].depth for index in indices])
        for depth, share in ((best, 1 - _SHORTER_SHARE), (best / 4, _SHORTER_SHARE)):
            weights[indices[abs(logs - np.log(depth)).argmin()]] += use * share
    # Depth 0 is the reference of all the others.
    shallow[[circuit.depth == 0 for circuit in circuits]] = shallow.sum() / 2
    return (1 - _SHALLOW_SHARE) * weights / weights.sum() + _SHALLOW_SHARE * shallow / shallow.sum()


def shots_to_stay_linear(
    decays: Mapping[LayerModel, float], uses: Mapping[LayerModel, float], ceiling: float = np.inf
) -> float:
    """The aimed shots whose even share keeps the errors of a whole circuit's damping small."""
    # A decay is measured in 18 bases, each with a relative noise of about e in one shot.
    even = sum(
        18 * (np.e * count / best_depth(decays[model]) / _LINEAR_UP_TO) ** 2
        for model, count in uses.items()
    )
    return min(even / _EVEN_SHARE, _LINEAR_SHARE_OF_CEILING * ceiling)


class LearningDesign:
    """The variance that learning leaves in some values, as a function of its circuits' shots.

    Args:
        equations: Those of all circuits on offer.
        parameters: A smooth guess at the rates and the readout, to predict the signals.
        slopes: (values, rates), how each value moves with each rate, in units of its precision.
        held: The shots of each circuit so far.
        even: An even spread of shots.
    """

    def __init__(
        self, equations: Equations, parameters: Array, slopes: Array, held: Array, even: Array
    ) -> None:
        self._held, self._even, self._owner = held, even, equations.owner
        means = equations.means(parameters)
        self._design = equations.whitening(means, np.zeros(len(means))) @ equations.matrix
        self._prior = sparse.diags_array(equations.prior_precisions(WEAK_PRIOR))
        self._slopes = np.pad(slopes, ((0, 0), (0, len(equations.supports)))).T
        self._directions = self._slopes
        if len(slopes) > _MOST_DIRECTIONS:
            signs = np.random.default_rng(0).choice([-1, 1], (len(slopes), _MOST_DIRECTIONS))
            self._directions = self._slopes @ signs

    def _solve(self, shots: Array, right: Array) -> Array:
        used = np.flatnonzero(shots[self._owner])
        rows = self._design[used]
        information = rows.T @ (rows * shots[self._owner[used], None]) + self._prior
        return solver(information)(right)

    def variance(self, added: Array) -> float:
        """That of the worst value."""
        return float(
            (self._slopes * self._solve(self._held + added, self._slopes)).sum(axis=0).max()
        )

    def best(self, shots: float) -> Array:
        """How to add these shots. Each update moves them to where one more would help most."""
        even, aimed = _EVEN_SHARE * shots * self._even, (1 - _EVEN_SHARE) * shots
        shares = self._even + 1 / len(self._even)
        for _ in range(_UPDATES):
            shares /= shares.sum()
            responses = self._solve(self._held + even + aimed * shares, self._directions)
            gains = np.bincount(self._owner, ((self._design @ responses) ** 2).sum(axis=1))
            shares = shares * (gains / gains.max(initial=1e-300) + 1e-12) ** 0.75
            shares *= shares > 1e-5 * shares.max()
        return even + aimed * shares / shares.sum()


def is_crowding(variance: float) -> bool:
    """Whether learned noise takes too much of a squared precision."""
    return variance > _CROWDING_SHARE


def learning_shots(cost: float, other_cost: float, ceiling: float) -> float:
    """The total that learning should have, where its variance is ``cost`` over its shots.

    All else has the variance ``other_cost`` over its shots. This split reaches the precision with
    the fewest shots, or else gives the least variance for the ``ceiling``.
    """
    share = cost**0.5 / (cost**0.5 + other_cost**0.5)
    return min(cost / max(min(share, _LARGEST_SHARE), 1e-12), share * ceiling)


def whole_twirls(shots: Array, held: Array, shots_per_twirl: int) -> Array:
    """Round to twirls with the same total. A circuit gets none, or enough to show their scatter."""
    wanted = shots / shots_per_twirl
    total = round(wanted.sum())
    wanted = np.where((wanted >= LEAST_TWIRLS) | (held > 0), wanted, 0)
    if not wanted.any():
        wanted = shots * (shots == shots.max())
    edges = np.round(np.cumsum(wanted) * total / wanted.sum())
    return np.diff(edges, prepend=0).astype(int)
