"""Profile likelihoods, with the Monte Carlo adjusted intervals of Ionides, Bretó, Park, Smith and King (2017)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.errors import OptionError, UnknownNameError, suggest
from smcframe.inference.curvature import curvature_at
from smcframe.inference.gradients import Chart
from smcframe.inference.intervals import FEWEST_POINTS, Curve, adjusted, cutoff_at, interpolated
from smcframe.inference.likelihood import Source
from smcframe.inference.methods import FitMethod, chosen, climbed
from smcframe.inference.optimizer import root
from smcframe.inference.optimum_checks import has_maximum
from smcframe.inference.problem import Objective, Problem, SearchSpec
from smcframe.model.rng import Stream
from smcframe.support.validation import among, how_many, is_number

_FARTHEST, _FLAT = 20.0, 5.0
"""On the free scale: how far to look for a profile's fall, and how much to show of one that has none on a side."""


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Profile:
    """The likelihood along one parameter, with the others at their best for each of its values."""

    parameter: str
    values: np.ndarray
    log_likelihoods: np.ndarray
    """Freshly replicated at each value."""
    standard_errors: np.ndarray
    others: dict[str, np.ndarray]
    """The other parameters at each value."""
    curve: tuple[np.ndarray, np.ndarray]
    """Closely spaced values, and the smooth log-likelihood at them."""
    estimate: float
    """Where the curve is highest."""
    interval: tuple[float, float]
    """Where the curve is within `cutoff` of its top. If it does not fall so far, that end is the bound."""
    level: float
    cutoff: float
    """Half the chi-squared quantile, and more for any Monte Carlo error."""

    def to_frame(self) -> Any:
        import pandas as pd

        own = {"log_likelihood": self.log_likelihoods, "standard_error": self.standard_errors}
        return pd.DataFrame({self.parameter: self.values, **own, **self.others})

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """See `smcframe.plotting.profile`."""
        from smcframe.result import plotting

        return plotting.profile(self, *arguments, **options)

    def __repr__(self) -> str:
        low, high = self.interval
        return f"Profile({self.parameter}={self.estimate:.5g}, {100 * self.level:g}% from {low:.5g} to {high:.5g})"


