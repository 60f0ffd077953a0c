"""Resampling in the order of a Hilbert curve (Gerber and Chopin, 2015; Gerber, Chopin and Whiteley, 2019).

Nearby particles then have nearby offspring. Quasi-random filters and the correlated sampler both rest on that.
"""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context
from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import LazyModule, resampling
from smcframe.kernels.schemes import HILBERT, HILBERT_ROWS, RANDOM_OFFSET
from smcframe.resamplers.systematic import Ordered

_curve = LazyModule("smcframe.kernels.hilbert")


@attrs.frozen
class Hilbert(Ordered):
    """Systematic resampling of the particles, sorted by the first few rows of their components."""

    scheme = (HILBERT, RANDOM_OFFSET)

    def _offset(self, uniform: float) -> float:
        return uniform

    def select(self, arrays: Arrays, weights: Weights, t: int, context: Context) -> Lineage:
        share, key = context.share, context.randomness.key("resample")
        rows = [row for name in context.dynamics.signature.components for row in arrays[name].reshape(-1, share.size)]
        order = _curve.order_of([np.ascontiguousarray(share.whole(row)) for row in rows[:HILBERT_ROWS]])
        total = share.communicator.sum(int(weights.integers.sum()))
        grid = resampling.UniformGrid(share.scale, total, share.total, 1, resampling.shared_uniform(key, t), key, t)
        places = np.empty(share.total, np.int64)
        distinct = resampling.fill_ancestors(grid, share.whole(weights.values)[order], 0, 0, 0, places)
        lineage = Lineage.of(order[share.own(places)], share)
        lineage.fertile = 0 if share.start else distinct  # they are only ever summed over the workers
        return lineage
