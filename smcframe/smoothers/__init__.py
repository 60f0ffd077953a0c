"""Smoothers: the state at each step given later data too.

Each file with a smoother's name holds one subclass of `Smoother`, and `fixed_lag` is the simplest. `particles`,
`ancestry_tree` and `transition_density` hold what several of them share.
"""

from __future__ import annotations

from smcframe.engine.hookspecs import hookimpl
from smcframe.engine.interfaces import Smoother
from smcframe.engine.registry import Registry
from smcframe.smoothers.backward_equation import BackwardEquation
from smcframe.smoothers.backward_simulation import BackwardSimulation
from smcframe.smoothers.fixed_lag import FixedLag
from smcframe.smoothers.fixed_point import FixedPoint
from smcframe.smoothers.initialization import initialize_filter
from smcframe.smoothers.paris import Paris
from smcframe.smoothers.stored_path import StoredPath
from smcframe.smoothers.two_filter import TwoFilter

__all__ = [
    "BackwardEquation",
    "BackwardSimulation",
    "FixedLag",
    "FixedPoint",
    "Paris",
    "Smoother",
    "StoredPath",
    "TwoFilter",
    "initialize_filter",
]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("stored-path", StoredPath)
    registry.add("fixed-lag", FixedLag)
    registry.add("fixed-point", FixedPoint)
    registry.add("two-filter", TwoFilter)
    registry.add("backward-equation", BackwardEquation)
    registry.add("backward-simulation", BackwardSimulation)
    registry.add("paris", Paris)
