"""What an error bar must allow for when a few shots or settings can move the whole estimate.

A count of k rare events has the variance k, which is too small just when k is: a low value comes
with a small std. Allowing for two or three more events puts that right.
"""

import numpy as np
from scipy import sparse

from ...core.arrays import Array, divide

#: With this many more events of the size seen, a Poisson count is past three stds in under 1.5% of
#: runs, whatever its mean. The same holds for this many events where none was seen.
EVENTS_ALLOWED = 2.5
#: No jump is taken to weigh more than if its term had this many more shots. Among fewer, a term's
#: own variance is already that of its whole range.
PRIOR_SHOTS = 3
#: Scatter among j settings has Student's tails. Raising it by this over j² keeps them near 1%.
STUDENT = 12
# A jump of all qubits at once is allowed for until the terms have shown about this many flips.
# By then their variance covers it on up to 20 qubits. Past that it would only blur a molecule.
_FLIPS_THAT_COVER = 1000


def tail_allowance(contributions: Array) -> Array:
    """What to add to the sum of the squares of (estimates, settings) contributions.

    Their excess kurtosis gives the squared size of the events that make up the variance. It is
    about 0 for normal scatter.
    """
    scale = abs(contributions).max(axis=1, initial=0)
    squares = divide(contributions, scale[:, None]) ** 2
    variances = squares.sum(axis=1)
    excess = (squares**2).sum(axis=1) - 3 * variances**2 / max(contributions.shape[1], 1)
    return EVENTS_ALLOWED * divide(np.maximum(excess, 0), variances) * scale**2


def jump_shares(sizes: sparse.csr_array, terms: Array, flips: Array | None) -> Array:
    """For each sum, the multiple of its terms' total size by which one unseen shot could move it.

    Args:
        sizes: (sums, terms), the size of each coefficient.
        terms: The terms' letters.
        flips: How many outcomes of its rarer sign each term has shown. None where errors strike
            one qubit at a time, as in a calibration.
    """
    on_one_qubit = (sizes @ (terms != 0).astype(np.float32)).max(axis=1)
    shares = 2 * divide(on_one_qubit, sizes.sum(axis=1))
    if flips is None:
        return shares
    return np.maximum(shares, 2 / (1 + (sizes.sign() @ flips / _FLIPS_THAT_COVER) ** 2))


def unseen_weight(weights: Array, miss_chances: Array) -> float:
    """A std that covers Paulis of full size, each of this weight, that happened to go unhit."""
    rarest = np.where(weights != 0, miss_chances, 0).argmax()
    rate = -np.log(np.clip(miss_chances[rarest], 1e-300, 1 - 1e-9))
    # This many are all missed in 1% of runs, and three stds should reach that far.
    count = min(np.floor(np.log(100) / rate), 1 / abs(weights[rarest]))
    return float(count * abs(weights[rarest]) / 3)
