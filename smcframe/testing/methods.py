"""The checks of a method."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from smcframe import Model, Pipeline, Sites, State, Step, exact
from smcframe.data.convert import as_series
from smcframe.distributions import Normal
from smcframe.testing import reference_problems
from smcframe.testing.outcomes import NotApplicable, limit, mean_and_error, require
from smcframe.testing.proposals import ProposalSubject
from smcframe.testing.reference_problems import Problem
from smcframe.testing.runs import on_each_problem
from smcframe.testing.subject import records, require_same

_REPLICATES = 8
_BIAS = 0.06
"""What an approximate method is forgiven: in deviations of the state, and in log-likelihood for each observed value."""


@attrs.frozen
class _Uncoupled(Model):
    """Linear and Gaussian, with sites that are independent, so that localising them loses nothing."""

    def initial(self, step: Step) -> State:
        return {"x": Normal(np.array([[0.5], [-1.0], [0.0]]), 1.0)}

    def transition(self, x: State, step: Step) -> State:
        return {"x": Normal(0.8 * x["x"], 0.7 * np.sqrt(step.dt))}

    def observation(self, x: State, step: Step) -> Any:
        return Normal(x["x"], np.array([[1.0], [0.7], [1.5]]))

    def derived(self, x: State, step: Step) -> State:
        return {"gap": x["x"][0] - x["x"][1]}

    def sites(self) -> Sites:
        return Sites(states={"x": np.arange(3)}, observed=np.arange(3))


def _uncoupled() -> Problem:
    t = np.arange(1.0, 9.0)
    y = 1.3 * np.sin(0.9 * t[:, None] + np.arange(3))
    y[3] = y[5, 1] = np.nan
    return Problem(_Uncoupled(), as_series(y, t + 0.3 * np.sin(2 * t), 0.0), "the kit's linear model of three sites")


class MethodSubject(ProposalSubject):
    names = (*ProposalSubject.names, "forecasts")

    def using(self, part: Any, pipeline: Pipeline) -> Pipeline:
        return pipeline.method(part)

    def candidates(self) -> list[Problem]:
        return super().candidates() if self.given.model is not None else [_uncoupled(), reference_problems.assorted()]

    def converges(self) -> None:  # type: ignore[override]
        """With many members, its summaries and its likelihood are nearly Kalman's."""
        problem = self.problems[0]
        if not exact.is_linear_gaussian(problem.model, problem.series):
            raise NotApplicable("a method is approximate, so only a linear Gaussian model has answers to hold it to")
        truth = exact.kalman(problem.model, problem.series, smooth=False)
        pipeline = self.using(self.part, problem.pipeline(self.given.particles, self.given.seed))
        results = [pipeline.stream(each).run(problem.series) for each in range(_REPLICATES * self.given.effort)]
        values = problem.series.present.sum()
        errors = {
            "log-likelihood of a value": [[(each.log_likelihood - truth.log_likelihood) / values] for each in results]
        }
        for stage, statistic, name in (key for key in truth.columns if key[1:2] in (("mean",), ("std",))):
            scale = np.maximum(truth.columns[stage, "std", name], 1e-9)
            found = np.array([each.columns[stage, statistic, name] for each in results])
            errors[f"{stage} {statistic} of {name!r}"] = (found - truth.columns[stage, statistic, name]) / scale
        for what, each in errors.items():
            bias, doubt = (np.sqrt(np.mean(a**2)) for a in mean_and_error(np.array(each)))
            require(
                bias <= _BIAS + limit(1, len(results)) * doubt / 3,
                f"With {self.given.particles} members on {problem.name}, the {what} is off by {bias:.2g} deviations.",
            )

    def unbiased(self) -> None:  # type: ignore[override]
        if self.part.approximation:
            raise NotApplicable("it says that its likelihood is an approximation")
        super().unbiased()

    @on_each_problem
    def forecasts(self, problem: Problem) -> None:
        """A step with nothing observed adds nothing to the likelihood, and leaves the members as they were forecast."""
        values = problem.series.values.copy()
        values[-1] = np.nan
        series = attrs.evolve(problem.series, values=values, present=np.count_nonzero(values == values, axis=1))
        result = self.small(problem).run(series)
        require(result.increments[-1] == 0, "A missing observation changed the likelihood.")
        last = [
            {key[1:]: a[-1] for key, a in records(result).items() if key[0] == stage}
            for stage in ("predicted", "filtered")
        ]
        require_same(
            last[0], last[1], "between the forecast and the analysis of a missing observation", "Leave the members be."
        )
