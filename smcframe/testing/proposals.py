"""The checks of a proposal."""

from __future__ import annotations

import functools

import attrs
import numpy as np

from smcframe import Pipeline, Proposal
from smcframe.engine.step import first_cloud, next_cloud
from smcframe.errors import ImpossibleObservationError
from smcframe.testing.convergence import Estimates, estimates, require_convergence
from smcframe.testing.outcomes import NotApplicable, limit, mean_and_error, require
from smcframe.testing.reference_problems import Problem
from smcframe.testing.runs import RunSubject, on_each_problem, started

_SIZES = (16, 64, 256, 1024, 4096, 16_384)
_STEPS = 6
"""A likelihood's variance grows with the steps, and would hide a bias."""


class ProposalSubject(RunSubject):
    names: tuple[str, ...] = (
        "shapes",
        "seeding",
        "purity",
        "pickling",
        "options",
        "workers",
        "resuming",
        "unbiased",
        "converges",
    )

    def using(self, part: Proposal, pipeline: Pipeline) -> Pipeline:
        return pipeline.proposal(part)

    @on_each_problem
    def converges(self, problem: Problem) -> None:
        require_convergence(self, problem, functools.partial(self._estimates, problem))

    def _estimates(self, problem: Problem, particles: int, replicate: int) -> Estimates:
        pipeline = problem.pipeline(particles, self.given.seed).stream(replicate).summaries(quantiles=[])
        pipeline, series = pipeline.proposal(self.part), problem.series.head(_STEPS)
        found: Estimates = {}
        if self.part._sees_ahead:  # only its whole paths have a law that is known
            smoothed = pipeline.smoother("stored-path").run(series).smoothed
            for row in range(len(series)):
                found |= estimates(smoothed, row, (row + 1, len(series)))
            return found
        result = pipeline.run(series)
        predicted, filtered = result.predicted, result.filtered
        for row in range(len(result)):
            found |= estimates(predicted, row, (row + 1, row)) | estimates(filtered, row, (row + 1, row + 1))
        return found

    @on_each_problem
    def unbiased(self, problem: Problem) -> None:
        """With few particles, where a bias that more of them would hide is large; and then with many."""
        replicates = (320 if problem is self.problems[0] else 80) * self.given.effort
        problem = attrs.evolve(problem, series=problem.series.head(_STEPS))
        particles = next((m for m in _SIZES if np.std(self._logs(problem, m, 16, "pilot")) < 0.6), 0)
        if not particles:
            raise NotApplicable("its likelihood varies too much to judge, even with 16,384 particles")
        known = self.answers(problem, max(self.given.particles, particles))
        for m, count in ((particles, replicates), (max(4 * particles, 4 * self.given.particles), replicates // 4)):
            ratio, error = mean_and_error(np.exp(self._logs(problem, m, count, "main") - known.log_likelihoods[-1]))
            # Ratios are skewed: a low mean comes with a low spread. The spread is taken as it would be at 1.
            error = max(error, error / max(ratio, 0.5))
            allowed = np.hypot(limit(2, count) * error, limit(2, 24) * known.likelihood_errors[-1])
            require(
                abs(ratio - 1) <= allowed + 1e-9,
                f"With {m} particles, the likelihood averages {ratio:.4g} ± {error:.2g} times the true one. "
                "Each weight must be the density that the model gives a move, over that with which it was drawn.",
            )

    def _logs(self, problem: Problem, particles: int, count: int, stream: str) -> np.ndarray:
        """Independent log-likelihoods. The parts are prepared once, which takes far longer than these runs."""
        pipeline = self.using(self.part, problem.pipeline(particles, self.given.seed))
        logs = np.zeros(count)
        with started(pipeline, problem) as run:
            for index in range(count):
                context = attrs.evolve(run.context, randomness=run.context.randomness.child(stream, index))
                cloud = first_cloud(context)
                try:
                    for t in range(1, len(context.series) + 1):
                        cloud, increment = next_cloud(cloud, context.series.moment(t), context)
                        logs[index] += increment
                except ImpossibleObservationError:
                    logs[index] = -np.inf
        return logs
