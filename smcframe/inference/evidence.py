"""The posterior and the evidence after each observation, by SMC2."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.buffer import GrowingSeries
from smcframe.data.series import Series
from smcframe.errors import DataError, UnsupportedError
from smcframe.inference.likelihood import Source, Target, first_made, probes
from smcframe.inference.population import Filters
from smcframe.inference.priors import Priors
from smcframe.inference.sequential import MOST_PARTICLES, Population, Sequential, effective_share
from smcframe.model.rng import Randomness
from smcframe.model.validate import validate_model
from smcframe.pipeline.jobs.runner import Job
from smcframe.pipeline.pipeline import Pipeline
from smcframe.resamplers import Systematic
from smcframe.support.validation import how_many, whole


def smc2(
    pipeline: Source,
    y: Any,
    priors: Mapping[Any, Any],
    size: int = 1000,
    *,
    most_particles: int = MOST_PARTICLES,
    start: Mapping[str, float] | None = None,
    bounds: Mapping[str, Any] | None = None,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> SequentialPosterior:
    """Draws from the posterior, and the evidence, from one pass through the data that can be carried on later.

    Args:
        priors: As for `pmmh`, but each must be a distribution that can be drawn from.
        size: How many values of the parameters there are. Each has a filter, which starts with the pipeline's number
            of particles: 100 is usually enough.
        most_particles: The filters grow when their likelihoods become noisy, up to this many particles.
        start: Values at which the model is checked, if it refuses the pipeline's own.
        bounds: `(low, high)` by name, to cut a prior short. The evidence is then that of the shortened prior.
    """
    size, most = how_many("size", size, 10), whole("most_particles", most_particles)
    prior = Priors.of(priors, bounds, pipeline, start)
    source = prior.coordinates.source(pipeline)
    first = pipeline if isinstance(pipeline, Pipeline) else first_made(source, [prior.start])
    target = Target.of(source, first, y, times, t0, covariates)
    if not isinstance(target.data, Series):
        raise DataError("smc2 takes the observations of one series in their order: for a collection, use pmmh.")
    if first.plan.method:
        raise UnsupportedError("smc2 needs the particle filter's unbiased likelihood: give .method(None), or use pmmh.")
    if reason := first.plan.proposal._sees_ahead:
        raise UnsupportedError(f"smc2 takes one observation at a time, and {reason}: use another proposal.")
    settings = {**prior.settings(), "size": size, "most_particles": most}
    with first._job("smc2", target.data, settings, len(target.data), "steps", probes(source, prior.aside())) as job:
        points = prior.draws(size, Randomness(job.seed, (*first.plan.stream, "prior")))
        filters = Filters(points, np.zeros(size), np.zeros((size, 0)), np.zeros(size), np.empty((size, 0, 0)))
        population = Population(filters, np.zeros(size), np.empty((0, 2)), first.plan.particles)
        posterior = SequentialPosterior(first, attrs.evolve(target, seed=job.seed), prior, most, population)
        posterior._advance(job, posterior._target)
    return posterior


@attrs.define(eq=False, repr=False)
class SequentialPosterior:
    """What `smc2` knows after the data so far. `update` changes it."""

    _first: Pipeline
    _target: Target
    _priors: Priors
    _most_particles: int
    _population: Population
    _shares_code: bool = attrs.field(default=True, init=False)

    @property
    def t(self) -> int:
        """How many observations it has taken."""
        return self._population.t

    @property
    def seed(self) -> int | None:
        return self._target.seed

    @property
    def draws(self) -> dict[str, np.ndarray]:
        """By parameter, `size` equally weighted draws. Some are copies of others."""
        logs, rng = self._population.log_weights, self._randomness.generator("draws", self.t)
        weights = np.exp(logs - logs.max())
        picks = rng.permutation(Systematic().ancestors(weights / weights.sum(), len(logs), rng))
        return self._priors.named(self._population.filters.points[picks])

    @property
    def parameters(self) -> dict[str, float]:
        """The posterior means."""
        return {name: float(each.mean()) for name, each in self.draws.items()}

    @property
    def log_evidence(self) -> float:
        """The log of the density of all the data, with the parameters and the states integrated out."""
        return float(self.increments.sum())

    @property
    def increments(self) -> np.ndarray:
        """The log evidence of each observation, given those before."""
        return self._population.history[:, 0].copy()

    @property
    def standard_error(self) -> float:
        """That of `log_evidence`, if the moves mixed well. It is too small if they did not, so check another seed."""
        logs = self._population.log_weights
        return math.sqrt(self._population.variance + max(1 / effective_share(logs) - 1, 0.0) / len(logs))

    @property
    def particles(self) -> np.ndarray:
        """How many particles each filter had after each step."""
        return self._population.history[:, 1].astype(np.int64)

    def update(self, value: Any, *, time: Any = None, covariates: Any = None) -> SequentialPosterior:
        """Takes in one more observation, as an online filter's `update` does, and gives itself.

        The numbers are those of a call of `smc2` on all the data. After an error it is as it was.
        """
        assert isinstance(self._target.data, Series)
        rows = GrowingSeries(validate_model(self._first.model, self._target.data)[1])
        rows.append(value, time, covariates)
        target = attrs.evolve(self._target, data=rows.series.head(self.t + 1))
        with self._first.checkpoint(None).seed(self.seed)._job("smc2", target.data, {}, 1, "steps") as job:
            self._advance(job, target)
        return self

    def summary(self) -> Any:
        """A frame with a row for each parameter."""
        frame = self.to_frame().describe(percentiles=[0.025, 0.5, 0.975]).T
        return frame[["mean", "std", "2.5%", "50%", "97.5%"]].rename_axis("parameter")

    def to_frame(self) -> Any:
        """A row for each draw."""
        import pandas as pd

        return pd.DataFrame(self.draws).rename_axis("draw")

    @property
    def _randomness(self) -> Randomness:
        return Randomness(self.seed or 0, self._first.plan.stream)

    def _advance(self, job: Job, target: Target) -> None:
        """To the end of the target's data."""
        sizes = len(self._population.log_weights), self._most_particles
        for shares_code in (True, False) if self._shares_code else (False,):
            sampler = Sequential(job, target, self._priors, self._randomness, *sizes, shares_code)
            population = self._population
            while population.t < len(target.data):
                with np.errstate(all="ignore"):
                    key = f"{'' if shares_code else 'again '}from step {population.t}"
                    (record,) = job.run(sampler.epoch, {key: population}, lambda record: int(record["steps"]))
                population = Population.read(record)
            points = population.filters.points
            ends = map(self._priors.transforms.constrain, points[[*points.argmin(axis=0), *points.argmax(axis=0)]])
            if sampler.likelihoods(population.particles)[0].holds_at(list(ends)):
                break
        _review(self._population, population, job)
        self._target, self._population, self._shares_code = target, population, shares_code

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={each.mean():.4g} ± {each.std():.2g}" for name, each in self.draws.items())
        return f"SequentialPosterior({self.t} steps, {shown}, log_evidence={self.log_evidence:.2f})"


def _review(old: Population, new: Population, job: Job) -> None:
    if new.refused > old.refused:
        job.warn(
            f"The model refused its parameters, or gave NaN, in {new.refused - old.refused:.0f} filters, which counted "
            "as impossible. Narrow the priors to the values that the model allows."
        )
    if new.unmoved > max(old.unmoved, 0.5):
        remedy = "a larger most_particles=" if new.noise > 2 else "a larger size=, or pmmh"
        job.warn(
            f"The moves of smc2 have not mixed well: at one point {new.unmoved:.0%} of the values stayed where they "
            f"were, so the draws and the evidence are noisier than they look. Use {remedy}."
        )
