"""The documented import path of :class:`DensityMatrixEstimate`."""

from .estimates.expectation import DensityMatrixEstimate

__all__ = ["DensityMatrixEstimate"]
