"""Resamplers: which particles have offspring, and how many.

`systematic` has the default, and `multinomial` those that draw the offspring independently. `engine.step` calls a
resampler's `select`, which by default calls its `ancestors`, so a new resampler needs only that method. The built-in
ones are not the examples to copy: a run uses the kernel that their `scheme` names, and never their `ancestors`.
docs/plugins.md has a plain one. A class is registered, by its name in lower case, at the end of this file.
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
