"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.inference.averages import sample_variance, totals, with_error
from smcframe.inference.curvature import covariance_at
from smcframe.inference.likelihood import Source, shown
from smcframe.inference.methods import FitMethod, chosen, climbed, fresh_look, name_of
from smcframe.inference.optimum_checks import has_maximum
from smcframe.inference.problem import Objective, Problem
from smcframe.inference.profile_likelihood import Profile, profiled
from smcframe.pipeline.jobs.runner import Afterwards
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import how_many

_REPLICATES = 10
_NOISY = 3.0
"""The variance of the log-likelihood above which its bias, half of that, may move the maximum."""
_TOO_NOISY = 25.0
"""The variance at which no check could tell whether a fit has converged."""

_REMEDIES = {
    "search": "more particles",
    "if2": "more iterations, or a longer walk",
    "ifad": "more iterations and steps",
}


@attrs.frozen(eq=False)
class Attempt:
    """What came of one start."""

    start: dict[str, Any]
    parameters: dict[str, Any]
    log_likelihood: float
    standard_error: float
    trace: dict[str, np.ndarray] = attrs.field(repr=False)
    """Under iterated filtering: each parameter at each pass and gradient step, and the `log_likelihood` there."""


@loads_old_pickles()
@attrs.frozen(eq=False, repr=False, kw_only=True)
class Fit:
    """A maximum of the likelihood."""

    parameters: dict[str, Any]
    """By name. A vector is given whole, and a specific parameter as a mapping from the series' names to values."""
    log_likelihood: float
    """The log of the mean likelihood of fresh runs at `parameters`, which had no part in choosing them.

    With several series, the mean is taken within each one, and the logs are added.
    """
    standard_error: float
    """The Monte Carlo error of `log_likelihood`: 0 if it is exact."""
    log_likelihoods: np.ndarray
    """Those runs'."""
    pipeline: Pipeline
    """Set to `parameters`, with the fit's seed and no checkpoint. A specific parameter is at its median."""
    pipelines: dict[Hashable, Pipeline] = attrs.Factory(dict)
    """With several series: the same for each one, with its specific and its known values."""
    method: str
    """`search`, `if2` or `ifad`."""
    exact: bool
    """Whether `log_likelihood` is the Kalman filter's."""
    converged: bool
    """Whether the search settled, or another method had stopped gaining and fresh runs found no better point."""
    attempts: list[Attempt]
    evaluations: int
    """How many times the data were filtered."""
    _problem: Problem
    _point: dict[str, float] | None = None
    """The coordinates of `parameters`."""
    _options: FitMethod = "search"
    _afterwards: Afterwards | None = None
    _found: dict[str, np.ndarray] = attrs.field(factory=dict, init=False)
    """What is worked out only when it is asked for."""

    @property
    def aic(self) -> float:
        """Its standard error is twice `standard_error`."""
        return 2 * (len(self._problem.transforms) - self.log_likelihood)

    @property
    def seed(self) -> int | None:
        return self.pipeline.plan.seed

    @property
    def covariance(self) -> np.ndarray:
        """That of the estimates: the inverse of the log-likelihood's curvature, in the order of `to_frame`'s columns.

        It is worked out when it is first asked for, which takes more runs of the filter.
        """
        if "covariance" not in self._found:
            self._found["covariance"] = self._covariance()
        return self._found["covariance"]

    def _covariance(self) -> np.ndarray:
        problem = self._from_here("covariance", repr(self.parameters))
        if self._afterwards and self._afterwards.writer is not None:  # under MPI, one rank may be asking alone
            problem = attrs.evolve(problem, first=problem.first.checkpoint(None).executor(self._afterwards.executor))
        with problem.job("covariance") as job:
            return covariance_at(Objective(problem, job), problem.transforms.unconstrain(problem.starts[0]))

    @property
    def parameter_errors(self) -> dict[str, Any]:
        """The standard error of each estimate, in the form of `parameters`. They come from `covariance`."""
        errors = np.sqrt(self.covariance.diagonal()).tolist()
        return self._problem.coordinates.plain().named(dict(zip(_flat(self.parameters), errors, strict=True)))

    def profile(
        self,
        parameter: str,
        values: Iterable[float] | int = 15,
        *,
        level: float = 0.95,
        replicates: int = 5,
        method: FitMethod | None = None,
    ) -> Profile:
        """`inference.profile`, starting from this fit. The usual method is the fit's, or the search if it is exact."""
        usual = "search" if self.exact else self._options
        method = usual if method is None else chosen(method)
        values = list(values) if isinstance(values, Iterable) else values
        own = () if method == "search" else (repr(method),)
        problem = self._from_here("profile", parameter, repr((values, self.parameters)), *own)
        return profiled(problem, parameter, values, level, replicates, method)

    def _from_here(self, *name: str) -> Problem:
        """The problem with the estimates as its start, and with a folder of its own within the fit's checkpoint."""
        first, checkpoint = self._problem.first.seed(self.seed), self._problem.first.plan.checkpoint
        first = first._planned(checkpoint=checkpoint and checkpoint.within(name))
        return attrs.evolve(self._problem, first=first, starts=[self._point or self.parameters], count=1)

    def to_frame(self) -> Any:
        """A row for each start, with the parameters that it led to. Rows that agree are a sign of a true maximum."""
        import pandas as pd

        rows = [
            {**_flat(each.parameters), "log_likelihood": each.log_likelihood, "standard_error": each.standard_error}
            for each in self.attempts
        ]
        return pd.DataFrame(rows).rename_axis("start")

    def __repr__(self) -> str:
        value = with_error(self.log_likelihood, self.standard_error)
        return f"Fit({shown(_flat(self.parameters))}, log_likelihood={value}, aic={self.aic:.2f})"


