"""One-step predictive residuals: where each observed value falls in the distribution predicted for it."""

from __future__ import annotations

import numpy as np

from smcframe.engine import moments
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.context import Context
from smcframe.engine.table import Key
from smcframe.errors import UnsupportedError
from smcframe.model.dynamics import present_values
from smcframe.model.randomness import Batch
from smcframe.model.step import Moment, Step


def residuals(before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> dict[Key, np.ndarray]:
    """The probability integral transform of each column, randomised for counts, and NaN where it is missing."""
    dynamics, uniforms = context.dynamics, np.full(len(moment.y), np.nan)
    if not moment.present:
        return {("residuals",): uniforms}
    arrays, weights = context.proposal.prior(before, cloud, moment, context)
    jitter = context.randomness.noise("residuals", moment.t, 0, len(moment.y)).uniform()

    def below(x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        step, found = Step(dynamics, "observation", x, moment, batch), {}
        for name, distribution in dynamics.distributions(step).items():
            output = dynamics.signature.outputs[name]
            value, share = present_values(output, moment)[0], output.pick(jitter)
            if value is None:
                continue
            try:
                upper = distribution.cdf(value)
                lower = distribution.cdf(value - 1) if output.discrete else upper
            except UnsupportedError:  # a draw for each particle estimates the same
                drawn = distribution.sample(batch.noise("residual draws " + name, moment.t))
                lower, upper = 1.0 * (drawn < value), 1.0 * (drawn <= value)
            found[name] = np.broadcast_to(lower + share * (upper - lower), (*output.rows, batch.size))
        return found

    for name, values in context.map(below, arrays, moment).items():
        uniforms[dynamics.signature.outputs[name].columns] = moments.mean(values, weights).clip(0, 1)
    return {("residuals",): np.where(np.isnan(moment.y), np.nan, uniforms)}
