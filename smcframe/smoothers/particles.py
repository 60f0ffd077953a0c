"""Counting, drawing and naming particles, with the same outcome on any workers."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Memory
from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import LazyModule
from smcframe.model.rng import Randomness
from smcframe.model.signature import visible
from smcframe.resamplers import Systematic
from smcframe.result.data import ResultData

kernels = LazyModule("smcframe.kernels.ancestry")


def summarised_width(context: Context) -> int:
    """The numbers of each particle that are smoothed."""
    signature = context.dynamics.signature
    forms = signature.components | signature.derived
    return sum(forms[name].width for name in context.summarised)


def summarised(sample: Sample, context: Context) -> Arrays:
    """The values that the user wants smoothed."""
    return {name: detached(sample.values[name]) for name in context.summarised}


def detached(array: np.ndarray) -> np.ndarray:
    """An array that a smoother may keep for many steps. A view would keep its whole cloud in memory too."""
    return array if array.base is None else array.copy()


def carried(cloud: Cloud, context: Context) -> Arrays:
    """The arrays that the model reads, without any of the proposal's own."""
    return {name: cloud.arrays[name] for name in context.dynamics.signature.carried}


def part_of(arrays: Arrays, part: slice) -> Arrays:
    return {name: array[..., part] for name, array in arrays.items()}


def with_prefix(arrays: Mapping[str, np.ndarray], *prefix: str) -> Memory:
    """Named arrays as entries of a memory."""
    return {(*prefix, name): array for name, array in arrays.items()}


def strip_prefix(memory: Memory, *prefix: str) -> Arrays:
    """The arrays that `with_prefix` entered under this prefix."""
    return {key[-1]: array for key, array in memory.items() if key[:-1] == prefix}


def with_stream(context: Context, *stream: int | str) -> Context:
    """The context with independent randomness."""
    return attrs.evolve(context, randomness=_child(context.randomness, *stream))


_child = functools.lru_cache(maxsize=64)(Randomness.child)  # a new stream would hash its keys again at every step


def systematic(weights: Weights, t: int, context: Context) -> Lineage:
    """A systematic resampling. The pipeline's own resampler may be biased, or need the whole cloud."""
    return Systematic().select({}, weights, t, context)


def draw_indices(weights: Weights, t: int, context: Context) -> Lineage:
    """For each place, a particle drawn by weight, whatever the place.

    It is a systematic resampling, read off from a random start by a random stride. That needs no search and no
    random number for each place, and no worker needs all the weights.
    """
    share = context.share
    table = systematic(weights, t, context).ancestors
    first, stride = (int(u * share.total) for u in context.randomness.noise("deal", t, 0, 2).uniform().tolist())
    while math.gcd(stride, share.total) != 1:
        stride += 1
    if share.alone:
        return Lineage.of(kernels.strided(table, first, stride % share.total), share)
    places = (np.arange(share.size) * stride + (first + share.start * stride) % share.total) % share.total
    return Lineage.of(Lineage.of(places, share).take({"": table})[""], share)


def count_distinct(lineage: Lineage) -> int:
    """How many different particles a lineage fetches, over all workers."""
    share, route = lineage.share, lineage.route
    marks = np.zeros(share.size, np.uint8)
    kernels.mark(lineage.ancestors if route is None else lineage.ancestors[route.own], share.start, marks)
    for positions in route.sends.values() if route else ():
        marks[positions] = 1
    return share.communicator.sum(int(np.count_nonzero(marks)))


def collapsed(distinct: np.ndarray, result: ResultData) -> np.ndarray:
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
