"""The likelihood at every combination of some values (Higuchi, evolutionary model, section 4.3)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import ImpossibleObservationError, OptionError, UnknownNameError, suggest
from smcframe.inference.averages import summed_log_mean, totals, with_error
from smcframe.inference.likelihood import Source, Target, first_made, made, probes, shown
from smcframe.inference.replicates import Replicates
from smcframe.pipeline.jobs.runner import Afterwards, Job
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import among, how_many


@loads_old_pickles()
@attrs.frozen(eq=False, repr=False)
class GridSearch:
    """The whole table of a search, and its best point."""

    parameters: dict[str, Any]
    """The best point."""
    pipeline: Pipeline
    """Set to the best point."""
    replicates: Replicates
    """The runs at the best point."""
    axes: dict[str, list[Any]]
    """The values that were tried, by name."""
    log_likelihoods: np.ndarray
    """Every run's: an axis for each name, and a last one for the replicates."""
    surface: np.ndarray
    """What the points were ranked by, with an axis for each name."""
    _by_series: np.ndarray | None = None
    """`(points, series, replicates)`."""

    @property
    def log_likelihood(self) -> float:
        """The top of `surface`. As the largest of noisy values, it is biased upward."""
        return float(self.surface.max())

    @property
    def standard_error(self) -> float:
        """That of the best point's log mean likelihood. With one replicate it is not known, and is infinite."""
        return self.replicates.standard_error

    @property
    def best(self) -> Any:
        """The result of the likeliest run at the best point."""
        return self.replicates.best

    def to_frame(self) -> Any:
        """A row for each point, with the log of its mean likelihood, and the spread of any replicates."""
        import pandas as pd

        runs = self.log_likelihoods.reshape(self.surface.size, -1)
        mean, error = summed_log_mean(runs[:, None] if self._by_series is None else self._by_series)
        spread = {"standard_error": error, "best": runs.max(1), "worst": runs.min(1)} if runs.shape[1] > 1 else {}
        return pd.DataFrame(_points(self.axes)).assign(log_likelihood=mean, **spread)

    def plot(self, *arguments: Any, **options: Any) -> Any:
        """See `smcframe.plotting.grid`."""
        from smcframe.result import plotting

        return plotting.grid(self, *arguments, **options)

    def __repr__(self) -> str:
        value = with_error(self.log_likelihood, self.standard_error)
        return f"GridSearch({self.surface.size} points, best at {shown(self.parameters)}, log_likelihood={value})"


_RANKS = {"mean": lambda runs: summed_log_mean(runs)[0], "best": lambda runs: totals(runs).max(-1)}


def grid_search(
    pipeline: Source,
    y: Any,
    grid: Mapping[str, Iterable[Any]],
    *,
    replicates: int = 1,
    rank_by: str = "mean",
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> GridSearch:
    """Runs every combination of the values in `grid`, whose names are parameters or a part's options.

    Every point has the same random numbers, which makes their differences less noisy. Points are ranked by the
    `"mean"` likelihood of their replicates, or as in Higuchi (1997) by the `"best"`.
    """
    axes = _axes(grid)
    count = how_many("replicates", replicates)
    if not among(rank_by, _RANKS):
        raise UnknownNameError(f"rank_by is {rank_by!r}. {suggest(rank_by, _RANKS)}")
    points = _points(axes)
    first = first_made(pipeline, points)
    for point in points if pipeline is first else ():
        first.set(point)  # a value that is refused should not wait for hours of other runs
    target = Target.of(pipeline, first, y, times, t0, covariates).varying(axes)
    items = {f"{at} {r}": (point, ("replicate", r)) for at, point in enumerate(points) for r in range(count)}
    settings = {"names": list(axes), "grid": axes}
    others = probes(pipeline, _diagonal(axes))
    with first._job("grid_search", target.data, settings, len(items), probes=others) as job:
        target = attrs.evolve(target, seed=job.seed)
        table, _ = target.likelihoods(points).run_by_series(job, items)
    by_series = table.reshape(len(points), count, -1).swapaxes(1, 2)
    runs = totals(by_series).reshape((*map(len, axes.values()), count))
    surface = _RANKS[rank_by](by_series).reshape(runs.shape[:-1])
    if surface.max() == -math.inf:
        raise ImpossibleObservationError(
            "The likelihood is zero at every point of the grid: run the pipeline to see which observation is "
            "impossible, and widen the grid or use more particles."
        )
    at = int(np.argmax(surface))
    _review(job, axes, surface)
    if count == 1 and rank_by != "mean":
        job.warn(f"rank_by={rank_by!r} has no effect with one replicate: give replicates= too.")
    best = made(pipeline, points[at])
    assert best
    own = Replicates(runs.reshape(-1, count)[at], {}, target, points[at], Afterwards.of(job), by_series[at])
    return GridSearch(points[at], best.seed(job.seed).checkpoint(None), own, axes, runs, surface, by_series)


def _review(job: Job, axes: Mapping[str, list[Any]], surface: np.ndarray) -> None:
    """Every point has the same random numbers, so a name with no effect leaves the likelihood exactly as it is."""
    for axis, (name, values) in enumerate(axes.items()):
        if len(set(map(repr, values))) > 1 and np.all(surface == surface.take([0], axis)):
            job.warn(f"{name} has no effect on the likelihood, so its best value means nothing: leave it out.")


def _axes(grid: Any) -> dict[str, list[Any]]:
    if not (isinstance(grid, Mapping) and grid):
        raise OptionError(f"The grid is {grid!r}: give values by name, such as {{'phi': [0.9, 0.95, 0.99]}}.")
    axes = {}
    for name, values in grid.items():
        listed = (
            isinstance(values, Iterable)
            and not isinstance(values, str | Mapping | set)
            and getattr(values, "ndim", 1) > 0
        )
        axes[name] = [each.item() if isinstance(each, np.generic) else each for each in (values if listed else ())]
        if not axes[name]:
            raise OptionError(f"The grid's {name!r} is {values!r}: give a list of one value or more.")
    return axes


def _diagonal(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """A few points from one corner to the other, which between them take every value of a short axis."""
    count = min(max(map(len, axes.values())), 6)
    return [
        {name: values[round(share * (len(values) - 1))] for name, values in axes.items()}
        for share in np.linspace(0, 1, count).tolist()
    ]


def _points(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
