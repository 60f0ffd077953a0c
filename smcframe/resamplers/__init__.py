"""Resamplers: which particles have offspring, and how many.

`multinomial` has the simplest, and `systematic` the default. The engine calls them from `engine.step`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.engine.hookspecs import hookimpl
from smcframe.engine.interfaces import Resampler
from smcframe.resamplers.multinomial import Multinomial, Residual
from smcframe.resamplers.systematic import Deterministic, Stratified, Systematic

if TYPE_CHECKING:
    from smcframe.engine.registry import Registry

__all__ = ["Deterministic", "Multinomial", "Resampler", "Residual", "Stratified", "Systematic"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    for part in (Systematic, Stratified, Deterministic, Multinomial, Residual):
        registry.add(part.__name__.lower(), part)
