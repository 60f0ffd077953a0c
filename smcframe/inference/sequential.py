"""The steps of SMC2 (Chopin, Jacob and Papaspiliopoulos, 2013).

Each parameter value has a filter, and its weight is multiplied by that filter's likelihood of each new observation. The
weighted mean of those likelihoods estimates the observation's evidence. When the weights grow uneven, the values are
resampled with their filters, and moved by steps of PMMH on the data so far.

Two changes would leave too few values with any weight if they were made at once: an observation that says very much,
and the exchange of every filter for a larger one. Both are made in stages, through the densities
prior x before^(1 - power) x after^power, where `before` and `after` are the two likelihoods.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from smcframe.errors import ImpossibleObservationError, TooLargeError
from smcframe.executors import Serial
from smcframe.inference.filters import changed, members_at
from smcframe.inference.independent import FittedT
from smcframe.inference.likelihood import Target
from smcframe.inference.population import Advance, Filters, packed
from smcframe.inference.priors import Priors
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline.jobs.collection import streams
from smcframe.pipeline.jobs.likelihoods import Likelihoods
from smcframe.pipeline.jobs.runner import Job
from smcframe.pipeline.pipeline import Pipeline
from smcframe.resamplers import Systematic
from smcframe.support.memory import available_memory, size_in_words

_UNEVEN, _FLOOR = 0.5, 0.3
"""The shares of the effective sample size below which the values are moved, and below which no stage takes it."""
_UNMOVED, _MOST_MOVES, _MOST_STAGES = 0.15, 12, 100
"""Moves go on until no more than this share of the values are still the copies that resampling made."""
_NOISY, _PROBES = 2.0, 48
"""The variance of a filter's log-likelihood above which the particles grow, and how many pairs measure it."""
MOST_PARTICLES = 16_384
_DEGREES = 8
_COPIES, _ALWAYS_FITS = 5, 2**27
"""How many sets of clouds a move holds at once, and the bytes below which the memory is not looked at."""

Evaluate = Callable[[np.ndarray, Stream], tuple[Filters, np.ndarray]]
"""Runs new filters at some points. It gives them, with their `before`. Their own log-likelihoods are `after`."""


@attrs.define(eq=False)
class Population:
    """All that the next observation needs."""

    filters: Filters
    log_weights: np.ndarray
    history: np.ndarray
    """For each step so far: the log evidence of its observation, and the number of particles in a filter."""
    particles: float
    epoch: float = 0
    """How often the values have been moved. It names the streams, so that copies of a filter draw apart."""
    variance: float = 0.0
    """That of the log evidence from the epochs before this one, if their moves mixed well."""
    refused: float = 0
    unmoved: float = 0.0
    """The largest share of copies that the moves have ever left."""
    noise: float = 0.0
    """The variance of a filter's log-likelihood, when it was last measured."""

    @property
    def t(self) -> int:
        return len(self.history)

    def record(self) -> dict[str, Any]:
        own = attrs.asdict(self, recurse=False)
        return attrs.asdict(own.pop("filters"), recurse=False) | own

    @classmethod
    def read(cls, record: dict[str, np.ndarray]) -> Population:
        filters = Filters(*(record[field.name] for field in attrs.fields(Filters)))
        others = (record[field.name] for field in attrs.fields(cls)[1:])
        return cls(filters, *(each if each.ndim else each.item() for each in others))  # type: ignore[arg-type]


