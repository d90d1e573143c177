"""Haar-random one-qubit gates."""

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array
from ..core.cliffords import haar_angles
from .base import RandomEnsemble
from .settings import Scheme, Settings

FAMILY = "local Haar"


@dataclass(frozen=True)
class LocalHaar(RandomEnsemble):
    """Measure every qubit along a direction drawn uniformly from the sphere."""

    setting_scatter = 0.3

    def scheme(self, distances: Array) -> Scheme:
        return Scheme(FAMILY, len(distances))

    def draw(self, scheme: Scheme, count: int, rng: np.random.Generator) -> Settings:
        return Settings(scheme, haar_angles((count, scheme.num_qubits), rng))
