"""Components through time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from smcframe.errors import OptionError
from smcframe.result.data import ResultData
from smcframe.result.plotting import canvas
from smcframe.result.plotting.choosing import Match, leading, match, rows_of, summary_of
from smcframe.result.plotting.ribbons import Ribbon
from smcframe.result.plotting.time import Timeline, dots
from smcframe.result.roles import Roles
from smcframe.result.summary import Summary
from smcframe.result.tables import chosen

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def bands(
    result: ResultData,
    name: str | None = None,
    *,
    stage: str | None = None,
    data: bool | str | None = None,
    ax: Axes | None = None,
    color: Any = "C0",
    label: str | None = None,
) -> Axes:
    """A component's median in its quantile bands, over the data if it is on their scale.

    Args:
        result: That of a run, of an exact method, or of `smc.load`.
        name: A component, a derived value or a row such as `"x[2]"`. By default, the one that follows the data.
        stage: `predicted`, `filtered` or `smoothed`. By default the last of these that the result has.
        data: True, or a column's name, draws the data in any case. False draws the bare component.
        ax: The axes to draw on.
        color: That of the line and the bands.
        label: One entry for the legend, to compare results on the same axes.
    """
    summary = summary_of(result, stage)
    name = leading(result, summary) if name is None else rows_of(summary, [name])[0]
    paired, ribbon = pairing(result, summary, name, data), Ribbon.of(summary, name)
    ax, timeline = canvas.one(ax), Timeline.of(result.series)
    had, shown, ylabel = ax.get_ylim() if ax.has_data() else None, [], name
    if paired:
        shown, ylabel = [result.series.values[:, paired.column]], result.series.columns[paired.column]
        dots(ax, timeline.places, shown[0])
    if paired and paired.linked:
        roles = Roles.of(result)
        ribbon = ribbon.through(lambda values: roles.on_data_scale(values, result))
        name = name if name == "fitted" else f"{name}, on the data's scale"
    ribbon.draw(ax, timeline.places, color, label)
    canvas.fit_view(ax, ribbon.extent(*shown), had)
    timeline.label(ax)
    name = "fit" if name == "fitted" else name
    return canvas.finish(ax, name if label else f"{summary.stage.capitalize()} {name}", ylabel)


def pairing(result: ResultData, summary: Summary, name: str, data: bool | str | None) -> Match | None:
    if not isinstance(data, Hashable):
        raise OptionError(f"data is {data!r}: give True, False or a column's name. The result holds its own data.")
    if data is not None and not data:
        return None
    found, columns = match(result, summary, name), result.series.columns
    if isinstance(data, str):
        return Match(columns.index(chosen("column", data, columns)[0]), bool(found and found.linked))
    return found or (Match(0, False) if data else None)
