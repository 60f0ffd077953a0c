"""Summaries of angles (Mardia and Jupp, 2000, section 2.3), from the plain summaries of their sines and cosines.

With S and C the weighted means of those, and R² = S² + C², the mean is atan2(S, C) and the deviation is
sqrt(-2 log R), which for a normal distribution that is wrapped round the circle is that of the normal. The quantiles
are those of the values once each has been brought within pi of the mean.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.engine.summaries import moments
from smcframe.engine.summaries.marginals import described
from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import circular as kernels
from smcframe.support.circle import near

Describe = Callable[[np.ndarray], np.ndarray]
"""From `(rows, particles)` values, a table of each row's weighted mean and deviation."""


def circular_moments(rows: np.ndarray, describe: Describe, variances: np.ndarray | None = None) -> np.ndarray:
    """A table of each row's mean and deviation. With `variances`, each particle holds a normal distribution."""
    parts, within = np.empty((2 * len(rows), rows.shape[1])), np.zeros(len(rows))
    kernels.directions(np.require(rows, np.float64, ["C", "W"]), parts)
    if variances is not None:
        parts *= np.exp(-0.5 * np.vstack([variances, variances]))
        within += describe(-np.expm1(-variances))[:, 0]
    table = np.empty((len(rows), 2))
    kernels.resultants(describe(parts), within, table)
    return table


def under(weights: Weights) -> Describe:
    """For a cloud, which may be spread over workers."""
    return lambda rows: described([(rows, weights)], np.empty(0))[0]


def on_one_turn(x: Arrays, angles: Collection[str], weights: Weights) -> Arrays:
    """The same particles with each angle within pi of its mean, so that they can be added or fitted as numbers.

    The turn is that of their plain mean, so a cloud that does not lie across a cut stays as it is.
    """
    x = dict(x)
    for name in (name for name in angles if name in x):
        rows = moments.as_rows(x[name])
        means = near(circular_moments(rows, under(weights))[:, 0], moments.mean(rows, weights))
        x[name] = near(rows, means[:, None]).reshape(x[name].shape)
    return x
