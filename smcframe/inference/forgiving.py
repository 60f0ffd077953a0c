"""A model in which a particle that gives NaN, or overflows, loses its weight and does not end the run.

Iterated filtering needs it, since its walk takes some particles to parameters that the model was never meant for. Each
bad value is replaced by zero, so that the compiled loop goes on, and a component remembers that the particle failed.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import Distribution, Noise
from smcframe.distributions.base import Shape, joint_log_prob
from smcframe.distributions.noise import Numbers, Values
from smcframe.model.base import Model, State
from smcframe.model.step import Step
from smcframe.model.wrappers.base import Wrapper, call
from smcframe.model.wrappers.unknown import Unknown

FAILED = "has failed"
"""The component that is 1 for a particle that has."""
_LARGEST_COUNT = 2.0**53


@attrs.frozen(eq=False)
class Forgiving(Wrapper):
    model: Model

    @property
    def _unknowns(self) -> Mapping[str, Unknown]:
        return {}

    @property
    def _own_names(self) -> Sequence[str]:
        return [FAILED]

    def _inner(self, method: str, own: State, x: State | None, step: Any) -> Any:
        return call(self.model, method, x and self._without_own(x), step)

    def initial(self, step: Step) -> State:
        return self._moved("initial", None, _WatchedStep(step, np.zeros(step.size)))

    def transition(self, x: State, step: Step) -> State:
        return self._moved("transition", x, _WatchedStep(step, x[FAILED]))

    def observation(self, x: State, step: Step) -> Distribution | Mapping[str, Distribution]:
        given = self._inner("observation", x, x, watched := _WatchedStep(step, x[FAILED]))
        if isinstance(given, Mapping):
            return {name: _Watched(each, watched) for name, each in given.items()}
        return _Watched(given, watched)

    def derived(self, x: State, step: Step) -> State:
        return {}

    def backward(self, x: State, step: Step) -> None:
        return None

    def _moved(self, method: str, x: State | None, step: _WatchedStep) -> State:
        given = self._inner(method, {}, x, step)
        new = {name: step.draw(v) if isinstance(v, Distribution) else step.finite(v) for name, v in given.items()}
        return new | {FAILED: step.failed}


class _WatchedStep:
    """A step whose draws are always finite. `failed` is 1 for each particle for which a value was not."""

    def __init__(self, step: Step, failed: np.ndarray) -> None:
        self._step, self.failed = step, failed

    def __getattr__(self, name: str) -> Any:
        return getattr(self._step, name)

    def draw(self, distribution: Distribution) -> Any:
        return self._step.draw(_Watched(distribution, self))

    def finite(self, value: Any, limit: float = np.inf) -> Any:
        if not np.ndim(value) or value.dtype.kind != "f":
            return value
        is_sound = np.abs(value) < limit
        rows = is_sound.reshape(-1, is_sound.shape[-1])
        self.failed = np.where(functools.reduce(np.logical_and, rows), self.failed, 1.0)
        return np.where(is_sound, value, 0.0)


@attrs.frozen(eq=False)
class _Watched(Distribution):
    base: Distribution
    step: _WatchedStep

    @property
    def discrete(self) -> bool:
        return self.base.discrete

    @property
    def value_shape(self) -> Shape:
        return self.base.value_shape

    def sample(self, noise: Noise) -> Values:
        return self.step.finite(self.base.sample(noise), _LARGEST_COUNT if self.discrete else np.inf)

    def log_prob(self, value: Numbers) -> Values:
        return self._forgiven(self.base.log_prob(value))

    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        return self._forgiven(joint_log_prob(self.base, value, observed))

    def _forgiven(self, term: Values) -> Values:
        return np.where((term < np.inf) & (self.step.failed == 0), term, -np.inf)
