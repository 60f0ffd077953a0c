"""The checks of a smoother."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from smcframe import Pipeline, Smoother
from smcframe.testing.convergence import Estimates, estimates, require_convergence
from smcframe.testing.outcomes import NotApplicable, require
from smcframe.testing.reference_problems import Problem
from smcframe.testing.runs import RunSubject, on_each_problem, started
from smcframe.testing.subject import records, require_same


class SmootherSubject(RunSubject):
    names = ("shapes", "seeding", "purity", "pickling", "options", "workers", "resuming", "converges")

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
