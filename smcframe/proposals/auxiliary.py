"""The auxiliary particle filter (Pitt and Shephard, 1999)."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, Proposal, Stages, derived_field, holding
from smcframe.errors import warn
from smcframe.model.base import defines
from smcframe.model.rng import Batch
from smcframe.proposals.guided import guide_for, guided_move
from smcframe.proposals.guides import Blind, Guide, own_look_ahead
from smcframe.support.validation import as_whole, share_between


@attrs.frozen
class Auxiliary(Proposal):
    """Resamples toward the coming observation, and then moves as `guided` does, or else by the transition.

    It looks ahead by the model's `look_ahead`, or by the predictive density with the system noise included. Where
    that has no closed form, it is the mean weight of `trials` moves. A constant makes up the share `floor` of the
    look-ahead, so that no particle is ever ruled out.
    """

    floor: float = attrs.field(default=0.05, converter=share_between("floor"))  # type: ignore[misc]
    trials: int = attrs.field(default=8, converter=as_whole("trials"))  # type: ignore[misc]
    _guide: Guide = derived_field()
    _own: bool = derived_field()

    def prepare(self, context: Context) -> Proposal:
        guide = guide_for(context)
        if isinstance(guide, str) or not guide.informed:
            guide = Blind()
        return holding(self, _guide=guide, _own=defines(context.dynamics.model, "look_ahead"))

    def stages(self, context: Context) -> Stages:
        return Stages(move=self.move if self._guide.informed else None, look_ahead=self._guess, floor=self.floor)

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        return guided_move(self._guide, x, moment, batch, context)

    def review(self, result: Any) -> None:
        if self.trials != attrs.fields(Auxiliary).trials.default and (self._own or self._guide.weighs_exactly):
            how = "the model's own look_ahead" if self._own else "the exact predictive density"
            warn(f"The auxiliary proposal's trials={self.trials} has no effect, since it looks ahead by {how}.")

    def _guess(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> np.ndarray:
        """The log of the predictive density, but for a constant."""
        dynamics = context.dynamics
        if not moment.present:
            return np.zeros(batch.size)
        if self._own:
            return own_look_ahead(dynamics, x, moment, batch)
        if self._guide.weighs_exactly:
            return self._guide.move(x, moment, batch, dynamics)[1]
        weights = np.stack(self._guide.trials(x, moment, [batch.child(n) for n in range(self.trials)], dynamics))
        top = np.maximum(weights.max(axis=0), -1e300)
        return top + np.log(np.exp(weights - top).sum(axis=0))
