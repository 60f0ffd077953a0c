"""Particle filtering and smoothing for nonlinear, non-Gaussian state-space models."""

import importlib
from typing import TYPE_CHECKING, Any

from smcframe import distributions, errors
from smcframe.data.covariate import Covariate
from smcframe.engine.hookspecs import hookimpl
from smcframe.engine.method import Method
from smcframe.errors import SmcError, SmcWarning
from smcframe.executors import Executor
from smcframe.model.arrays import matrix, matvec, stack
from smcframe.model.base import Model, State
from smcframe.model.parameters import bind, lookup, parameters
from smcframe.model.simulation import simulate
from smcframe.model.sites import Sites
from smcframe.model.splines import periodic_spline
from smcframe.model.step import Step
from smcframe.model.wrappers import SelfOrganizing, Switch, Switching, Unknown
from smcframe.pipeline.pipeline import Pipeline
from smcframe.proposals import Proposal
from smcframe.resamplers import Resampler
from smcframe.result import Result
from smcframe.smoothers import Smoother
from smcframe.support.moved import serve_old_modules as _serve_old_modules
from smcframe.version import __version__

if TYPE_CHECKING:
    from smcframe.data.readers import read
    from smcframe.pipeline.checkpoint.loading import load

__all__ = [
    "Covariate",
    "Executor",
    "Method",
    "Model",
    "Pipeline",
    "Proposal",
    "Resampler",
    "Result",
    "SelfOrganizing",
    "Sites",
    "SmcError",
    "SmcWarning",
    "Smoother",
    "State",
    "Step",
    "Switch",
    "Switching",
    "Unknown",
    "__version__",
    "bind",
    "distributions",
    "errors",
    "hookimpl",
    "load",
    "lookup",
    "matrix",
    "matvec",
    "parameters",
    "periodic_spline",
    "read",
    "simulate",
    "stack",
]

_LATER = {"load": "pipeline.checkpoint.loading", "read": "data.readers"}
_PACKAGES = ("exact", "hooks", "inference", "methods", "online", "parts", "plotting", "progress", "storage", "testing")

_serve_old_modules()


def __getattr__(name: str) -> Any:
    """What is slow to import waits for its first use."""
    if name in _LATER:
        return getattr(importlib.import_module(f"smcframe.{_LATER[name]}"), name)
    if name in _PACKAGES:
        return importlib.import_module(f"smcframe.{name}")
    raise AttributeError(f"module 'smcframe' has no attribute {name!r}")
