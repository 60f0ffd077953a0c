"""A model whose x0 is drawn from given particles, for filter initialization."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import Uniform
from smcframe.model.base import Model, State
from smcframe.model.step import Step
from smcframe.model.wrappers.base import Wrapper, call
from smcframe.model.wrappers.unknown import Unknown


@attrs.frozen(eq=False, repr=False)
class Initialized(Wrapper):
    """A model whose x0 is drawn from some equally weighted particles."""

    model: Model
    names: tuple[str, ...]
    particles: tuple[np.ndarray, ...]

    @property
    def _unknowns(self) -> Mapping[str, Unknown]:
        return {}

    def _inner(self, method: str, own: State, x: State | None, step: Step) -> Any:
        if x is not None:
            return call(self.model, method, x, step)
        count = self.particles[0].shape[-1]
        picks = np.minimum(step.draw(Uniform(0, count)), count - 1).astype(np.int64)
        return {name: array[..., picks] for name, array in zip(self.names, self.particles, strict=True)}

    def __repr__(self) -> str:
        return f"Initialized({self.model!r})"
