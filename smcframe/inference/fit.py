"""Maximum likelihood."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.errors import UnknownNameError, suggest
from smcframe.inference.averages import sample_variance, totals, with_error
from smcframe.inference.if2 import IteratedFiltering, first_walk, iterate
from smcframe.inference.likelihood import Source, shown
from smcframe.inference.optimum_checks import has_maximum
from smcframe.inference.problem import Objective, Problem
from smcframe.inference.profile_likelihood import Profile, profiled
from smcframe.inference.surface import gain_left, search_panel
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import among, how_many

_REPLICATES = 10
_NOISY = 3.0
"""The variance of the log-likelihood above which its bias, half of that, may move the maximum."""
_TOO_NOISY = 25.0
"""The variance at which no check could tell whether a fit has converged."""


@attrs.frozen(eq=False)
class Attempt:
    """What came of one start."""

    start: dict[str, Any]
    parameters: dict[str, Any]
    log_likelihood: float
    standard_error: float
    trace: dict[str, np.ndarray] = attrs.field(repr=False)
    """Under iterated filtering: each parameter after each pass, and that pass's `log_likelihood`."""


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
    """`search` or `if2`."""
    exact: bool
    """Whether `log_likelihood` is the Kalman filter's."""
    converged: bool
    """Whether the search settled, or iterated filtering had stopped gaining and fresh runs found no better point."""
    attempts: list[Attempt]
    evaluations: int
    """How many times the data were filtered."""
    _problem: Problem
    _point: dict[str, float] | None = None
    """The coordinates of `parameters`."""

    @property
    def aic(self) -> float:
        """Its standard error is twice `standard_error`."""
        return 2 * (len(self._problem.transforms) - self.log_likelihood)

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
        problem = attrs.evolve(self._problem, first=first, starts=[self._point or self.parameters], count=1)
        return profiled(problem, parameter, values, level, replicates)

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
    method: str | IteratedFiltering = "search",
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
    problem = Problem.of(pipeline, bounds, start, starts, exact, y, times, t0, covariates, specific=specific)
    constrain, named = problem.transforms.constrain, problem.coordinates.named
    with problem.job("maximize", method=method) as job:
        for objective in Objective.attempts(problem, job):
            points = objective.starts()
            ends = _searched(objective, points) if isinstance(method, str) else _iterated(method, objective, points)
            values, errors = objective.judged([end.point for end in ends], count)
            best = ends[int(np.argmax(values))]
            gain = 0.0
            if best.converged and best.ahead is not None:
                others = [best.ahead, *((best.point + each.point) / 2 for each in ends if each is not best)]
                gain = gain_left(objective, best.point, others, count)
            (value,), (error,), (runs,) = objective.estimated([constrain(best.point)], count, "replicate")
        objective.warn_of_failures()
        is_maximum = has_maximum(objective, best.point, best.converged and not gain)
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
        method="search" if method == "search" else "if2",
        exact=problem.target.exact,
        converged=bool(best.converged and not gain and is_maximum and _variance(objective, runs) < _TOO_NOISY),
        attempts=[Attempt(named(constrain(e.start)), named(constrain(e.point)), v, s, e.trace) for e, v, s in rows],
        evaluations=objective.evaluations,
        problem=problem,
        point=point,
    )


@attrs.frozen(eq=False)
class _End:
    """Where a start led."""

    start: np.ndarray
    point: np.ndarray
    converged: bool
    trace: dict[str, np.ndarray] = attrs.Factory(dict)
    ahead: np.ndarray | None = None
    """For a method that cannot itself tell a top from a slow climb: a point further along the way that it came."""


def _searched(objective: Objective, starts: list[np.ndarray]) -> list[_End]:
    if objective.problem.coordinates.specific:
        return [_End(start, *search_panel(objective, start, n)) for n, start in enumerate(starts)]
    return [_End(z, each.point, each.converged) for z, each in zip(starts, objective.from_starts(starts), strict=True)]


def _iterated(method: IteratedFiltering, objective: Objective, starts: list[np.ndarray]) -> list[_End]:
    ends, last, given = [], -(-method.iterations // 5), len(objective.problem.starts)
    walk = first_walk(method, objective)
    # A start that is drawn lies no further off than the walk can come back from.
    starts = starts[:given] + [starts[0] + (each - starts[0]) * np.minimum(walk, 1.0) for each in starts[given:]]
    for start, means, values in zip(starts, *iterate(method, objective, starts, walk), strict=True):
        scales = zip(objective.transforms.by_name.items(), means.T, strict=True)
        trace = objective.problem.coordinates.flat({name: scale.constrain(z) for (name, scale), z in scales})
        # The swarm wanders about the maximum, so the mean of the last passes is nearer than the last alone.
        point = means[-last:].mean(axis=0)
        ahead = 2 * point - means[len(means) // 3 :][:last].mean(axis=0)
        ends.append(
            _End(start, point, _has_levelled(values, last, len(point)), trace | {"log_likelihood": values}, ahead)
        )
    return ends


def _has_levelled(values: np.ndarray, last: int, dimensions: int) -> bool:
    """The walk itself costs likelihood for each coordinate, so the passes gain a little from cooling alone."""
    if last < 2 or not np.isfinite(recent := values[-2 * last :]).all():
        return False
    noise = np.diff(recent).std() / np.sqrt(last)
    return recent[last:].mean() - recent[:last].mean() < max(1, dimensions / 4) + 3 * noise


def _variance(objective: Objective, runs: np.ndarray) -> float:
    """That of one run's log-likelihood, for an average series."""
    return 0.0 if objective.target.exact else float(np.mean([sample_variance(each) for each in runs]))


def _review(objective: Objective, runs: np.ndarray, converged: bool, gain: float, method: Any) -> None:
    remedy = "more particles" if method == "search" else "more iterations, or a longer walk"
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
