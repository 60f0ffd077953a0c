"""The mixture Kalman filter (Chen and Liu, 2000), for Higuchi's partially non-Gaussian models."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context, Proposal, derived_field, holding
from smcframe.engine.summaries import moments
from smcframe.engine.weights import Weights
from smcframe.errors import OptionError, UnsupportedError
from smcframe.model.rng import Batch

if TYPE_CHECKING:
    from smcframe.engine.interfaces import Smoother
    from smcframe.proposals.kalman_state import LinearPart


def _names(given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not names or not all(isinstance(name, str) for name in names):
        raise OptionError(f"linear is {given!r}: give components' names, or None for all that can be.")
    return tuple(sorted(set(names)))


@attrs.frozen
class RaoBlackwell(Proposal):
    """Each particle carries the Kalman mean and covariance of the `linear` components, and draws the rest.

    The rest includes regimes, drifting variances, mixture indicators and the scales of Cauchy and t noise. By
    default `linear` is the largest set that works.
    """

    linear: tuple[str, ...] | None = attrs.field(default=None, converter=_names)
    _part: LinearPart = derived_field()

    def prepare(self, context: Context) -> Proposal:
        from smcframe.proposals.kalman_state import LinearPart

        try:
            return holding(self, _part=LinearPart.of(context, self.linear))
        except UnsupportedError as error:
            other = "Use" if self.linear is None else "Change linear=, leave it out to have it chosen, or use"
            raise UnsupportedError(
                f'rao-blackwell cannot run this model. {error} {other} "auxiliary" or "system-noise".'
            ) from None

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        from smcframe.proposals.rao_blackwell_smoothers import counterpart

        return counterpart(smoother, self._part)

    def footprint(self, context: Context) -> float:
        return self._part.form.size**2

    def initial(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        return self._part.initial(moment, batch)

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        new, found = self._part.update(x, moment, batch)
        return new, found.log_density

    def filtered(self, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        return self._part.sample(cloud.arrays, cloud.weights, moment, context)

    def observed(self, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        return self._part.observed(cloud.arrays, cloud.weights, moment, context)

    def prior(self, before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        ahead = context.map(self._part.predict, before.arrays, moment, "predicted")
        return context.map(self._part.drawn, ahead, moment, "predicted"), before.weights

    def predicted(self, before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        ahead = context.map(self._part.predict, before.arrays, moment, "predicted")
        return self._part.sample(ahead, before.weights, moment, context)

    def _as_points(self, arrays: Arrays) -> Arrays:
        from smcframe.proposals.kalman_state import ROOT

        return arrays | {ROOT: np.zeros_like(arrays[ROOT])}

    def _points(self, cloud: Cloud, moment: Moment, context: Context) -> Cloud:
        """The cloud with one draw in place of each particle's normal distribution."""
        return Cloud(cloud.t, context.map(self._part.drawn, cloud.arrays, moment, "points"), cloud.weights)

    def residuals(self, before: Cloud, moment: Moment, context: Context) -> dict[int, float]:
        columns = self._part.form.columns.tolist()
        if not columns:
            return {}
        below = context.map(self._part.below, before.arrays, moment, "predicted")[""]
        return dict(zip(columns, moments.mean(below, before.weights), strict=True))

    def review(self, result: Any) -> dict[str, Any]:
        """Which components were integrated out."""
        return {
            f"linear {name}": True for name in self._part.form.rows if name in self._part.dynamics.signature.components
        }
