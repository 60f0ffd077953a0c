"""The answers that a part is held to: exact for the kit's linear model, and else the plain filter's."""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np
from scipy import special, stats

from smcframe import Smoother
from smcframe.engine.summaries.moments import mean_and_variance
from smcframe.parts import Cloud, Context, Memory, Sample
from smcframe.testing.outcomes import mean_and_error
from smcframe.testing.reference_problems import Autoregression, Problem

_REPLICATES = 24


@attrs.frozen(eq=False)
class Answers:
    """The errors are standard errors, and zero where an answer is exact."""

    log_likelihoods: np.ndarray
    """Of the data up to each step, from 0."""
    likelihood_errors: np.ndarray
    moments: Mapping[str, np.ndarray]
    """By name, and then by the state's step, the last step of data, mean or deviation, and row."""
    errors: Mapping[str, np.ndarray]
    exact: bool


def answers(problem: Problem, particles: int, seed: int) -> Answers:
    if isinstance(problem.model, Autoregression):
        return _conditioned(problem)
    pipeline = problem.pipeline(particles, seed).summaries(quantiles=[], filtered=False).smoother(_EveryPath())
    results = [pipeline.stream("answers", each).run(problem.series) for each in range(_REPLICATES)]
    logs = np.array([np.cumsum([0, *result.increments]) for result in results])
    centre = special.logsumexp(logs, axis=0) - np.log(_REPLICATES)
    moments, errors = {}, {}
    for name in results[0].predicted.names:
        tables = np.array([result.extras["moments", name] for result in results])
        for table, result in zip(tables, results, strict=True):
            ahead = np.stack([result.predicted.mean(name), result.predicted.std(name)], 1)
            t = np.arange(len(result))
            table[t + 1, t] = ahead.reshape(len(t), 2, -1)
        moments[name], errors[name] = mean_and_error(tables)
    return Answers(centre, mean_and_error(np.exp(logs - centre))[1], moments, errors, False)


def _conditioned(problem: Problem) -> Answers:
    """Conditions the joint normal of all the states, with no filter's recursion."""
    series = problem.series
    size = len(series) + 1
    step = np.linalg.inv(np.eye(size) - 0.8 * np.eye(size, k=-1))
    mean = step @ np.array([0.5, *series.covariates["push"]])
    prior = step @ np.diag([1.0, *(0.49 * np.diff(series.times, prepend=series.t0))]) @ step.T
    logs = np.zeros(size)
    table = np.empty((size, size, 2, 1))
    for known in range(size):
        seen = 1 + np.flatnonzero(series.present[:known])
        surprise = series.values[seen - 1, 0] - mean[seen]
        marginal = prior[np.ix_(seen, seen)] + np.eye(len(seen))
        gain = np.linalg.solve(marginal, prior[seen]).T
        table[:, known, :, 0] = np.column_stack([mean + gain @ surprise, np.diag(prior - gain @ prior[seen]) ** 0.5])
        logs[known] = stats.multivariate_normal(cov=marginal).logpdf(surprise) if len(seen) else 0.0
    return Answers(logs, np.zeros(size), {"x": table}, {"x": np.zeros_like(table)}, True)


@attrs.frozen
class PathMeans(Smoother):
    """Resamples whole paths, and concludes the mean and the deviation of each of another smoother's estimands."""

    smoother: Smoother
    KEY = "estimand"
    follows_ancestry = True

    def prepare(self, context: Context) -> Smoother:
        return PathMeans(self.smoother.prepare(context))

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return {(name,): cloud.arrays[name][None] for name in context.dynamics.signature.carried}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, None]:
        past = memory if cloud.lineage is None else cloud.lineage.take(memory)
        return {key: np.concatenate([past[key], now]) for key, now in self.start(cloud, sample, context).items()}, None

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        found: Memory = {}
        for key, values in self.smoother.estimands({name: each for (name,), each in memory.items()}, context).items():
            mean = values @ cloud.weights.normalised
            variance = np.square(values - mean[..., None]) @ cloud.weights.normalised
            found["shared", *key] = np.stack([mean, np.sqrt(variance)])
        return found

    def conclude(self, memory: Memory, context: Context) -> Memory:
        return {(self.KEY, *key[1:]): each for key, each in memory.items()}


@attrs.frozen
class _EveryPath(Smoother):
    """Resamples whole paths, and records the moments of every earlier state at every step."""

    follows_ancestry = True

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return self.update({}, cloud, sample, context)[0]

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, None]:
        new: Memory = {}
        size = len(context.series) + 1
        for name in context.summarised:
            now = sample.values[name].reshape(1, -1, context.share.size)
            past = memory.get(("paths", name), now[:0])
            paths = np.concatenate([past if cloud.lineage is None else past[..., cloud.lineage.ancestors], now])
            table = memory.get(("shared", name), np.full((size, size, 2, now.shape[1]), np.nan)).copy()
            mean, variance = (each.reshape(len(paths), -1) for each in mean_and_variance(paths, cloud.weights))
            table[: len(paths), cloud.t] = np.stack([mean, np.sqrt(variance)], 1)
            new |= {("paths", name): paths, ("shared", name): table}
        return new, None

    def conclude(self, memory: Memory, context: Context) -> Memory:
        return {("moments", name): memory["shared", name] for name in context.summarised}
