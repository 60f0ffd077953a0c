"""Which particles have offspring, and how many."""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.hooks import hookimpl
from smcframe.resamplers.base import Resampler
from smcframe.resamplers.independent import Multinomial, Residual
from smcframe.resamplers.ordered import Deterministic, Stratified, Systematic

if TYPE_CHECKING:
    from smcframe.registry import Registry

__all__ = ["Deterministic", "Multinomial", "Resampler", "Residual", "Stratified", "Systematic"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    for part in (Systematic, Stratified, Deterministic, Multinomial, Residual):
        registry.add(part.__name__.lower(), part)
