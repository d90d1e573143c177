"""What measured data say of how the settings should be aimed."""

import numpy as np
from scipy import sparse

from ..core.arrays import Array, divide
from ..shadows.statistics.means import Means

# Each sum costs a pass over the data. With more of them, covariances are left out.
_MOST_SUMS = 16
# A term's own settings outweigh the average over all once it has about this many.
_SETTINGS_TO_TRUST = 30
# No term is taken to cancel more than this, or a chance reading would starve it of hits.
_LEAST_RATIO = 0.05


def term_costs(importance: sparse.csr_array, signs: sparse.csr_array, means: Means) -> Array:
    """What each term adds to the variance, times its hits, covariances included.

    Terms that are measured together can cancel. Each is scaled by how the real scatter of the
    settings that hit it compares with what independent terms would give.
    """
    costs = importance.sum(axis=0) * means.shot_variances
    sums = np.flatnonzero(np.diff(importance.indptr) > 1)
    if not 0 < len(sums) <= _MOST_SUMS:
        return costs
    weights = importance.sqrt().multiply(signs).tocsr()
    form = max(means.forms(weights), key=lambda form: form.record.num_shots)
    real = (form.contributions(sums) ** 2).sum(axis=0)
    apart = importance[sums].sum(axis=0) * divide(form.term_variances(), form.moments.h)
    tallies = [
        (indices, tally.sparse()) for indices, tally in form.record.reader.tallies(form.terms)
    ]
    term = np.concatenate([indices[tally.term] for indices, tally in tallies])
    setting = np.concatenate([tally.setting for _, tally in tallies])
    independent = np.bincount(setting, apart[term], len(real))
    if not (independent.sum() > 0 and real.sum() > 0):
        return costs
    ratios = divide(*(np.bincount(term, part[setting], len(costs)) for part in (real, independent)))
    trust = form.moments.h / (form.moments.h + _SETTINGS_TO_TRUST)
    return costs * np.maximum(trust * ratios + 1 - trust, _LEAST_RATIO)


def best_gain(costs: Array, aimed_with: Array, rates: Array) -> float:
    """The factor on the variance if each term's hits could follow the root of its cost."""
    best = (np.sqrt(costs * aimed_with) / rates).sum() ** 2 / (aimed_with / rates).sum()
    return float(best / (costs / rates).sum())
