"""Turns the ``mode`` argument of a primitive into a runner."""

import sys
from typing import Any

from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator

from ..runner import Runner
from .aer import AerRunner
from .description import is_foreign
from .providers import ProviderRunner
from .samplers import SamplerRunner


def runner_for(mode: Any) -> Runner:
    # Whoever has a Runtime object, or an open session, has imported Runtime already.
    if "qiskit_ibm_runtime" in sys.modules:
        from . import runtime

        if (runner := runtime.runner_for(mode)) is not None:
            return runner
    if mode is None or isinstance(mode, AerSimulator):
        return AerRunner(mode or AerSimulator())
    if isinstance(mode, BackendV2):
        return ProviderRunner(mode)
    # Qiskit's wrapper would misread other providers' outcomes, and hide their jobs.
    if type(mode) is BackendSamplerV2 and is_foreign(mode.backend):
        return ProviderRunner(mode.backend, mode.options.run_options)
    if isinstance(mode, BaseSamplerV2):
        return SamplerRunner(mode)
    raise TypeError(
        "mode must be None, a BackendV2, an IBM Runtime Session or Batch, or a BaseSamplerV2, "
        f"not {type(mode).__name__}. Options go in the second argument, options=."
    )
