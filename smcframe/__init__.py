"""Particle filtering and smoothing for nonlinear, non-Gaussian state-space models."""

from smcframe._version import __version__
from smcframe.errors import SmcError, SmcWarning
from smcframe.model.arrays import matrix, matvec, stack
from smcframe.model.base import Model
from smcframe.model.simulation import simulate

__all__ = ["Model", "SmcError", "SmcWarning", "__version__", "matrix", "matvec", "simulate", "stack"]
