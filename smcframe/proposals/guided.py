"""The guided filter: particles move with the coming observation in view."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, Proposal, Stages, derived_field, holding
from smcframe.errors import UnsupportedError, warn
from smcframe.model.base import defines
from smcframe.model.rng import Batch
from smcframe.proposals.guides import Guide, OwnGuide


def guide_for(context: Context) -> Guide | str:
    """The model's own guide, or else one derived from it, or else the reason why there is none."""
    from smcframe.proposals.linearised import derived_guide

    if defines(context.dynamics.model, "guide"):
        return OwnGuide.of(context)
    try:
        return derived_guide(context)
    except UnsupportedError as error:
        return str(error)


def guided_move(guide: Guide, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
    if moment.present:
        return guide.move(x, moment, batch, context.dynamics)
    return context.dynamics.transition(x, moment, batch), np.zeros(batch.size)


@attrs.frozen
class Guided(Proposal):
    """Moves each particle by the model's `guide`, or else by a proposal that is derived from the model.

    The derived one is optimal for Gaussian noise with a linear Gaussian observation, and otherwise linearised.
    """

    _guide: Guide = derived_field()

    @property
    def _is_informed(self) -> bool:
        """Once it is prepared: whether the observation changes where the particles go."""
        return self._guide.informed

    def prepare(self, context: Context) -> Proposal:
        guide = guide_for(context)
        if isinstance(guide, str):
            raise UnsupportedError(
                f"guided cannot derive a proposal. {guide} Give the model a method guide(self, x, step), or use "
                '"auxiliary" or "system-noise".'
            )
        return holding(self, _guide=guide)

    def stages(self, context: Context) -> Stages:
        return Stages(move=self.move)

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        return guided_move(self._guide, x, moment, batch, context)

    def review(self, result: Any) -> None:
        if not self._is_informed:
            warn(
                "The observation's mean does not depend on the step's own noise, so guided moved the particles "
                'as system-noise does, at more cost. Use "auxiliary", or give the model a method guide.'
            )
