"""Local settings aimed at known observables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.caching import BoundedCache, digest
from ..core.cliffords import AXIS_OF_LETTER, with_random_frames
from ..core.observables import read_observables
from .base import Ensemble, Plan
from .design import Design
from .local_clifford import LocalClifford
from .settings import Scheme, Settings

# Shared by all primitives, since scripts often make a new one for each run.
_DESIGNS: BoundedCache[Design] = BoundedCache(8)


@dataclass(frozen=True, eq=False)
class Tailored(Ensemble):
    """Overlapping, derandomised X/Y/Z settings, each under a random Pauli frame.

    It shares its calibration with :class:`LocalClifford`.

    Args:
        observables: What the settings must serve. The sampler needs them. The estimator always
            serves its pub's observables, and these in addition.
    """

    observables: Any = None
    pairs_frames = True

    def __post_init__(self) -> None:
        if self.observables is not None:
            read_observables(self.observables)

    def __repr__(self) -> str:
        return "Tailored()" if self.observables is None else "Tailored(<observables>)"

    def scheme(self, distances: Array) -> Scheme:
        return LocalClifford().scheme(distances)

    def plan(self, scheme: Scheme, terms: Array, weights: Array) -> Plan:
        if not len(terms):
            raise ValueError(
                "Tailored has nothing to aim at. Give it observables other than the identity, "
                "as in Tailored(hamiltonian), or use LocalClifford()."
            )
        design = _DESIGNS.get(digest(terms, weights), lambda: Design(terms, weights))
        return _TailoredPlan(scheme, design)


class _TailoredPlan(Plan):
    def __init__(self, scheme: Scheme, design: Design) -> None:
        self._scheme, self._design = scheme, design
        self.adaptive = design.cover > 1

    def draw(self, start: int, count: int, rng: np.random.Generator) -> Settings:
        letters = self._design.bases(start, count)
        # A qubit that no term needs is measured at random, which serves later questions.
        spare = rng.integers(3, size=letters.shape, dtype=np.uint8)
        axes = np.where(letters == 0, spare, AXIS_OF_LETTER[letters])
        return Settings(self._scheme, with_random_frames(axes, rng), uniform=False)

    def hit_rates(self) -> Array:
        return self._design.hit_rates

    def settings_to_cover(self, sizes: Array, tolerance: float) -> int:
        return self._design.cover
