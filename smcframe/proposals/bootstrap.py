"""The Monte Carlo filter of Kitagawa (1996): particles move by the model's own transition."""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, Proposal, Stages
from smcframe.model.rng import Batch
from smcframe.support.validation import as_whole


@attrs.frozen
class SystemNoise(Proposal):
    """Moves each particle by the model's transition, and weighs it by the observation's density.

    With `draws` above 1 (section 4.1 of the paper), each of the m resampled particles gets that many draws of
    the noise, and m are resampled from them all at every step.
    """

    draws: int = attrs.field(default=1, converter=as_whole("draws"))  # type: ignore[misc]
    is_transition = _is_blind = True

    @property
    def offspring(self) -> int:  # type: ignore[override]
        return self.draws

    @property
    def resamples_always(self) -> bool:  # type: ignore[override]
        return self.draws > 1

    def stages(self, context: Context) -> Stages:
        return Stages()

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        new = context.dynamics.transition(x, moment, batch)
        return new, context.dynamics.log_likelihood(new, moment, batch)
