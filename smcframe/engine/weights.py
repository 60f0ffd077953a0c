"""The weights of a cloud, in the three forms that the loop needs."""

from __future__ import annotations

import math

import attrs
import numpy as np

from smcframe.engine.partition import Share
from smcframe.kernels.lazy import weighing


@attrs.define(eq=False)
class Weights:
    """One worker's part of the weights, and their sums over the whole cloud. `weigh` makes them."""

    share: Share
    log: np.ndarray
    """Not normalised. All else follows from these."""
    values: np.ndarray
    """exp(log), scaled so that the cloud's largest is 1."""
    total: float
    """The sum of `values` over the cloud."""
    log_mean: float
    """The log of the mean of exp(log): -inf if every weight is zero."""
    ess: float
    integers: np.ndarray
    """For each block here, the sum of its integer weights: `values` times `share.scale`, rounded."""

    @property
    def normalised(self) -> np.ndarray:
        """This worker's part of weights that sum to 1."""
        return self.values / self.total


def weigh(log: np.ndarray, share: Share, top: float | None = None) -> Weights:
    """Weights from contiguous log-weights, none NaN or +inf. `top` is their maximum here, if it is known."""
    if top is None:
        top = max(share.sweep(weighing.maximum, log))
    if not share.alone:
        top = share.communicator.reduce(top, max)
    values, sums = np.empty(share.size), np.empty((share.blocks, 2))
    integers = np.empty(share.blocks, np.int64)
    share.sweep(weighing.exponentiate, log, top, share.scale, share.block, values, sums, integers)
    total, squares = share.sum(sums).tolist()
    if not total:
        return Weights(share, log, values, 0.0, -math.inf, 0.0, integers)
    log_mean = weighing.log_mean(float(top), total, share.total)
    return Weights(share, log, values, total, log_mean, total * total / squares, integers)


def equal_weights(share: Share) -> Weights:
    return weigh(np.zeros(share.size), share, 0.0)
