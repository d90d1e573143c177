"""Noise-corrected expectation values with true error bars, from robust classical shadows."""

import logging
from importlib.metadata import PackageNotFoundError, version

from . import planning
from .core.messages import ShadowJobError, ShadowWarning, UnresolvedAttenuationError
from .ensembles.base import RandomEnsemble
from .ensembles.brickwork import Brickwork
from .ensembles.global_clifford import GlobalClifford
from .ensembles.local_clifford import LocalClifford
from .ensembles.local_haar import LocalHaar
from .ensembles.settings import Scheme, Settings
from .ensembles.tailored import Tailored
from .execution.simulators.stim_sampler import StimSampler
from .noise.layer_noise import LayerNoise
from .options import ShadowOptions
from .primitives.estimator import RobustShadowEstimator
from .primitives.sampler import RobustShadowSampler
from .protocol.forecast import Forecast
from .shadows.calibration import Calibration
from .shadows.shadow import ClassicalShadow
from .shadows.statistics.estimate import Estimate

try:
    __version__ = version("qiskit-robust-shadows")
except PackageNotFoundError:  # imported from a source tree
    __version__ = "unknown"

logging.getLogger(__name__).addHandler(logging.NullHandler())

__all__ = [
    "Brickwork",
    "Calibration",
    "ClassicalShadow",
    "Estimate",
    "Forecast",
    "GlobalClifford",
    "LayerNoise",
    "LocalClifford",
    "LocalHaar",
    "RandomEnsemble",
    "RobustShadowEstimator",
    "RobustShadowSampler",
    "Scheme",
    "Settings",
    "ShadowJobError",
    "ShadowOptions",
    "ShadowWarning",
    "StimSampler",
    "Tailored",
    "UnresolvedAttenuationError",
    "planning",
]