def profile(
    pipeline: Source,
    y: Any,
    bounds: Mapping[str, Any],
    parameter: str,
    values: Iterable[float] | int = 15,
    *,
    specific: Iterable[str | tuple[str, ...]] | str = (),
    method: FitMethod = "search",
    level: float = 0.95,
    replicates: int = 5,
    start: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
    starts: int | None = None,
    exact: bool | None = None,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Profile:
    """The profile likelihood of one of the parameters in `bounds`, and its confidence interval.

    `values` are those to try; or else how many, which are spread a little beyond the interval. At each, the other
    parameters are fitted by `method`, and `replicates` fresh runs give the likelihood. The rest is as in `maximize`.
    """
    method = chosen(method)
    problem = Problem.of(pipeline, bounds, start, starts, exact, y, times, t0, covariates, specific=specific)
    return profiled(problem, parameter, values, level, replicates, method)


def profiled(
    problem: Problem, parameter: str, values: Any, level: float, replicates: int, method: FitMethod
) -> Profile:
    by_name = problem.transforms.by_name
    for group in problem.coordinates.groups:
        if group.simplex and among(parameter, group.paths[1:]):
            first = (parameter, *(each for each in group.paths if each != parameter))
            raise OptionError(f'Only the first share of a simplex has a profile: give the bounds {first}: "simplex".')
    if not among(parameter, by_name):
        raise UnknownNameError(
            f"{parameter!r} is not one of the parameters that are fitted. {suggest(parameter, by_name)}"
        )
    if not (is_number(level) and 0 < level < 1):
        raise OptionError(f"level is {level!r}: give a probability, such as 0.95.")
    scale, asked = by_name[parameter], _checked(values, parameter, problem)
    count = how_many("replicates", replicates, 2)
    with problem.job("profile", parameter=parameter, **{} if method == "search" else {"method": method}) as job:
        for objective in Objective.attempts(problem, job):
            ridge, values = _Ridge(objective, parameter, count, method), asked
            if isinstance(values, int):
                first, last = ridge.ends(cutoff_at(level) + 1.2)
                values = np.unique(scale.constrain(np.linspace(first, last, values)))
            if len(values) < FEWEST_POINTS:
                has_maximum(ridge.objective, ridge.state.point, ridge.state.converged)
                raise OptionError(
                    f"The likelihood is highest with {parameter} at its bound, near {values[0]:.3g}, or has no "
                    "maximum, so there is no top to spread values about: give the values to try."
                )
            points, heights, errors = ridge.at(values, "profile")
        ridge.objective.warn_of_failures()
        has_maximum(ridge.objective, ridge.state.point, ridge.state.converged)
    curve: Curve = (interpolated if problem.target.exact else adjusted)(scale.unconstrain(values), heights, level)
    low, high = (
        bound if z is None else float(scale.constrain(z))
        for z, bound in zip(curve.ends, (scale.low, scale.high), strict=True)
    )
    if None in curve.ends:
        job.warn(
            f"The profile of {parameter} does not fall by {curve.cutoff:.3g} on both sides between {values[0]:.5g} and "
            f"{values[-1]:.5g}, so its interval runs to the bound. If the data should rule that out, give wider values."
        )
    points = list(map(problem.coordinates.flat, points))
    return Profile(
        parameter=parameter,
        values=values,
        log_likelihoods=heights,
        standard_errors=errors,
        others={name: np.array([each[name] for each in points]) for name in points[0] if name != parameter},
        curve=(scale.constrain(curve.points), curve.heights),
        estimate=float(scale.constrain(curve.points[np.argmax(curve.heights)])),
        interval=(low, high),
        level=level,
        cutoff=curve.cutoff,
    )


def _checked(values: Any, parameter: str, problem: Problem) -> Any:
    if not isinstance(values, Iterable):
        return how_many("The number of values", values, FEWEST_POINTS)
    values, scale = list(values), problem.transforms.by_name[parameter]
    if not all(map(scale.holds, values)) or len(set(values)) < FEWEST_POINTS:
        listed = [float(each) if is_number(each) else each for each in values]
        raise OptionError(
            f"The values of {parameter} are {listed}: give {FEWEST_POINTS} or more different numbers, strictly "
            f"between {scale.low} and {scale.high}."
        )
    return np.unique(np.array(values, float))


class _Ridge:
    """Finds the maximum, and then the best of the other parameters for any value of one."""

    def __init__(self, objective: Objective, parameter: str, replicates: int, method: FitMethod) -> None:
        self.objective, self._parameter, self._replicates = objective, parameter, replicates
        self._method = method
        summits = climbed(method, objective, objective.starts())
        heights, _ = objective.judged([each.point for each in summits], replicates)
        state = summits[int(np.argmax(heights))]
        self.state = state
        self._scale, self._axis = (
            objective.transforms.by_name[parameter],
            list(objective.transforms.by_name).index(parameter),
        )
        self._point, self._top = state.point, heights.max()
        covariance = state.covariance
        if state.information is not None:
            covariance = np.linalg.inv(state.information + np.eye(len(state.point)) / 2)
        elif covariance is None:
            covariance, flat = curvature_at(objective, state.point, rough=True).covariance()
            covariance = covariance + np.diag(flat.astype(float))
        self._covariance = root(covariance, 1.0, most=2.0)

    def at(self, values: np.ndarray, *stream: int | str) -> tuple[list[Any], np.ndarray, np.ndarray]:
        """The best parameters at each value, their log-likelihood, and its standard error."""
        objective, climbs = (
            self.objective,
            {(*stream, n): self._search(value) for n, value in enumerate(values.tolist())},
        )
        ends = self._best_others(climbs, values) if len(self._point) > 1 else [np.empty(0)] * len(values)
        points = [climb[0](end) for climb, end in zip(climbs.values(), ends, strict=True)]
        # The interval's formula needs errors that are independent from one value to the next.
        return points, *objective.estimated(points, self._replicates, *stream, apart=True)[:2]

    def ends(self, depth: float) -> np.ndarray:
        """On the free scale, about where the profile has fallen by `depth` on each side."""
        centre, sides = self._point[self._axis], np.array([-1.0, 1.0])
        reach = np.full(2, math.sqrt(2 * depth * self._covariance[self._axis, self._axis]))
        inner = np.zeros(2)
        outer = np.full(2, math.inf)
        left = [0, 1]
        for attempt in range(10):
            _, heights, _ = self.at(self._scale.constrain(centre + sides[left] * reach[left]), "ends", attempt)
            for side, fall in zip(list(left), (self._top - heights) / depth, strict=True):
                (outer if fall > 0.85 else inner)[side] = reach[side]
                # A quadratic's fall grows as the square of the distance. Anything else is bisected.
                guess = reach[side] / math.sqrt(np.clip(fall, 0.25, 9))
                if 0.85 < fall < 1.8 or inner[side] > _FARTHEST:
                    left.remove(side)
                else:
                    reach[side] = (inner[side] + outer[side]) / 2 if inner[side] and outer[side] < math.inf else guess
            if not left:
                break
        ends = centre + sides * np.where(outer < math.inf, outer, _FLAT / 2)
        # Points far out on a side that never falls would leave too few for the side that does.
        return ends if (outer < math.inf).sum() != 1 else np.where(outer < math.inf, ends, ends[::-1] + sides * _FLAT)

    def _best_others(self, climbs: Mapping[Stream, SearchSpec], values: np.ndarray) -> list[np.ndarray]:
        if self._method == "search":
            return [each.point for each in self.objective.searched(climbs)]
        held = self._scale.unconstrain(values)
        starts = [np.insert(first, self._axis, z) for (_, first, _), z in zip(climbs.values(), held, strict=True)]
        with self.objective.apart(starts):
            ends = climbed(self._method, self.objective, starts, self._axis)
        return [np.delete(each.point, self._axis) for each in ends]

    def _search(self, value: float) -> SearchSpec:
        """Starts where the quadratic at the maximum puts the other parameters."""
        axis, covariance, transforms = self._axis, self._covariance, self.objective.transforms
        free = self._scale.unconstrain(value)
        others = np.arange(len(self._point)) != axis
        slopes, reach = covariance[others, axis] / covariance[axis, axis], 4 * math.sqrt(covariance[axis, axis])
        first = self._point[others] + slopes * np.clip(free - self._point[axis], -reach, reach)
        left = covariance[np.ix_(others, others)] - np.outer(slopes, covariance[axis, others])
        shape = root(left) if len(first) else left
        return Chart(transforms, {self._parameter: value}), first, shape
