"""How noisy the log-likelihood is, and how many particles make it quiet enough."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother
from smcframe.engine.table import Key
from smcframe.errors import DeviceError, OptionError, UnsupportedError
from smcframe.executors import Executor
from smcframe.inference.averages import sample_variance
from smcframe.inference.likelihood import Source, Target, bare, first_made, unsummarised
from smcframe.pipeline.jobs.collection import known_of, members
from smcframe.pipeline.pipeline import Pipeline
from smcframe.proposals import Genetic, Twisted
from smcframe.proposals.ordered import QuasiRandom
from smcframe.support.validation import how_many, is_number, whole

_FEWEST_PARTICLES, _FEWEST_LINES, _MOST_PILOTS = 16, 5, 12


@attrs.frozen(eq=False, repr=False)
class ParticleChoice:
    particles: int
    pipeline: Pipeline
    """With that many particles, and no checkpoint."""
    pilots: dict[int, float]
    """The variance of the log-likelihood at each number of particles that was tried."""

    def __repr__(self) -> str:
        pilots = ", ".join(f"{variance:.3g} at {particles}" for particles, variance in self.pilots.items())
        return f"ParticleChoice(particles={self.particles}, from a variance of {pilots})"


def choose_particles(
    pipeline: Source,
    y: Any,
    variance: float = 0.1,
    *,
    pilot: int = 1000,
    replicates: int = 100,
    most: int = 10_000_000,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> ParticleChoice:
    """The number of particles at which the log-likelihood has this variance, by the rule of Kitagawa (1998).

    The variance of `replicates` runs with `pilot` particles is taken to fall as one over their number. That law
    holds only once the variance is small, and not for ever, so a pilot is followed by another until the answer is
    within ten times its size. An answer above `most` is an error.
    """
    if not (is_number(variance) and 0 < variance < math.inf):
        raise OptionError(f"variance is {variance!r}: give a positive number.")
    size = whole("pilot", pilot)
    count = how_many("replicates", replicates, 2)
    most = whole("most", most)
    first = first_made(pipeline, [{}])
    pilots = dict[int, float]()
    target = Target.of(first, first, y, times, t0, covariates)
    with first._job("choose_particles", target.data, {}) as job:
        task = functools.partial(_pilot, attrs.evolve(target, seed=job.seed))
        for _ in range(_MOST_PILOTS):
            records = job.run(task, {f"{size} {n}": (size, n) for n in range(count)}, note=f"{size} particles")
            pilots[size] = found = sample_variance(np.array([each["value"] for each in records]))
            wanted = max(size * found / variance, _FEWEST_PARTICLES)
            if wanted > most and (found <= 1 or 10 * size > most or (found == math.inf and len(pilots) > 2)):
                raise UnsupportedError(
                    f"The log-likelihood has a variance of {found:.3g} with {size:,} particles, so {variance:g} would "
                    f"take more than {most:,}: give the noise heavier tails, check that the parameters "
                    "suit the data, or raise variance= or most=."
                )
            if size / 10 <= wanted <= 10 * size and found <= max(1, 2 * variance):
                break
            size = _rounded(min(max(wanted / 3, 2 * size), 10 * size) if wanted > size else 2 * wanted)
    particles = _rounded(min(wanted, most))
    return ParticleChoice(particles, _resized(first, particles).checkpoint(None), pilots)


def _rounded(count: float) -> int:
    """Up, to two figures."""
    unit = 10 ** max(int(math.log10(count)) - 1, 0)
    return math.ceil(count / unit) * unit


def _resized(pipeline: Pipeline, particles: int) -> Pipeline:
    return pipeline.particles(particles, block=pipeline.plan.block)


def _pilot(target: Target, item: tuple[int, int], executor: Executor) -> dict[str, float | None]:
    resized = attrs.evolve(target, source=_resized(target.source, item[0]))  # type: ignore[arg-type]
    return {"value": resized.likelihoods()([({}, ("pilot", *item))], executor)[0]}


@attrs.frozen
class LikelihoodVariance:
    log_likelihood: float
    variance: float
    """That of the log-likelihood over runs with other seeds, as this one run estimates it."""
    lines: float
    """The effective number of ancestors in x0 that the last particles have, which the estimate rests on."""
    trusted: bool


def likelihood_variance(
    pipeline: Source, y: Any, *, times: Any = None, t0: Any = None, covariates: Any = None
) -> LikelihoodVariance:
    """The variance of the log-likelihood from a single run. It warns if the estimate cannot be trusted.

    The descendants of each particle of x0 are nearly a filter of their own, so the spread of their total weights
    tells the variance (Chan and Lai, 2013; Lee and Whiteley, 2018). Each worker holds the whole cloud's ancestors.
    """
    first = first_made(pipeline, [{}])
    if isinstance(first.plan.proposal, Genetic):
        raise UnsupportedError("The genetic filter's crossover leaves no ancestral lines: use inference.replicate.")
    if first.plan.method:
        raise UnsupportedError("A method leaves no ancestral lines to tell the variance: use inference.replicate.")
    if first.plan.device != "cpu":
        raise DeviceError('A GPU keeps no ancestral lines: use inference.replicate, or .device("cpu").')
    if isinstance(first.plan.proposal, QuasiRandom | Twisted):
        raise UnsupportedError(
            "One run cannot tell its own variance under quasi_random() or the twisted proposal: use "
            "inference.replicate(pipeline, y, 100).variance."
        )
    target = Target.of(first, first, y, times, t0, covariates)
    parts = [(stream, series, known_of(target.data, name)) for name, stream, series in members(target.data)]
    with first._job("likelihood_variance", target.data, {}, len(parts)) as job:
        task = functools.partial(_follow_lines, bare(first).seed(job.seed), job.checkpoint, job.deadline)
        records = job.run(task, {str(n): part for n, part in enumerate(parts)})
    value, variance, chance = (sum(each[name].item() for each in records) for name in ("value", "variance", "chance"))
    lines = min(each["lines"].item() for each in records)
    if lines < _FEWEST_LINES:
        job.warn(
            f"The variance from a single run cannot be trusted: in effect the last particles descend from {lines:.2g} "
            "of x0's. Use more particles, or inference.replicate(pipeline, y, 100).variance."
        )
    elif chance > 10 * variance:
        job.warn(
            "The variance from a single run cannot be trusted: it is small beside what resampling does to the lines "
            "by chance. Use inference.replicate(pipeline, y, 100).variance."
        )
    return LikelihoodVariance(value, variance, lines, lines >= _FEWEST_LINES and chance <= 10 * variance)


def _follow_lines(pipeline: Pipeline, checkpoint: Any, deadline: Any, item: Any, executor: Executor) -> dict[str, Any]:
    stream, series, known = item
    own = unsummarised(pipeline.set(known)).smoother(_Lines()).stream(*stream).executor(executor)
    result = own._planned(checkpoint=checkpoint and checkpoint.within(("lines", *stream), deadline)).run(series)
    crowding = result.extras["lines", "crowding"].item()
    chance = result.extras["lines", "chance"].item()
    # If the likelihood is log-normal, its squared mean over its mean square is exp(-variance).
    variance = max(-math.log1p(-crowding) - chance, 0.0) if crowding < 1 - 1e-9 else math.inf
    return {"value": result.log_likelihood, "variance": variance, "chance": chance, "lines": 1 / crowding}


_ORIGINS, _WEIGHTS, _CHANCE = ("origins",), ("log weights",), ("shared", "chance")


@attrs.frozen
class _Lines(Smoother):
    """Follows each particle's ancestor in x0.

    The crowding, the sum of the squares of the lines' shares of the weight, grows by selection, which is noise in
    the likelihood, and by the chance of resampling, which is not. For multinomial resampling Lee and Whiteley allow
    1 / m a step for that. Here it is measured, as the squared change of the shares, so any resampler will do.
    """

    follows_ancestry = True

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        share = context.share
        chance = np.array([-math.log1p(-1 / max(share.total, 2))])
        return {_ORIGINS: np.arange(share.size) + share.start, _WEIGHTS: _selecting(cloud, context), _CHANCE: chance}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        new = memory | {_WEIGHTS: _selecting(cloud, context)}
        if cloud.lineage is not None:
            new |= cloud.lineage.take({_ORIGINS: memory[_ORIGINS]})
            before, after = _shares(memory, context), _shares(new | {_WEIGHTS: np.zeros(context.share.size)}, context)
            change = np.square(after - before).sum() / max(1 - np.square(before).sum(), 1e-9)
            new[_CHANCE] = memory[_CHANCE] - math.log1p(-min(change, 0.5))
        return new, None

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        crowding = np.square(_shares(memory, context)).sum()
        return {("lines", "crowding"): np.array(crowding), ("lines", "chance"): memory[_CHANCE]}


def _selecting(cloud: Cloud, context: Context) -> np.ndarray:
    """The log-weights that the next resampling will use."""
    if cloud.t == len(context.series):
        return cloud.weights.log
    tilt = context.proposal.look_ahead(cloud, context.series.moment(cloud.t + 1), context)
    return cloud.weights.log if tilt is None else cloud.weights.log + tilt


def _shares(memory: Memory, context: Context) -> np.ndarray:
    origins, log = context.share.whole(memory[_ORIGINS]), context.share.whole(memory[_WEIGHTS])
    totals = np.bincount(origins, np.exp(log - log.max()), len(log))
    return totals / totals.sum()
