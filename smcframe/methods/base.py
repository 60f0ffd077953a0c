"""What the built-in methods share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Smoother
from smcframe.engine.method import AnalysedCloud, Analysis, Method
from smcframe.engine.summaries.circular import on_one_turn
from smcframe.errors import UnsupportedError
from smcframe.methods.smoother import EnsembleSmoother
from smcframe.model.signature import Component
from smcframe.smoothers.fixed_lag import FixedLag
from smcframe.support.validation import flag


def _replace_failed(given: bool) -> bool:
    return flag("replace_failed", given)


@attrs.frozen(kw_only=True)
class Mixing(Method):
    """A method whose every `Analysis` that changes the members has a `mix`. `fixed-lag` is then its smoother."""

    replace_failed: bool = attrs.field(default=False, converter=_replace_failed)

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        if not isinstance(smoother, FixedLag):
            raise UnsupportedError(
                f"The smoother {type(smoother).__name__} is for a particle filter, and the method is "
                f'{type(self).__name__}: use .smoother("fixed-lag", lag=...), which is then the ensemble smoother.'
            )
        return EnsembleSmoother(smoother.lag)


@attrs.frozen(kw_only=True)
class Weighted(Mixing):
    """A bootstrap filter that resamples in a way of its own."""

    has_weights = True

    def step(self, cloud: Cloud, moment: Moment, context: Context) -> AnalysedCloud:
        if cloud.t == 0:  # a given cloud may be due for renewal before any forecast has put its angles on one turn
            x = on_one_turn(cloud.arrays, context.dynamics.signature.angles, cloud.weights)
            cloud = attrs.evolve(cloud, arrays=x)
        return super().step(cloud, moment, context)

    def analyse(self, x: Arrays, moment: Moment, context: Context) -> Analysis:
        scores = context.map(lambda own, at, batch: {"": context.dynamics.log_likelihood(own, at, batch)}, x, moment)
        return Analysis(x, scores[""])

    def is_due(self, cloud: Cloud, context: Context) -> bool:
        """Whether to resample. Equal weights, as after a missing observation, would gain nothing but noise."""
        return cloud.weights.ess < min(context.threshold, 1 - 1e-12) * context.share.total


def refuse_integers(method: Method, context: Context, instead: str) -> None:
    for name, component in context.dynamics.signature.components.items():
        if component.integer:
            raise UnsupportedError(
                f"{type(method).__name__} adds members together, so it cannot keep {name!r} of "
                f"{type(context.dynamics.model).__name__} a whole number. Use {instead}, or start it from a float."
            )


def stacked(states: Sequence[Arrays], forms: Mapping[str, Component]) -> np.ndarray:
    """The carried arrays of several steps as one table, `(rows, steps, members)`. Integers keep their bits."""
    steps = []
    for x in states:
        rows = [x[name].reshape(form.width, -1).view(np.float64) for name, form in forms.items()]
        steps.append(rows[0] if len(rows) == 1 else np.concatenate(rows))
    return steps[0][:, None] if len(steps) == 1 else np.stack(steps, axis=1)


def unstacked(table: np.ndarray, forms: Mapping[str, Component]) -> list[Arrays]:
    states: list[Arrays] = [{} for _ in range(table.shape[1])]
    first = 0
    for name, form in forms.items():
        for step, x in enumerate(states):
            rows = np.ascontiguousarray(table[first : first + form.width, step])
            x[name] = rows.view(form.dtype).reshape(*form.rows, -1)
        first += form.width
    return states
