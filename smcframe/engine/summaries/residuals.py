"""One-step predictive residuals: where each observed value falls in the distribution predicted for it."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from smcframe import distributions
from smcframe.data.moment import Moment
from smcframe.distributions import Distribution, MultivariateNormal, Normal
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context
from smcframe.engine.summaries import moments
from smcframe.engine.table import Key
from smcframe.errors import UnsupportedError
from smcframe.model.dynamics import present_values
from smcframe.model.rng import Batch
from smcframe.model.step import Step

_WITHOUT_ATOMS = tuple(
    getattr(distributions, name)
    for name in ("Normal", "Cauchy", "Laplace", "StudentT", "PearsonVII", "Uniform", "LogNormal", "Gamma", "Beta")
)
"""These need the distribution function only once, which is most of the cost."""


def residuals(before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> dict[Key, np.ndarray]:
    """The probability integral transform of each column, and NaN where it is missing.

    A value that has a probability of its own, as a count or a limit of detection does, is spread evenly over
    that probability (Smith, 1985; Brockwell, 2007).
    """
    uniforms = np.full(len(moment.y), np.nan)
    if moment.present:
        known = context.proposal.residuals(before, moment, context)
        if len(known) < len(uniforms):
            uniforms = _from_points(before, cloud, moment, context)
        uniforms[list(known)] = list(known.values())
    uniforms[~context.dynamics.signature.ordered_columns] = np.nan
    return {("residuals",): np.where(np.isnan(moment.y), np.nan, uniforms.clip(0, 1))}


def _from_points(before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> np.ndarray:
    dynamics, uniforms = context.dynamics, np.full(len(moment.y), np.nan)
    arrays, weights = context.proposal.prior(before, cloud, moment, context)
    jitter = context.randomness.noise("residuals", moment.t, 0, len(moment.y)).uniform()
    by_rank = set()

    def below(x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        found = {}
        for name, distribution in dynamics.distributions(Step(dynamics, "observation", x, moment, batch)).items():
            output = dynamics.signature.outputs[name]
            if (value := present_values(output, moment)[0]) is None:
                continue
            with contextlib.suppress(UnsupportedError):  # a density alone gives no residual, as the verdict says
                try:
                    lower, upper = probabilities_below(distribution, value)
                except UnsupportedError:  # a draw for each particle estimates the same
                    drawn = distribution.sample(batch.noise("residual draws " + name, moment.t))
                    lower, upper = 1.0 * (drawn < value), 1.0 * (drawn <= value)
                    by_rank.add(name)
                found[name] = np.broadcast_to(lower + output.pick(jitter) * (upper - lower), (*output.rows, batch.size))
        return found

    for name, values in context.map(below, arrays, moment).items():
        columns, share = dynamics.signature.outputs[name].columns, moments.mean(values, weights)
        # The observation is one more draw, so its rank among them is never the very end of the scale.
        uniforms[columns] = (share * weights.ess + jitter[columns]) / (weights.ess + 1) if name in by_rank else share
    return uniforms


def probabilities_below(distribution: Distribution, value: Any) -> tuple[Any, Any]:
    """For each row: the probability of less than `value`, and of `value` or less."""
    distribution = row_by_row(distribution)
    upper = distribution.cdf(value)
    if type(distribution) in _WITHOUT_ATOMS:
        return upper, upper
    return distribution.cdf(value - 1 if distribution.discrete else np.nextafter(value, -np.inf)), upper


def row_by_row(distribution: Distribution) -> Distribution:
    """A joint normal's margins, or any other distribution as it is."""
    if isinstance(distribution, MultivariateNormal):
        return Normal(distribution.mean, np.sqrt(distribution.variance))
    return distribution
