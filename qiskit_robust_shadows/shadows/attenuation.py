"""Reads attenuations, noisy frame eigenvalues over noiseless ones, from calibration data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.arrays import Array, binary_digits, unique_rows
from ..core.cliffords import Z
from .readers.stabilizers import BlockReader, HitGroups, zero_state_groups
from .readers.tally import Reader
from .record import Record
from .statistics.means import Means, median_penalty
from .statistics.uncertainty import ErrorBudget


@dataclass
class Attenuations:
    """The attenuation of some supports.

    Attributes:
        values: One for each support.
        variances: Their variances, taken one at a time.
        add_error: Enters ``gradient @ values`` into a budget, given (estimates, supports) slopes.
    """

    values: Array
    variances: Array
    add_error: Callable[[ErrorBudget, sparse.csr_array], None]

    def spread(self, which: Array) -> "Attenuations":
        """Return the attenuations ``values[which]``, with repeats fully correlated."""
        entries = (np.ones(len(which)), which, np.arange(len(which) + 1))
        picks = sparse.csr_array(entries, shape=(len(which), len(self.values)))
        return Attenuations(
            self.values[which],
            self.variances[which],
            lambda budget, gradient: self.add_error(budget, gradient @ picks),
        )

    def followed_by(self, other: "Attenuations") -> "Attenuations":
        def add_error(budget: ErrorBudget, gradient: sparse.csr_array) -> None:
            self.add_error(budget, gradient[:, : len(self.values)])
            other.add_error(budget, gradient[:, len(self.values) :])

        variances = np.append(self.variances, other.variances)
        return Attenuations(np.append(self.values, other.values), variances, add_error)


def direct_attenuations(
    records: Sequence[Record], supports: Array, method: str, num_groups: int
) -> Attenuations:
    """Each support's own Z string, whose ideal value on the all-zeros state is 1."""
    means = Means(records, Z * supports.astype(np.uint8), method == "hits")
    values, penalty = means.values, 1.0
    if method == "median_of_means":
        values = means.median_of_means(sparse.eye_array(len(supports), format="csr"), num_groups)
        penalty = median_penalty(num_groups)
    return Attenuations(
        values,
        np.where(means.hits > 0, penalty**2 * means.term_variances(), 1),
        lambda budget, gradient: means.add_sampling_error(
            budget, penalty * gradient, "calibration"
        ),
    )


class PooledRecord(Record):
    """Calibration data from global Cliffords, read as one number for each set of blocks."""

    @cached_property
    def groups(self) -> list[HitGroups]:
        return zero_state_groups(self.settings, self.bits)

    @cached_property
    def reader(self) -> Reader:
        return BlockReader(self.settings.scheme, self.groups)

    @property
    def has_plain_parities(self) -> bool:
        return False

    def rates(self, terms: Array) -> Array:
        members = self.settings.scheme.block_members()
        sizes = 2.0 ** members.sum(axis=1)
        return np.where((terms != 0) @ members.T, (sizes - 1) / (sizes + 1), 1).prod(axis=1)


def pooled_attenuations(
    records: Sequence[PooledRecord], supports: Array, method: str, num_groups: int
) -> Attenuations:
    """The attenuation shared by all supports that touch the same blocks."""
    members = records[0].settings.scheme.block_members()
    classes, which = unique_rows(supports @ members.T)
    return direct_attenuations(records, classes @ members, method, num_groups).spread(which)


def support_dependence(records: Sequence[PooledRecord]) -> float:
    """By how many standard errors the attenuation depends on a support's size or qubits."""
    worst = 0.0
    starts = np.cumsum([0] + [len(record) for record in records])
    for index, block in enumerate(records[0].settings.scheme.blocks):
        found = [record.groups[index].members() for record in records]
        setting = np.concatenate([f[0] + at for f, at in zip(found, starts, strict=False)])
        if len(block) == 1 or len(setting) < 30:
            continue
        touches = binary_digits(np.concatenate([f[1] for f in found]), len(block))
        y = np.concatenate([f[2] for f in found])
        for feature in (touches.sum(axis=1), *touches.T):
            scores = np.bincount(setting, (feature - feature.mean()) * (y - y.mean()))
            worst = max(worst, abs(scores.sum()) / max(float(np.linalg.norm(scores)), 1e-9))
    return worst
