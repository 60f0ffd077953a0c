"""Many steps of a plain filter that is split over processes, on the same few arrays.

The workers talk in Python, so this is the engine's own choosing and weighing. What it saves is the fresh arrays of
single steps, which do not fit the cache, and their checks. Like `striding`, it stops before a step that goes wrong.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.compiler import striding
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.engine.cloud import Cloud
from smcframe.engine.context import Context, Stride
from smcframe.engine.step import choose_parents, increment_of
from smcframe.engine.weights import weigh_into


def stride(dynamics: CompiledDynamics, cloud: Cloud, stop: int, context: Context) -> Stride | None:
    """Gives each step's increment of the likelihood alone. Every worker must ask, whatever its `stop`."""
    if striding.comb_offset(context) is None:
        return None
    old, inputs = striding.start(dynamics, cloud, stop, context) or ({}, np.empty(0))
    steps = context.share.communicator.reduce(len(inputs), min)
    while steps:
        last, increments = _run(dynamics, Cloud(cloud.t, old, cloud.weights), inputs[:steps], context)
        if last:
            return Stride(last, {("increment",): np.array(increments)})
        steps = len(increments)  # the step that went wrong has spoilt the weights of the one before
    return None


def _run(
    dynamics: CompiledDynamics, cloud: Cloud, inputs: np.ndarray, context: Context
) -> tuple[Cloud | None, list[float]]:
    """The last cloud, unless a step went wrong, and the increments up to there."""
    share, last, increments = context.share, cloud.t + len(inputs), []
    banks, log, values = [dynamics.empty(share.size) for _ in range(2)], np.empty(share.size), np.empty(share.size)
    for t, told in enumerate(inputs, cloud.t + 1):
        moment, new = context.series.moment(t), banks[t % 2]
        parents = choose_parents(cloud, moment, context)
        top = dynamics.advance(parents, told, new, log, context, 0, share.size)
        # If nothing will read these log-weights again, the weights take their place.
        spent = context.threshold >= 1 and t < last
        weights = weigh_into(log if spent else values, log, share, math.inf if math.isnan(top) else top)
        if not weights.total:
            return None, increments
        increments.append(increment_of(weights, moment))
        cloud = Cloud(t, new, weights, parents.lineage if t == last else None)
        del parents  # so that the next ancestors take the memory of these
    return cloud, increments
