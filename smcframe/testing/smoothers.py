"""The checks of a smoother."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe import Pipeline, Smoother
from smcframe.engine.table import Key
from smcframe.testing.answers import PathMeans
from smcframe.testing.convergence import Estimates, estimates, require_convergence
from smcframe.testing.outcomes import NotApplicable, limit, mean_and_error, require
from smcframe.testing.reference_problems import Problem
from smcframe.testing.runs import RunSubject, on_each_problem, started
from smcframe.testing.subject import Options, records, require_same

_STEPS, _REPLICATES = 5, 16
"""The paths that give the answers collapse on a long series."""


class SmootherSubject(RunSubject):
    names: tuple[str, ...] = ("shapes", "seeding", "purity", "pickling", "options", "workers", "resuming", "converges")

    def __init__(self, part: Smoother, given: Options) -> None:
        super().__init__(part, given)
        if type(part).conclude is not Smoother.conclude:
            self.names = (*self.names, "concludes")

    def using(self, part: Smoother, pipeline: Pipeline) -> Pipeline:
        return pipeline.smoother(part)

    def shapes(self) -> None:
        super().shapes()
        self._gives_something()

    def purity(self) -> None:
        super().purity()
        self._leaves_the_filter_alone()

    @on_each_problem
    def converges(self, problem: Problem) -> None:
        if not (rows := self._rows(problem)):
            raise NotApplicable("it gives no smoothed summaries")
        require_convergence(self, problem, functools.partial(self._estimates, problem, rows))

    @on_each_problem
    def concludes(self, problem: Problem) -> None:
        """What it concludes, against the means of its `estimands` over a larger filter's weighted paths."""
        if type(self.part).estimands is Smoother.estimands:
            raise NotApplicable("it has no estimands, which say what it concludes")
        series, count = problem.series.head(_STEPS), _REPLICATES * self.given.effort

        def runs(smoother: Smoother, particles: int, stream: str) -> list[Mapping[Key, np.ndarray]]:
            pipeline = problem.pipeline(particles, self.given.seed).smoother(smoother)
            pipeline = pipeline.summaries(quantiles=[], predicted=False, filtered=False)
            return [pipeline.stream(stream, each).run(series).extras for each in range(count)]

        particles = 4 * self.given.particles
        found, known = runs(self.part, particles, "concludes"), runs(PathMeans(self.part), 2 * particles, "answers")
        keys = [key[1:] for key in known[0] if key[0] == PathMeans.KEY]
        require(keys, "Its estimands are empty: give a function of the paths for some key of conclude.")
        for key in keys:
            label, truths = repr(" ".join(key)), np.array([run[PathMeans.KEY, *key] for run in known])
            require(key in found[0], f"Its estimands have {label}, which conclude does not give.")
            values = np.array([run[key] for run in found])
            require(
                values[0].size == truths[0, 0].size,
                f"It concludes {label} in the shape {values[0].shape}, and its estimand has {truths[0, 0].shape}.",
            )
            mean, error = mean_and_error(values.reshape(count, -1))
            truth, doubt = mean_and_error(truths[:, 0].reshape(count, -1))
            slack = 0.002 * truths[:, 1].mean(axis=0).ravel() + 1e-9 * (1 + np.abs(truth))  # for a bias of order 1/m
            excess = np.abs(mean - truth) / (
                limit(len(keys) * mean.size, 2 * count - 1) * np.hypot(error, doubt) + slack
            )
            at = np.argmax(excess)  # the first NaN, if there is one
            require(
                excess[at] <= 1,
                f"With {particles} particles, it concludes that {label} is {mean[at]:.4g} ± {error[at]:.1g}, and the "
                f"mean of its estimand is {truth[at]:.4g} ± {doubt[at]:.1g}.",
            )

    @on_each_problem
    def _gives_something(self, problem: Problem) -> None:
        found, without = self._with_and_without(problem)
        require(found.keys() - without.keys(), "It adds nothing to a result: give an Estimate in update or backward.")

    @on_each_problem
    def _leaves_the_filter_alone(self, problem: Problem) -> None:
        found, expected = self._with_and_without(problem)
        advice = "A smoother must not write to the arrays that it is given."
        require_same({key: found[key] for key in expected}, expected, "when the smoother is added", advice)

    def _with_and_without(self, problem: Problem) -> list[dict[Any, Any]]:
        return [records(self.small(problem).smoother(each).run(problem.series)) for each in (self.part, None)]

    def _rows(self, problem: Problem) -> dict[int, tuple[int, int]]:
        """The steps that it smooths, each with its target. An estimate can know only the data so far."""
        known: dict[int | None, int] = {}
        with started(self.small(problem), problem) as run:
            run.watcher = lambda _, t: known.update({run.records.estimated: t})
            run.watched_singly = True
            run.advance()
            run.watcher = None
            run.conclude()
        assert run.backward
        rewritten = run.backward.records.table.head(run.t).get(("is_smoothed",), ())
        known |= dict.fromkeys((np.flatnonzero(rewritten) + 1).tolist(), run.t)
        if run.backward.records.initial.columns:
            known[0] = run.t
        return {t: self.part.target(t, last) for t, last in known.items() if t is not None}

    def _estimates(
        self, problem: Problem, rows: dict[int, tuple[int, int]], particles: int, replicate: int
    ) -> Estimates:
        pipeline = problem.pipeline(particles, self.given.seed).stream(replicate).smoother(self.part)
        result = pipeline.summaries(quantiles=[], predicted=False, filtered=False).run(problem.series)
        found: Estimates = {}
        smoothed = result.smoothed if any(rows) else None
        for t, target in rows.items():
            found |= estimates(smoothed, t - 1, target) if t and smoothed else estimates(result.initial, None, target)
        return found
