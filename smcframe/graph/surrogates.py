"""Models that stand in for the user's, with normal distributions in place of some of its own."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution, LogNormal, Normal
from smcframe.distributions.circular import is_circular, unrolled
from smcframe.errors import UnsupportedError
from smcframe.graph import GaussianForm, structure_of
from smcframe.model.dynamics import Dynamics
from smcframe.model.step import Step


def moment_matched(dynamics: Dynamics, form: GaussianForm) -> Dynamics:
    """The outputs that `form` lacks, such as counts, as normals with their own mean and variance."""
    outputs = dynamics.signature.outputs
    return _replacing(dynamics, [name for name in outputs if outputs[name].first not in form.columns], _matched)


def on_log_scale(dynamics: Dynamics, moment: Moment) -> tuple[Dynamics, list[int]]:
    """The model for the logs of its log-normal outputs, and their columns."""
    traced, signature = structure_of(dynamics, moment)._at("observe", moment)[0], dynamics.signature
    drawn = [list(site.nodes) for site in traced.sites if site.label == LogNormal.__name__]
    names = [name for name, nodes in traced.outputs.items() if nodes in drawn]
    if not names or "previous_y" in signature.uses:
        return dynamics, []
    columns = [column for name in names for column in range(signature.width)[signature.outputs[name].columns]]
    return _replacing(dynamics, names, _logarithm), columns


def without_circles(dynamics: Dynamics) -> Dynamics:
    """The model with a normal distribution in place of each circular one, wherever it draws or returns one."""
    kind = type(type(dynamics.model).__name__, (_Unrolled,), {})
    return Dynamics(kind(dynamics.model), dynamics.signature, dynamics._tried_on)


@attrs.frozen
class _UnrolledStep:
    _step: Step

    def __getattr__(self, name: str) -> Any:
        return getattr(self._step, name)

    def draw(self, distribution: Distribution) -> Any:
        return self._step.draw(unrolled(distribution))


@attrs.frozen
class _Unrolled:
    _model: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def initial(self, step: Step) -> Any:
        return _all_unrolled(self._model.initial(_UnrolledStep(step)))

    def transition(self, x: Mapping[str, Any], step: Step) -> Any:
        return _all_unrolled(self._model.transition(x, _UnrolledStep(step)))

    def observation(self, x: Mapping[str, Any], step: Step) -> Any:
        return _all_unrolled(self._model.observation(x, _UnrolledStep(step)))


def _all_unrolled(given: Any) -> Any:
    return {name: unrolled(each) for name, each in given.items()} if isinstance(given, Mapping) else unrolled(given)


@attrs.frozen
class _Surrogate:
    _model: Any
    _names: Collection[str]
    _replace: Callable[[Distribution], Distribution]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def observation(self, x: Mapping[str, Any], step: Step) -> Any:
        given = self._model.observation(x, step)
        if not isinstance(given, Mapping):
            return self._replace(given)
        return {name: self._replace(each) if name in self._names else each for name, each in given.items()}


def _replacing(dynamics: Dynamics, names: Collection[str], replace: Callable[[Distribution], Distribution]) -> Dynamics:
    # Errors name a model by its class.
    kind = type(type(dynamics.model).__name__, (_Surrogate,), {})
    return Dynamics(kind(dynamics.model, names, replace), dynamics.signature, dynamics._tried_on)


def _matched(distribution: Distribution) -> Distribution:
    try:
        if is_circular(distribution):
            return unrolled(distribution)
        return Normal(distribution.mean, np.sqrt(distribution.variance))
    except UnsupportedError:
        return distribution


def _logarithm(distribution: Distribution) -> Distribution:
    if not isinstance(distribution, LogNormal):
        raise UnsupportedError("the observation is log-normal at some steps and not at others.")
    return Normal(distribution.loc, distribution.scale)