@attrs.define(eq=False)
class Sequential:
    """Takes a population through the data of `target`, within one job."""

    job: Job
    target: Target
    priors: Priors
    randomness: Randomness
    size: int
    most_particles: int
    shares_code: bool = True
    _prepared: dict[int, tuple[Likelihoods, tuple[int, ...]]] = attrs.field(factory=dict, init=False)

    def likelihoods(self, particles: float) -> tuple[Likelihoods, tuple[int, ...]]:
        """Those of filters with so many particles, and the shape of their clouds."""
        if (count := int(particles)) not in self._prepared:
            source = changed(self.target.source, functools.partial(_with_particles, count))
            points = [*self.priors.aside(), self.priors.start] if self.shares_code else []
            likelihoods = attrs.evolve(self.target, source=source).likelihoods(points)
            members = members_at(likelihoods, self.priors.start)
            assert members
            shape = packed(members[0].filter(("trial",)).init().cloud).shape
            self._check_fits(count, shape)
            self._prepared[count] = likelihoods, shape
        return self._prepared[count]

    def _check_fits(self, count: int, shape: tuple[int, ...]) -> None:
        needed = 8 * _COPIES * self.size * math.prod(shape)
        if needed > _ALWAYS_FITS and needed > (available := available_memory()):
            raise TooLargeError(
                f"{self.size:,} filters of {count:,} particles need about {size_in_words(needed)}, and "
                f"{size_in_words(available)} is available: give a smaller size=, fewer particles or a smaller "
                "most_particles=."
            )

    def epoch(self, given: Population, _: object = None) -> dict[str, Any]:
        """Goes on until the values have been moved once, or the data end."""
        population, end = attrs.evolve(given), len(streams(self.target.data)[0][1])
        while population.t < end and population.epoch == given.epoch:
            self._some_steps(population, min(population.t + 1 + population.t // 6, end))
        return population.record() | {"steps": population.t - given.t}

    def _some_steps(self, population: Population, stop: int) -> None:
        """Runs ahead to `stop`. If the weights grew uneven on the way, the steps up to there are taken again."""
        t, old, stream = population.t, population.filters, ("step", int(population.epoch))
        start = old if t else old.points
        filters, increments = self._advance(population, start, stream, t, stop, population.particles)
        logs = np.cumsum(np.column_stack([population.log_weights, increments]), axis=1)
        uneven = [step for step in range(1, stop - t + 1) if effective_share(logs[:, step]) < _UNEVEN]
        steps = uneven[0] if uneven else stop - t
        if t + steps < stop:
            filters, _ = self._advance(population, start, stream, t, t + steps, population.particles)
        means = [_log_mean(logs[:, step]) for step in range(steps + 1)]
        if means[-1] == -math.inf:
            raise ImpossibleObservationError(
                f"No value of the parameters makes the observation at {self._moment(t + steps)} possible: check it, "
                "or give wider priors, a larger size= or more particles."
            )
        population.filters, population.log_weights, evidences = filters, logs[:, steps], np.diff(means)
        if uneven:
            before = np.cumsum(np.column_stack([old.log_likelihoods, increments[:, : steps - 1]]), axis=1)[:, -1]
            population.log_weights = logs[:, steps - 1]
            evidences[-1] = self._bridge(population, before, functools.partial(self._with_last, population, t + steps))
            self._grow(population, t + steps)
        rows = np.column_stack([evidences, np.full(steps, population.particles)])
        population.history = np.vstack([population.history, rows])

    def _with_last(self, population: Population, t: int, points: np.ndarray, stream: Stream) -> tuple[Filters, Any]:
        filters, increments = self._advance(population, points, stream, 0, t, population.particles)
        return filters, increments[:, :-1].sum(axis=1)

    def _grow(self, population: Population, t: int) -> None:
        """Exchanges the filters for larger ones if their likelihoods have become noisy."""
        old, stream = population.particles, ("grow", int(population.epoch))

        def run(points: np.ndarray, stream: Stream, particles: float) -> Filters:
            return self._advance(population, points, stream, 0, t, particles)[0]

        points = population.filters.points[np.linspace(0, len(population.log_weights) - 1, _PROBES).astype(int)]
        first, second = (run(points, (*stream, "probe", at), old).log_likelihoods for at in range(2))
        # The median of a squared normal is 0.455 of its mean. Two filters that both fail count as far apart.
        population.noise = float(np.median(np.nan_to_num(np.square(first - second), nan=math.inf)) / 0.91)
        if population.noise <= _NOISY or old >= self.most_particles:
            return
        population.particles = new = min(old * (2 if population.noise < 2 * _NOISY else 4), self.most_particles)
        population.noise *= old / new
        before, population.filters = population.filters.log_likelihoods, run(population.filters.points, stream, new)
        # Both filters estimate the same evidence, so their ratio is known to be 1.
        self._bridge(
            population, before, lambda at, own: (run(at, own, new), run(at, (*own, "old"), old).log_likelihoods)
        )

    def _bridge(self, population: Population, before: np.ndarray, evaluate: Evaluate) -> float:
        """Reweighs and moves values that were weighed by `before`. Gives the log of the ratio of the two evidences."""
        power, total = 0.0, 0.0
        for stage in range(_MOST_STAGES):
            logs = population.log_weights
            gains = np.where(before > -math.inf, population.filters.log_likelihoods - before, -math.inf)
            rise = 1 - power if stage == _MOST_STAGES - 1 else _rise(logs, gains, 1 - power)
            power, new = 1.0 if rise == 1 - power else power + rise, logs + rise * gains
            total += _log_mean(new) - _log_mean(logs)
            population.epoch += 1
            population.variance += (1 / effective_share(new) - 1) / len(new)
            before = self._move(population, new, before, power, evaluate)
            if power == 1:
                break
        return total

    def _move(
        self, population: Population, logs: np.ndarray, before: np.ndarray, power: float, evaluate: Evaluate
    ) -> np.ndarray:
        """Resamples by these log-weights, and takes Metropolis steps. Gives the new `before`.

        The proposals are drawn from a Student's t that is fitted to the values. If few of those are accepted, as when
        the posterior is curved or has several modes, every other proposal is a short step instead.
        """
        rng, size = self.randomness.generator("move", int(population.epoch)), len(logs)
        weights, filters = np.exp(logs - _log_mean(logs)) / size, population.filters
        mean = weights @ filters.points
        covariance = np.atleast_2d(np.cov(filters.points.T, aweights=weights, ddof=0))
        root = np.linalg.cholesky(covariance + np.diag(1e-9 * covariance.diagonal() + 1e-18))
        ancestors = Systematic().ancestors(weights, size, rng)
        filters, before, unmoved = filters.take(ancestors), before[ancestors], np.ones(size, bool)

        def log_target(own: Filters, before: np.ndarray) -> np.ndarray:
            return own.log_priors + power * own.log_likelihoods + ((1 - power) * before if power < 1 else 0.0)

        law, walks, reach = FittedT(mean, root, _DEGREES), False, 1.2 / math.sqrt(len(mean))
        for move in range(_MOST_MOVES):
            if walks:
                points = filters.points + reach * rng.standard_normal(filters.points.shape) @ root.T
            else:
                points = law.draws(size, rng)
            others, their_before = evaluate(points, ("move", int(population.epoch), move))
            odds = log_target(others, their_before) - log_target(filters, before)
            odds += 0.0 if walks else law.log_density(filters.points) - law.log_density(points)
            accepted = np.log(rng.random(size)) < odds
            filters, before = filters.replaced(accepted, others), np.where(accepted, their_before, before)
            unmoved &= ~accepted
            if move and unmoved.mean() <= _UNMOVED:
                break
            reach *= 0.5 if walks and accepted.mean() < 0.15 else 1.0
            walks = not walks and accepted.mean() < 0.15
        population.filters, population.log_weights = filters, np.zeros(size)
        population.unmoved = max(population.unmoved, float(unmoved.mean()))
        return before

    def _advance(
        self, population: Population, given: Any, stream: Stream, t: int, stop: int, particles: float
    ) -> tuple[Filters, np.ndarray]:
        """`Advance`, on the executor. `given` is filters, or points for new ones."""
        size = len(given.points if isinstance(given, Filters) else given)
        workers = getattr(self.job.executor, "workers", None) or 8
        parts = np.array_split(np.arange(size), 1 if isinstance(self.job.executor, Serial) else min(2 * workers, size))
        items = [
            (given.take(rows) if isinstance(given, Filters) else given[rows], [(*stream, at) for at in rows.tolist()])
            for rows in parts
        ]
        likelihoods, shape = self.likelihoods(particles)
        found: dict[int, Any] = {}
        self.job.each(Advance(likelihoods, self.priors, shape, t, stop), items, found.__setitem__)
        filters, increments, refused = zip(*(found[at] for at in range(len(items))), strict=True)
        population.refused += sum(refused)
        return Filters.joined(filters), np.concatenate(increments)

    def _moment(self, t: int) -> object:
        return streams(self.target.data)[0][1].moment(t)


def _with_particles(count: int, pipeline: Pipeline) -> Pipeline:
    return pipeline.particles(count, block=pipeline.plan.block)


def _log_mean(logs: np.ndarray) -> float:
    top = logs.max()
    return top + math.log(np.exp(logs - top).mean()) if top > -math.inf else -math.inf


def effective_share(logs: np.ndarray) -> float:
    """The effective sample size, over the number of weights."""
    return math.exp(2 * _log_mean(logs) - _log_mean(2 * logs)) if logs.max() > -math.inf else 0.0


def _rise(logs: np.ndarray, gains: np.ndarray, most: float) -> float:
    """The largest power of the gains, up to `most`, that leaves enough of the values which they do not rule out."""
    floor, low, high = _FLOOR * min(1.0, 2 * effective_share(np.where(gains > -math.inf, logs, -math.inf))), -200.0, 0.0
    if effective_share(logs + most * gains) >= floor:
        return most
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if effective_share(logs + most * math.exp(middle) * gains) >= floor else (low, middle)
        )
    return most * math.exp(low)
