"""A component with many rows as a picture: site against time, or a map at one step."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from smcframe.errors import OptionError
from smcframe.model.sites import sites_of
from smcframe.result.data import ResultData
from smcframe.result.plotting import canvas
from smcframe.result.plotting.choosing import summary_of
from smcframe.result.plotting.time import Timeline
from smcframe.result.tables import chosen
from smcframe.support.validation import whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable

_MOST_SITES = 2000
"""More than a picture has pixels for, so only every so many are drawn."""


def field(
    result: ResultData,
    name: str | None = None,
    *,
    statistic: str = "mean",
    stage: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each row of a component against time, in colour. The rows of a component with several axes are flattened.

    Args:
        result: The result of a run, of an exact method, or of `smc.load`.
        name: A component, or a part of one such as `"x[2]"`. By default, the widest.
        statistic: `mean`, `std` or `median`.
        stage: `predicted`, `filtered` or `smoothed`. By default the last of these that the result has.
        ax: The axes to draw on.
    """
    values, _, title = _values(result, name, statistic, stage)
    rows = values.reshape(len(values), -1).T
    sites = np.arange(0, len(rows), -(-len(rows) // _MOST_SITES))
    timeline = Timeline.of(result.series)
    ax = canvas.axes_or_new(ax)
    _key(ax, ax.pcolormesh(timeline.places, sites, rows[sites], shading="nearest", rasterized=True))
    timeline.label(ax)
    ax.margins(0)
    return canvas.finish(ax, title, "site")


def field_map(
    result: ResultData,
    name: str | None = None,
    t: int = -1,
    *,
    statistic: str = "mean",
    stage: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A component at step `t`, by default the last. The other arguments are those of `field`.

    One with two axes is an image. A vector is drawn at its sites if each has two coordinates, and otherwise as a curve.
    """
    values, name, title = _values(result, name, statistic, stage)
    step = whole("The step", t, -len(result))
    if not 0 != step <= len(result):
        raise OptionError(f"The step is {step}: give one from 1 to {len(result)}, or -1 for the last.")
    if values.ndim > 3:
        raise OptionError(f"{name!r} has {values.ndim - 1} axes, and a map has two: name a part, such as '{name}[0]'.")
    step = step if step > 0 else len(result) + step + 1
    now, sites = values[step - 1], sites_of(result.model)
    where = (sites.states or {}).get(name) if sites else None
    ax = canvas.axes_or_new(ax, 6.0, 4.5)
    if now.ndim == 2:
        _key(ax, ax.imshow(now, origin="lower", aspect="auto" if max(now.shape) > 4 * min(now.shape) else "equal"))
    elif where is not None and where.shape == (len(now), 2):
        _key(ax, ax.scatter(where[:, 0], where[:, 1], c=now, s=np.clip(8000 / len(now), 1, 80), linewidths=0))
    else:
        places = where if where is not None and where.shape == now.shape else np.arange(len(now))
        ax.plot(np.sort(places), now[np.argsort(places)])
        ax.set_xlabel("site")
    return canvas.finish(ax, f"{title} at {result.series.moment(step)}")


def _values(result: ResultData, name: str | None, statistic: str, stage: str | None) -> tuple[np.ndarray, str, str]:
    summary = summary_of(result, stage)
    name = max(summary.names, key=lambda each: summary.mean(each).size) if name is None else name
    values = getattr(summary, chosen("statistic", [statistic], ("mean", "std", "median"))[0])(name)
    if values.ndim < 2:
        raise OptionError(f"{name!r} is a single number at each step, and no field: draw it with result.plot.")
    return values, name, f"{summary.stage.capitalize()} {statistic} of {name}"


def _key(ax: Axes, colours: ScalarMappable) -> None:
    """Beside the axes, so that panels which share their time axis stay aligned."""
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.01, 0, 0.02, 1)))
