"""One circuit at one parameter set, and what is asked of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..circuits.compiling import Compiled
from ..circuits.experiment import FixedState
from ..circuits.template import Measurement
from ..circuits.twirling import LayeredCircuit
from ..core.arrays import Array
from ..core.observables import PauliSums
from ..ensembles.base import Ensemble
from ..noise.absorption import Absorption
from ..noise.light_cones import NoisyCircuit
from ..shadows.register import Register

# Terms may go unmeasured while all that they could add is below this share of the precision. It
# costs 4% of the variance, which pays only where it saves at least this many terms their settings.
_NEGLIGIBLE_SHARE, _LEAST_NEGLECTED = 0.2, 64


@dataclass(frozen=True, eq=False)
class State:
    """A state to measure. It never changes.

    Attributes:
        preparation: The bound circuit, or with PEC that circuit in layers.
        sums: The observables, on the measured columns.
        precisions: The standard error wanted for each. Infinite where none is.
        shots: For the sampler, the shots asked for.
        is_pursued: Whether the precisions decide the shots.
        noisy: Where gate noise is sampled, that noise and its light cones.
        absorption: Where it is absorbed, the noisy circuit.
        absorbed: In that case, the observables with the noise absorbed, on all columns.
    """

    compiled: Compiled
    values: Array
    preparation: FixedState | LayeredCircuit
    ensemble: Ensemble
    measurement: Measurement
    register: Register
    sums: PauliSums
    precisions: Array
    shots: int | None = None
    is_pursued: bool = False
    noisy: NoisyCircuit | None = None
    absorption: Absorption | None = None
    absorbed: PauliSums | None = None

    @property
    def measured(self) -> PauliSums:
        """What the settings aim at."""
        return self.sums if self.absorbed is None else self.absorbed

    @property
    def pec_method(self) -> str | None:
        return "absorb" if self.absorption else "sample" if self.noisy else None

    @property
    def layered(self) -> LayeredCircuit | None:
        return self.preparation if isinstance(self.preparation, LayeredCircuit) else None

    @cached_property
    def importance(self) -> sparse.csr_array:
        """Each (observable, term) coefficient over the precision wanted, squared."""
        finite = np.isfinite(self.precisions)
        loosest = self.precisions[finite].max() if finite.any() else 1.0
        scale = np.where(finite, self.precisions, loosest)
        return (self.measured.coefficients / scale[:, None]).power(2).tocsr()

    @cached_property
    def needed(self) -> Array:
        """Marks the terms that matter at the precisions."""
        needed = np.ones(len(self.measured.letters), bool)
        if self.is_pursued and len(needed) > _LEAST_NEGLECTED:
            sizes = self.importance.max(axis=0).toarray().ravel() ** 0.5
            order = np.argsort(sizes, kind="stable")[:-1]
            small = order[np.cumsum(sizes[order]) <= _NEGLIGIBLE_SHARE]
            needed[small] = len(small) < _LEAST_NEGLECTED
        return needed
