"""A marginal density through time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.errors import NotKeptError, OptionError
from smcframe.result.data import ResultData
from smcframe.result.plotting import angles, canvas
from smcframe.result.plotting.choosing import leading, match, rows_of, summary_of
from smcframe.result.plotting.time import Timeline, dots
from smcframe.support.circle import near, turns_to

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = 300
_MOST_COLUMNS = 2000
_MOST_RIDGES = 100


def density(
    result: ResultData,
    name: str | None = None,
    *,
    stage: str | None = None,
    surface: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A component's density at every step, which shows the several modes that bands hide.

    It is seen from above; or with `surface=True`, or on axes with `projection="3d"`, in perspective as the papers
    draw it. The run needs `.summaries(density=True)`.
    """
    summary = summary_of(result, stage)
    if name is None:
        kept = [key[1] for key in summary.columns if key[0] == "density"]
        name = leading(result, summary)
        name = kept[0] if kept and name.partition("[")[0] not in kept else name
    name = rows_of(summary, [name])[0]
    points, heights = summary.density(name)
    centres = points.mean(axis=1)
    if angles.is_angle(result, name) and np.nanmax(centres, initial=-np.inf) > np.nanmin(centres, initial=np.inf):
        turns = turns_to(centres, angles.middle(centres))
        points, centres = points + turns[:, None], centres + turns
    if surface and ax is None:
        ax = canvas.new_figure(canvas.WIDTH, 5.5).add_subplot(projection="3d")
    ax = canvas.axes_or_new(ax)
    timeline = Timeline.of(result.series)
    if surface and ax.name != "3d":
        raise OptionError('A surface needs axes made with projection="3d": pass such, or leave ax out.')
    rows = np.flatnonzero(np.isfinite(heights).all(axis=1))
    if not len(rows):
        raise NotKeptError(f"No step has a {summary.stage} density of {name!r} yet.")
    title = f"{summary.stage.capitalize()} density of {name}"
    rows = rows[:: math.ceil(len(rows) / (_MOST_RIDGES if ax.name == "3d" else _MOST_COLUMNS))]
    edges, table = _on_one_scale(points[rows], heights[rows])
    if ax.name == "3d":
        return _ridges(ax, timeline, rows, edges, table, title, name)
    _shaded(ax, timeline.places[rows], edges, table)
    paired = match(result, summary, name)
    if paired and not paired.linked:
        values = result.series.values[:, paired.column]
        values = near(values, np.nan_to_num(centres)) if angles.is_circular(result, paired.column) else values
        dots(ax, timeline.places, values)
        canvas.fit_view(ax, [values], (edges[0], edges[-1]))
    timeline.label(ax)
    return canvas.finish(ax, title, name)


def _on_one_scale(points: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each step has points of its own. Its mass is shared out over common cells, so a narrow peak is never missed."""
    masses = np.cumsum((heights[:, 1:] + heights[:, :-1]) / 2 * np.diff(points), axis=1)
    masses = np.pad(masses, ((0, 0), (1, 0)))
    ends = np.array(
        [np.interp(np.array([0.002, 0.2, 0.8, 0.998]) * m[-1], m, x) for x, m in zip(points, masses, strict=True)]
    )
    low = min(np.quantile(ends[:, 0], 0.02), ends[:, 1].min())
    high = max(np.quantile(ends[:, 3], 0.98), ends[:, 2].max())
    margin = 0.05 * (high - low) or 0.5
    edges = np.linspace(low - margin, high + margin, _LEVELS + 1)
    table = [np.diff(np.interp(edges, x, m)) for x, m in zip(points, masses, strict=True)]
    return edges, np.maximum(table, 0.0) / (edges[1] - edges[0])


def _shaded(ax: Axes, places: np.ndarray, edges: np.ndarray, table: np.ndarray) -> None:
    from matplotlib.colors import LinearSegmentedColormap, PowerNorm

    # On a square-root scale a minor mode still shows.
    norm = PowerNorm(0.5, 0, np.quantile(table.max(axis=1), 0.95) or 1.0)
    colors = LinearSegmentedColormap.from_list("density", ["white", "#9ecae1", "#3182bd", "#08306b"])
    centres = (edges[1:] + edges[:-1]) / 2
    mesh = ax.pcolormesh(places, centres, table.T, shading="nearest", cmap=colors, norm=norm, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="density", pad=0.015, extend="max")


def _ridges(
    ax: Any, timeline: Timeline, rows: np.ndarray, edges: np.ndarray, table: np.ndarray, title: str, name: str
) -> Axes:
    from matplotlib import dates
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    places = dates.date2num(timeline.places) if timeline.places.dtype.kind == "M" else timeline.places
    levels = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    ridges = [
        np.column_stack([np.full(len(levels), places[row]), levels, np.pad(each, 1)])
        for row, each in zip(rows, table, strict=True)
    ]
    ax.add_collection3d(Poly3DCollection(ridges, facecolor="white", edgecolor="C0", linewidth=0.5))
    timeline.label(ax)
    ax.set(ylim=edges[[0, -1]], zlim=(0, table.max() or 1.0), ylabel=canvas.text(name), zlabel="density")
    ax.set_xlim(places[0], places[-1] + 1 if places[-1] == places[0] else places[-1])
    ax.xaxis.labelpad = 14
    ax.set_box_aspect((2, 1.4, 0.7), zoom=1.1)
    ax.view_init(35, -30)
    ax.set_title(canvas.text(title), loc="left", fontsize="medium")
    return ax
