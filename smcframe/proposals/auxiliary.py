"""The auxiliary particle filter (Pitt and Shephard, 1999)."""

from __future__ import annotations

import functools
import math
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Proposal, derived_field, holding
from smcframe.engine.weights import weigh
from smcframe.errors import OptionError, warn
from smcframe.model.base import defines
from smcframe.model.rng import Batch
from smcframe.proposals.guided import guide_for, guided_move
from smcframe.proposals.guides import Blind, Guide, own_look_ahead
from smcframe.support.validation import as_whole, fraction


def _floor(given: Any) -> float:
    if not 0 < fraction("floor", given) < 1:
        raise OptionError(f"floor is {given!r}: give a number above 0 and below 1.")
    return float(given)


@attrs.frozen
class Auxiliary(Proposal):
    """Resamples toward the coming observation, and then moves as `guided` does, or else by the transition.

    It looks ahead by the model's `look_ahead`, or by the predictive density with the system noise included. Where
    that has no closed form, it is the mean weight of `trials` moves. A constant makes up the share `floor` of the
    look-ahead, so that no particle is ever ruled out.
    """

    floor: float = attrs.field(default=0.05, converter=_floor)
    trials: int = attrs.field(default=8, converter=as_whole("trials"))  # type: ignore[misc]
    _guide: Guide = derived_field()
    _own: bool = derived_field()

    def prepare(self, context: Context) -> Proposal:
        guide = guide_for(context)
        if isinstance(guide, str) or not guide.informed:
            guide = Blind(context.dynamics)
        return holding(self, _guide=guide, _own=defines(context.dynamics.model, "look_ahead"))

    def look_ahead(self, cloud: Cloud, moment: Moment, context: Context) -> np.ndarray | None:
        if not moment.present:
            return None
        density = functools.partial(own_look_ahead, context.dynamics) if self._own else self._predictive
        guess = context.map(lambda *block: {"": density(*block)}, cloud.arrays, moment, "look ahead")[""]
        level = weigh(cloud.weights.log + guess, context.share).log_mean - cloud.weights.log_mean
        if level == -math.inf:
            return None
        return np.logaddexp(guess + (math.log1p(-self.floor) - level), math.log(self.floor))

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        return guided_move(self._guide, x, moment, batch, context)

    def review(self, result: Any) -> None:
        if self.trials != attrs.fields(Auxiliary).trials.default and (self._own or self._guide.weighs_exactly):
            how = "the model's own look_ahead" if self._own else "the exact predictive density"
            warn(f"The auxiliary proposal's trials={self.trials} has no effect, since it looks ahead by {how}.")

    def _predictive(self, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
        """Its log, but for a constant."""
        if self._guide.weighs_exactly:
            return self._guide.move(x, moment, batch)[1]
        weights = np.array([self._guide.move(x, moment, batch.child(trial))[1] for trial in range(self.trials)])
        top = np.maximum(weights.max(axis=0), -1e300)
        return top + np.log(np.exp(weights - top).sum(axis=0))