def _flat(parameters: dict[str, Any]) -> dict[str, Any]:
    return getattr(parameters, "flat", parameters)


def maximize(
    pipeline: Source,
    y: Any,
    bounds: Mapping[Any, Any],
    *,
    specific: Iterable[str | tuple[str, ...]] | str = (),
    method: FitMethod = "search",
    start: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    starts: int | None = None,
    exact: bool | None = None,
    replicates: int = _REPLICATES,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Fit:
    """The parameters of greatest likelihood. The model is only called strictly within the bounds.

    Args:
        bounds: `(low, high)` for each parameter to fit, with None where there is no bound. The name of a vector,
            or a tuple of names, bounds them all. `"simplex"` makes them positive shares that add up to 1.
        specific: With several series, the keys of `bounds` for which each series has values of its own.
        method: `"search"`; `"if2"` or an `IteratedFiltering`; or `"ifad"` or an `IFAD`.
        start: Values by name, or a list of such. Those left out are the pipeline's own.
        starts: How many starts there are: 3 by default, or as many as are listed. Others are drawn about the first.
        exact: By default, a linear Gaussian model's likelihood is the Kalman filter's. False forces particles.
        replicates: How many runs choose between the starts, and how many more give the likelihood that is reported.
    """
    method = chosen(method)
    count = how_many("replicates", replicates, 2)
    problem = Problem.of(pipeline, bounds, start, starts, exact, y, times, t0, covariates, specific=specific)
    constrain, named = problem.transforms.constrain, problem.coordinates.named
    with problem.job("maximize", method=method) as job:
        for objective in Objective.attempts(problem, job):
            points = objective.starts()
            ends = climbed(method, objective, points)
            values, errors = objective.judged([end.point for end in ends], count)
            best = ends[int(np.argmax(values))]
            gain = fresh_look(objective, best, ends, count)
            (value,), (error,), (runs,) = objective.estimated([constrain(best.point)], count, "replicate")
        objective.warn_of_failures()
        is_maximum = has_maximum(objective, best.point, best.converged and not gain, is_short=bool(gain))
    if is_maximum:
        _review(objective, runs, best.converged, gain, method)
    if problem.target.exact and count != _REPLICATES:
        job.warn(f"replicates={count} has no effect, since the likelihood is exact: give exact=False for particles.")
    rows = zip(ends, values.tolist(), errors.tolist(), strict=True)
    point, data = constrain(best.point), problem.target.data
    return Fit(
        parameters=named(point),
        log_likelihood=float(value),
        standard_error=float(error),
        log_likelihoods=totals(runs),
        pipeline=objective.fitted(point),
        pipelines={name: objective.fitted(point, name) for name in data} if isinstance(data, dict) else {},
        method=name_of(method),
        exact=problem.target.exact,
        converged=bool(best.converged and not gain and is_maximum and _variance(objective, runs) < _TOO_NOISY),
        attempts=[Attempt(named(constrain(e.start)), named(constrain(e.point)), v, s, e.trace) for e, v, s in rows],
        evaluations=objective.evaluations,
        problem=problem,
        options=method,
        afterwards=Afterwards.of(job),
        point=point,
    )


def _variance(objective: Objective, runs: np.ndarray) -> float:
    """That of one run's log-likelihood, for an average series."""
    return 0.0 if objective.target.exact else float(np.mean([sample_variance(each) for each in runs]))


def _review(objective: Objective, runs: np.ndarray, converged: bool, gain: float, method: FitMethod) -> None:
    remedy = _REMEDIES[name_of(method)]
    if (variance := _variance(objective, runs)) > _NOISY:
        objective.job.warn(
            f"The log-likelihood has a variance of {variance:.3g} at the fit, so both it and the parameters may be "
            "off: use more particles. inference.choose_particles(fit.pipeline, y) says how many."
        )
    elif not converged:
        objective.job.warn(f"The fit had not settled when it ended: start again from its parameters, or use {remedy}.")
    if gain:
        objective.job.warn(
            f"The fit stopped short of the maximum: fresh runs found a point whose log-likelihood is higher by "
            f"{gain:.1f}. Start again from its parameters, or use {remedy}."
        )
