"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.errors import UnknownNameError, suggest
from smcframe.inference.averages import sample_variance, with_error
from smcframe.inference.if2 import IteratedFiltering, iterate
from smcframe.inference.likelihood import Source, shown
from smcframe.inference.optimum_checks import has_maximum
from smcframe.inference.problem import Objective, Problem
from smcframe.inference.profile_likelihood import Profile, profiled
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.validation import among, how_many

_REPLICATES = 10
_NOISY = 3.0
"""The variance of the log-likelihood above which its bias, half of that, may move the maximum."""


@attrs.frozen(eq=False)
class Attempt:
    """What came of one start."""

    start: dict[str, float]
    parameters: dict[str, float]
    log_likelihood: float
    standard_error: float
    trace: dict[str, np.ndarray] = attrs.field(repr=False)
    """Under iterated filtering: each parameter after each pass, and that pass's `log_likelihood`."""


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Fit:
    """A maximum of the likelihood."""

    parameters: dict[str, float]
    log_likelihood: float
    """The log of the mean likelihood of fresh runs at `parameters`, which had no part in choosing them."""
    standard_error: float
    """The Monte Carlo error of `log_likelihood`: 0 if it is exact."""
    log_likelihoods: np.ndarray
    """Those runs'."""
    pipeline: Pipeline
    """Set to `parameters`, with the fit's seed and no checkpoint."""
    method: str
    """`search` or `if2`."""
    exact: bool
    """Whether `log_likelihood` is the Kalman filter's."""
    converged: bool
    """Whether the search settled, or the last passes of iterated filtering had stopped gaining, at a true maximum."""
    attempts: list[Attempt]
    evaluations: int
    """How many times the data were filtered."""
    _problem: Problem

    @property
    def aic(self) -> float:
        """Its standard error is twice `standard_error`."""
        return 2 * (len(self.parameters) - self.log_likelihood)

    @property
    def seed(self) -> int | None:
        return self.pipeline.plan.seed

    def profile(
        self, parameter: str, values: Iterable[float] | int = 15, *, level: float = 0.95, replicates: int = 5
    ) -> Profile:
        """`inference.profile`, starting from this fit. It has a folder of its own within the fit's checkpoint."""
        first, checkpoint = self._problem.first.seed(self.seed), self._problem.first.plan.checkpoint
        values = list(values) if isinstance(values, Iterable) else values
        name = ("profile", parameter, repr((values, self.parameters)))
        first = first._planned(checkpoint=checkpoint and checkpoint.within(name))
        problem = attrs.evolve(self._problem, first=first, starts=[self.parameters], count=1)
        return profiled(problem, parameter, values, level, replicates)

    def to_frame(self) -> Any:
        """A row for each start, with the parameters that it led to. Rows that agree are a sign of a true maximum."""
        import pandas as pd

        rows = [
            {**each.parameters, "log_likelihood": each.log_likelihood, "standard_error": each.standard_error}
            for each in self.attempts
        ]
        return pd.DataFrame(rows).rename_axis("start")

    def __repr__(self) -> str:
        value = with_error(self.log_likelihood, self.standard_error)
        return f"Fit({shown(self.parameters)}, log_likelihood={value}, aic={self.aic:.2f})"


def maximize(
    pipeline: Source,
    y: Any,
    bounds: Mapping[str, Any],
    *,
    method: str | IteratedFiltering = "search",
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    starts: int | None = None,
    exact: bool | None = None,
    replicates: int = _REPLICATES,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Fit:
    """The parameters of greatest likelihood. The model is only called strictly within the bounds.

    Args:
        bounds: `(low, high)` for each parameter to fit, with None where there is no bound.
        method: `"search"`; or `"if2"` or an `IteratedFiltering`.
        start: Values by name, or a list of such. Those left out are the pipeline's own.
        starts: How many starts there are: 3 by default, or as many as are listed. Others are drawn about the first.
        exact: By default, a linear Gaussian model's likelihood is the Kalman filter's. False forces particles.
        replicates: How many runs choose between the starts, and how many more give the likelihood that is reported.
    """
    if not (among(method, ("search", "if2")) or isinstance(method, IteratedFiltering)):
        raise UnknownNameError(f"There is no method {method!r}. {suggest(method, ['search', 'if2'])}")
    method = IteratedFiltering() if method == "if2" else method
    count = how_many("replicates", replicates, 2)
    problem = Problem.of(pipeline, bounds, start, starts, exact, y, times, t0, covariates)
    constrain = problem.transforms.constrain
    with problem.job("maximize", method=method) as job:
        for objective in Objective.attempts(problem, job):
            points = objective.starts()
            ends = _searched(objective, points) if isinstance(method, str) else _iterated(method, objective, points)
            values, errors = objective.judged([end for end, _, _ in ends], count)
            best, converged, _ = ends[int(np.argmax(values))]
            (runs,) = objective.replicated([constrain(best)], count, "replicate")
        objective.warn_of_failures()
        is_maximum = has_maximum(objective, best, converged)
    if is_maximum:
        _review(objective, runs, converged, method)
    if problem.target.exact and count != _REPLICATES:
        job.warn(f"replicates={count} has no effect, since the likelihood is exact: give exact=False for particles.")
    value, error = objective.estimates(runs)
    rows = zip(points, ends, values.tolist(), errors.tolist(), strict=True)
    return Fit(
        parameters=constrain(best),
        log_likelihood=float(value),
        standard_error=float(error),
        log_likelihoods=runs,
        pipeline=objective.fitted(constrain(best)),
        method="search" if method == "search" else "if2",
        exact=problem.target.exact,
        converged=bool(converged and is_maximum),
        attempts=[Attempt(constrain(z), constrain(end), *own, trace) for z, (end, _, trace), *own in rows],  # type: ignore[call-arg, misc]
        evaluations=objective.evaluations,
        problem=problem,
    )


_End = tuple[np.ndarray, bool, dict[str, np.ndarray]]
"""A start's last point, whether it converged, and its trace."""


def _searched(objective: Objective, starts: list[np.ndarray]) -> list[_End]:
    return [(each.point, each.converged, {}) for each in objective.from_starts(starts)]


def _iterated(method: IteratedFiltering, objective: Objective, starts: list[np.ndarray]) -> list[_End]:
    ends, last = [], -(-method.iterations // 5)
    for means, values in zip(*iterate(method, objective, starts), strict=True):
        trace = {
            name: scale.constrain(z)
            for (name, scale), z in zip(objective.transforms.by_name.items(), means.T, strict=True)
        }
        # The swarm wanders about the maximum, so the mean of the last passes is nearer than the last alone.
        ends.append((means[-last:].mean(axis=0), _has_levelled(values, last), trace | {"log_likelihood": values}))
    return ends


def _has_levelled(values: np.ndarray, last: int) -> bool:
    if last < 2 or not np.isfinite(recent := values[-2 * last :]).all():
        return False
    noise = np.diff(recent).std() / np.sqrt(last)
    return recent[last:].mean() - recent[:last].mean() < 1 + 3 * noise


def _review(objective: Objective, runs: np.ndarray, converged: bool, method: Any) -> None:
    if not objective.target.exact and (variance := sample_variance(runs)) > _NOISY:
        objective.job.warn(
            f"The log-likelihood has a variance of {variance:.3g} at the fit, so both it and the parameters may be "
            "off: use more particles. inference.choose_particles(fit.pipeline, y) says how many."
        )
    elif not converged:
        remedy = "more particles" if method == "search" else "more iterations, or a longer walk"
        objective.job.warn(f"The fit had not settled when it ended: start again from its parameters, or use {remedy}.")
