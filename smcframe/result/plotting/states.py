"""A component through time, as a line in quantile bands: over the data, or ahead of them in a forecast."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from smcframe.errors import OptionError
from smcframe.result.data import ForecastData, ResultData
from smcframe.result.plotting import angles, canvas
from smcframe.result.plotting.choosing import Match, leading, match, rows_of, summary_of
from smcframe.result.plotting.ribbons import Ribbon
from smcframe.result.plotting.time import Timeline, dots, line
from smcframe.result.roles import Roles
from smcframe.result.summary import Summary
from smcframe.result.tables import chosen, main_stage
from smcframe.support.circle import near
from smcframe.support.validation import whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def bands(
    result: ResultData,
    name: str | None = None,
    *,
    stage: str | None = None,
    data: bool | str | None = None,
    ax: Axes | None = None,
    color: ColorType = "C0",
    label: str | None = None,
) -> Axes:
    """A component's median in its quantile bands, over the data if it is on their scale.

    Args:
        result: The result of a run, of an exact method, or of `smc.load`.
        name: A component, a derived value or a row such as `"x[2]"`. By default, the one that follows the data.
        stage: `predicted`, `filtered` or `smoothed`. By default the last of these that the result has.
        data: True, or a column's name, draws the data in any case. False draws the bare component.
        ax: The axes to draw on.
        color: The colour of the line and the bands.
        label: One entry for the legend, to compare results on the same axes.
    """
    summary = summary_of(result, stage)
    name = leading(result, summary) if name is None else rows_of(summary, [name])[0]
    paired = _data_column(result, summary, name, data)
    ribbon = Ribbon.of(summary, name)
    ax = canvas.axes_or_new(ax)
    timeline = Timeline.of(result.series)
    earlier_limits = ax.get_ylim() if ax.has_data() else None
    shown = []
    ylabel = name
    if angles.is_angle(result, name):
        ribbon = ribbon.about(sum(earlier_limits) / 2 if earlier_limits else angles.middle(ribbon.centre))
    if paired:
        shown = [result.series.values[:, paired.column]]
        if ribbon.is_angle and angles.is_circular(result, paired.column):
            shown = [near(shown[0], np.nan_to_num(ribbon.centre))]
        ylabel = result.series.columns[paired.column]
        dots(ax, timeline.places, shown[0])
    if paired and paired.linked:
        ribbon = ribbon.through(lambda values: Roles.of(result).on_data_scale(values, result))
        name = name if name == "fitted" else f"{name}, on the data's scale"
    ribbon.draw(ax, timeline.places, color, label)
    canvas.fit_view(ax, ribbon.extent(*shown), earlier_limits)
    timeline.label(ax)
    name = "fit" if name == "fitted" else name
    return canvas.finish(ax, name if label else f"{summary.stage.capitalize()} {name}", ylabel)


def _data_column(result: ResultData, summary: Summary, name: str, data: bool | str | None) -> Match | None:
    if not isinstance(data, Hashable):
        raise OptionError(f"data is {data!r}: give True, False or a column's name. The result holds its own data.")
    if data is not None and not data:
        return None
    found = match(result, summary, name)
    if isinstance(data, str):
        return Match(
            result.series.columns.index(chosen("column", data, result.series.columns)[0]), bool(found and found.linked)
        )
    return found or (Match(0, False) if data else None)


def forecast(
    forecast: ForecastData,
    name: str | None = None,
    *,
    history: int | None = None,
    ax: Axes | None = None,
    color: ColorType = "C1",
) -> Axes:
    """A forecast's fan, after the data or the component that it carries on.

    Args:
        forecast: What `result.forecast` returned.
        name: An observed column, by default the first; or a component.
        history: How many earlier steps to show. By default five times the forecast's length, and at least 60.
        ax: The axes to draw on.
        color: The colour of the fan.
    """
    if not isinstance(forecast, ForecastData):
        raise OptionError(f"This plot takes result.forecast(steps), and was given {type(forecast).__name__}.")
    summary, name = (forecast.observations, forecast.observations.names[0]) if name is None else forecast._locate(name)
    name = rows_of(summary, [name])[0]
    count = max(5 * len(forecast), 60) if history is None else whole("history", history, 0)
    ribbon = Ribbon.of(summary, name)
    ax = canvas.axes_or_new(ax)
    earlier_limits = ax.get_ylim() if ax.has_data() else None
    shown = []
    ahead = Timeline.of(forecast.series)
    result = forecast.result
    axis = ahead
    column = rows_of(summary, summary.names).index(name)
    is_observed = summary.stage == "observations"
    middle = angles.middle(ribbon.centre)
    if result is not None and (angles.is_circular(result, column) if is_observed else angles.is_angle(result, name)):
        ribbon = ribbon.about(middle)
    if result is not None and count and len(result):
        past = Timeline.of(result.series)
        if forecast.series.labels is None or not past.labelled:  # the labels do not carry on, and the times do
            past, ahead = Timeline.of_times(result.series), Timeline.of_times(forecast.series)
        places = past.places[-count:]
        axis = Timeline(np.concatenate([places, ahead.places]), past.name)
        if is_observed:
            shown = [result.series.values[-count:, column]]
            if ribbon.is_angle:
                places, broken = angles.at_cuts(places, near(shown[0], middle))
                shown = [broken(near(shown[0], middle))]
            name = result.series.columns[column]
            line(ax, places, shown[0], "data", marker="o" if len(places) <= 150 else "", markersize=2, linewidth=0.8)
        elif main_stage(result):
            earlier = summary_of(result, None)
            before = Ribbon.of(earlier, name).through(lambda values: values[-count:])
            before = before.about(middle) if ribbon.is_angle else before
            before.draw(ax, places, "C0", earlier.stage)
            shown = before.extent()
    ribbon.draw(ax, ahead.places, color)
    canvas.fit_view(ax, ribbon.extent(*shown), earlier_limits)
    axis.label(ax)
    return canvas.finish(ax, f"Forecast of {name}", name)
