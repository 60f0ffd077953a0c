"""Fan charts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.errors import OptionError
from smcframe.result.data import ForecastData
from smcframe.result.plotting import canvas
from smcframe.result.plotting.choosing import rows_of, summary_of
from smcframe.result.plotting.ribbons import Ribbon
from smcframe.result.plotting.time import Timeline, line
from smcframe.result.tables import main_stage
from smcframe.support.validation import whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forecast(
    forecast: ForecastData,
    name: str | None = None,
    *,
    history: int | None = None,
    ax: Axes | None = None,
    color: Any = "C1",
) -> Axes:
    """A forecast's fan, after the data or the component that it carries on.

    Args:
        forecast: That of `result.forecast`.
        name: An observed column, by default the first; or a component.
        history: How many earlier steps to show. By default five times the forecast's length, and at least 60.
        ax: The axes to draw on.
        color: That of the fan.
    """
    if not isinstance(forecast, ForecastData):
        raise OptionError(f"This plot takes result.forecast(steps), and was given {type(forecast).__name__}.")
    summary, name = (forecast.observations, forecast.observations.names[0]) if name is None else forecast._locate(name)
    name = rows_of(summary, [name])[0]
    count = max(5 * len(forecast), 60) if history is None else whole("history", history, 0)
    ribbon, ax = Ribbon.of(summary, name), canvas.one(ax)
    had, shown = ax.get_ylim() if ax.has_data() else None, []
    ahead, result = Timeline.of(forecast.series), forecast.result
    axis = ahead
    if result is not None and count and len(result):
        past = Timeline.of(result.series)
        if forecast.series.labels is None or not past.labelled:  # the labels do not carry on, and the times do
            past, ahead = Timeline.of_times(result.series), Timeline.of_times(forecast.series)
        places = past.places[-count:]
        axis = Timeline(np.concatenate([places, ahead.places]), past.name)
        if summary.stage == "observations":
            column = rows_of(summary, summary.names).index(name)
            shown, name = [result.series.values[-count:, column]], result.series.columns[column]
            line(ax, places, shown[0], "data", marker="o" if len(places) <= 150 else "", markersize=2, linewidth=0.8)
        elif main_stage(result):
            earlier = summary_of(result, None)
            before = Ribbon.of(earlier, name).through(lambda values: values[-count:])
            before.draw(ax, places, "C0", earlier.stage)
            shown = before.extent()
    ribbon.draw(ax, ahead.places, color)
    canvas.fit_view(ax, ribbon.extent(*shown), had)
    axis.label(ax)
    return canvas.finish(ax, f"Forecast of {name}", name)
