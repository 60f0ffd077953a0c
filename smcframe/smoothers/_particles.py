"""Counting, drawing and naming particles, with the same outcome on any workers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.context import Context
from smcframe.engine.lineage import Lineage
from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import LazyModule
from smcframe.model.signature import visible
from smcframe.resamplers import Systematic
from smcframe.smoothers.base import Estimate, Memory

kernels = LazyModule("smcframe.kernels.ancestry")


def summarised_width(context: Context) -> int:
    """The numbers of each particle that are smoothed."""
    signature = context.dynamics.signature
    forms = signature.components | signature.derived
    return sum(forms[name].width for name in context.summarised)


def summarised(sample: Sample, context: Context) -> Arrays:
    """The values that the user wants smoothed."""
    return {name: sample.values[name] for name in context.summarised}


def carried(cloud: Cloud, context: Context) -> Arrays:
    """The arrays that the model reads, without any of the proposal's own."""
    return {name: cloud.arrays[name] for name in context.dynamics.signature.carried}


def part_of(arrays: Arrays, part: slice) -> Arrays:
    return {name: array[..., part] for name, array in arrays.items()}


def filed(arrays: Mapping[str, np.ndarray], *prefix: str) -> Memory:
    """Named arrays as entries of a memory."""
    return {(*prefix, name): array for name, array in arrays.items()}


def under(memory: Memory, *prefix: str) -> Arrays:
    """The arrays that were `filed` with this prefix."""
    return {key[-1]: array for key, array in memory.items() if key[:-1] == prefix}


def branched(context: Context, *stream: int | str) -> Context:
    """The context with independent randomness."""
    return attrs.evolve(context, randomness=context.randomness.child(*stream))


def combed(weights: Weights, t: int, context: Context) -> Lineage:
    """A systematic resampling. The pipeline's own resampler may be biased, or need the whole cloud."""
    return Systematic().select({}, weights, t, context)


def drawn(weights: Weights, t: int, context: Context) -> Lineage:
    """For each place, a particle drawn by weight, whatever the place.

    Picking at random from a systematic resampling needs no search, and no worker needs all the weights.
    """
    share, table = context.share, combed(weights, t, context).ancestors
    if share.alone:
        picks = share.map(
            lambda _, batch: {"": kernels.pick(batch.noise("pick", t).uniform(), table)}, context.randomness
        )
    else:
        uniforms = context.randomness.noise("pick", t, share.start, share.size).uniform()
        picks = Lineage.of(kernels.to_numbers(uniforms, share.total), share).take({"": table})
    return Lineage.of(picks[""], share)


def count_distinct(lineage: Lineage) -> int:
    """How many different particles a lineage fetches, over all workers."""
    share, route = lineage.share, lineage.route
    marks = np.zeros(share.size, np.uint8)
    kernels.mark(lineage.ancestors if route is None else lineage.ancestors[route.own], share.start, marks)
    for positions in route.sends.values() if route else ():
        marks[positions] = 1
    return share.communicator.sum(int(np.count_nonzero(marks)))


def collapsed(distinct: np.ndarray, result: Any) -> np.ndarray:
    """Which counts of distinct ancestors are too few to describe a distribution."""
    return distinct <= min(30, result.settings["particles"] // 10)


def sample_of(x: Arrays, weights: Weights, t: int, context: Context) -> Sample:
    """A smoothed sample. The derived values are worked out only if one of them is wanted."""
    if context.dynamics.signature.derived.keys().isdisjoint(context.summarised):
        return Sample(visible(x), weights)
    return context.sample(x, weights, context.series.moment(t))


def last_estimate(cloud: Cloud, context: Context, notes: Mapping[str, float]) -> Estimate:
    """At the last step there are no later data, so the smoothed sample is the filtered one."""
    return Estimate(cloud.t, context.proposal.filtered(cloud, context.series.moment(cloud.t), context), notes)
