"""The picture of a backtest."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from smcframe.data.series import Series
from smcframe.result.plotting import canvas
from smcframe.result.plotting.time import Timeline, line
from smcframe.result.tables import percent

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_FANS = 8
_NAIVE = "0.55"


def backtest(
    frame: pd.DataFrame, by_horizon: pd.DataFrame, series: Series, levels: tuple[float, ...], axes: canvas.AxesList
) -> np.ndarray:
    """See `Backtest.plot`."""
    if axes is None:
        mosaic = canvas.new_figure(canvas.WIDTH, 6.0).subplot_mosaic("AAA;BCD")
        axes = list(mosaic.values())
    panels = canvas.panel_axes(axes, 4, shared=False)
    _fans(panels[0], frame.xs(series.columns[0], level="column") if len(series.columns) > 1 else frame, series, levels)
    steps, marker = by_horizon.index, "o" if len(by_horizon) <= 24 else ""
    for ax, name in zip(panels[1:], ("mase", "crps"), strict=False):
        ax.plot(steps, by_horizon[name], color="C0", marker=marker, markersize=3, label="model")
        ax.plot(steps, by_horizon[f"naive_{name}"], color=_NAIVE, marker=marker, markersize=3, label="naive")
        ax.set_ylim(bottom=0)
    for at, level in enumerate(levels):
        shares = by_horizon[f"coverage_{percent(level)}"]
        panels[3].plot(steps, shares, color=f"C{at}", marker=marker, markersize=3, label=f"{percent(level)}%")
        panels[3].axhline(level, color=f"C{at}", linewidth=0.7, linestyle="--")
    panels[3].set_ylim(0, 1.03)
    for ax, title in zip(panels[1:], ("MASE", "CRPS", "Coverage"), strict=True):
        ax.set_xlabel("steps ahead")
        ax.locator_params("x", integer=True)
        canvas.finish(ax, title)
    return panels


def _fans(ax: Axes, frame: pd.DataFrame, series: Series, levels: tuple[float, ...]) -> None:
    """The latest forecasts that do not overlap, or at a horizon of one step, all of them as one."""
    timeline = Timeline.of(series)
    fans: list[pd.DataFrame] = []
    for _, own in reversed(list(frame.groupby(frame["step"].to_numpy() - frame.index.get_level_values("horizon")))):
        if len(fans) < _MOST_FANS and (not fans or own["step"].iloc[-1] < fans[-1]["step"].iloc[0]):
            fans.append(own)
    fans = [frame] if frame.index.get_level_values("horizon").max() == 1 else fans
    first = fans[-1]["step"].iloc[0]
    shown = slice(max(first - max(len(series) - first, 24), 0), None)
    line(ax, timeline.places[shown], series.values[shown, 0], "data")
    for own in fans:
        places = timeline.places[own["step"] - 1]
        line(ax, places, own["median"].to_numpy(), "forecast", color="C1")
        for level in levels:
            ends = (own[f"{end}_{percent(level)}"] for end in ("lower", "upper"))
            ax.fill_between(places, *ends, color="C1", alpha=0.4 / len(levels), linewidth=0)
    timeline.label(ax)
    canvas.finish(ax, "Forecasts from earlier origins", series.columns[0])
