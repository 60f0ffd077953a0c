"""The smoother that runs a filter back through the model's backward equation (Yano, algorithm 2)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother
from smcframe.engine.table import Key
from smcframe.engine.weights import weigh
from smcframe.errors import UnsupportedError
from smcframe.model.rng import Batch
from smcframe.smoothers.particles import last_estimate, sample_of, strip_prefix, with_prefix, with_stream
from smcframe.smoothers.transition_density import ANY_MODEL

_LOG_WEIGHTS, _LOG_LIKELIHOOD = ("log weights",), ("shared", "log likelihood")


@attrs.frozen
class BackwardEquation(Smoother):
    """A filter that starts from the last cloud and runs back to x0, in memory that does not grow with the data.

    It forgets the data before each step, so it is an approximation that more particles do not improve. It is
    at its best near the start, where it undoes a poor prior.
    """

    expected_failures: ClassVar[Mapping[str, str]] = {"converges": "it forgets the data before each step"}

    def prepare(self, context: Context) -> Smoother:
        model = type(context.dynamics.model).__name__
        if "backward" not in context.dynamics.signature.uses:
            raise UnsupportedError(
                f"The backward-equation smoother needs {model}.backward(self, x, step), which undoes a step in "
                f"the form of transition, and there is none. {ANY_MODEL}"
            )
        if features := context.dynamics.signature.uses & {"previous", "previous_y"}:
            raise UnsupportedError(
                f"{model} reads step.{min(features)}, which the backward-equation smoother has yet to reach when it "
                f"weighs a step. {ANY_MODEL}"
            )
        return self

    def footprint(self, context: Context) -> float:
        return 3 * sum(each.width for each in context.dynamics.signature.components.values()) + 5

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        x = {name: cloud.arrays[name] for name in context.dynamics.signature.components}
        return with_prefix(x, "state") | {_LOG_WEIGHTS: cloud.weights.log, _LOG_LIKELIHOOD: np.zeros(1)}

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        if t == cloud.t:
            return memory, last_estimate(cloud, context, {"backward ess": cloud.weights.ess})
        branch = with_stream(context, "backward equation")
        moment = context.series.moment(t)

        def move(x: Arrays, undone: Moment, batch: Batch) -> Arrays:
            earlier = context.dynamics.backward(x, undone, batch)
            return earlier | {"": context.dynamics.log_likelihood(earlier, moment, batch)}

        x = strip_prefix(memory, "state")
        lineage = context.resampler.select(x, weigh(memory[_LOG_WEIGHTS], context.share), t, branch)
        x = branch.map(move, lineage.take(x), context.series.moment(t + 1))
        weights = weigh(x.pop(""), context.share)
        if not weights.total:
            raise UnsupportedError(
                f"Going back by {type(context.dynamics.model).__name__}.backward, no particle can give the "
                f"observation at {moment}: check that it undoes transition, or use more particles. {ANY_MODEL}"
            )
        total = memory[_LOG_LIKELIHOOD] + weights.log_mean
        memory = with_prefix(x, "state") | {_LOG_WEIGHTS: weights.log, _LOG_LIKELIHOOD: total}
        return memory, Estimate(t, sample_of(x, weights, t, context), {"backward ess": weights.ess})

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        return {("diagnostics", "backward log likelihood"): memory[_LOG_LIKELIHOOD].reshape(())}
