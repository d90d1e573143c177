"""Uniformly random one-qubit Cliffords."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from .base import RandomEnsemble
from .settings import Scheme, Settings

FAMILY = "local Clifford"


@dataclass(frozen=True)
class LocalClifford(RandomEnsemble):
    """Measure every qubit along X, Y or Z at random, under a random Pauli frame.

    Example:
        >>> round(1 / LocalClifford().frame_eigenvalue([0, 2], num_qubits=4))
        9
    """

    pairs_frames = True

    def scheme(self, distances: Array) -> Scheme:
        return Scheme(FAMILY, len(distances))

    def draw(self, scheme: Scheme, count: int, rng: np.random.Generator) -> Settings:
        return Settings(scheme, rng.integers(24, size=(count, scheme.num_qubits), dtype=np.uint8))
