"""Figures, axes and text: what every plot shares."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from smcframe.errors import MissingDependencyError, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    AxesList = Axes | Sequence[Axes] | np.ndarray | None

WIDTH = 9.0
"""Of a figure over time, in inches."""
INK, ALARM = "0.25", "C3"


def new_figure(width: float, height: float) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingDependencyError('Plots need matplotlib: pip install "smcframe[plot]".') from error
    return pyplot.figure(figsize=(width, height), layout="constrained")


def axes_or_new(ax: Axes | None, width: float = WIDTH, height: float = 3.8) -> Axes:
    if ax is None:
        return new_figure(width, height).add_subplot()
    if not hasattr(ax, "fill_between"):
        raise OptionError(f"ax is {type(ax).__name__}: give one matplotlib Axes, or None for a new figure.")
    return ax


def panel_axes(axes: AxesList, rows: int, columns: int = 1, *, height: float = 1.9, shared: bool = True) -> np.ndarray:
    """`rows` times `columns` axes, flat. One Axes that is given is divided up."""
    count = rows * columns
    if not count:
        raise OptionError("There is nothing to draw: give one name or more.")
    if axes is None:
        found = new_figure(WIDTH, 0.7 + max(height * rows, 2.8)).subplots(rows, columns, squeeze=False).ravel()
    else:
        found = np.array(axes, dtype=object).ravel()
        if len(found) == 1 < count and axes_or_new(found[0]).get_subplotspec():
            cells = found[0].get_subplotspec().subgridspec(rows, columns)
            found[0].remove()
            found = cells.subplots(squeeze=False).ravel()
        elif len(found) != count:
            raise OptionError(f"This plot has {count} panel(s), and {len(found)} axes were given: give one for each.")
        else:
            return np.array([axes_or_new(ax) for ax in found], dtype=object)
    if shared:
        for ax in found[1:]:
            ax.sharex(found[0])
    return found


def text(name: object) -> str:
    """A name that matplotlib shows as it is: `$` would begin a formula, and `_` hide a legend's entry."""
    escaped = str(name).replace("$", r"\$")
    return "\u200b" + escaped if escaped.startswith("_") else escaped


def inches(ax: Axes) -> float:
    """About the width that the axes will have once the figure is laid out."""
    return ax.get_position(original=True).width * ax.figure.bbox.width / ax.figure.dpi


def finish(ax: Axes, title: str = "", ylabel: str | None = None) -> Axes:
    """The legend goes above the frame, where it hides no data: beside the title if there is room, or else under it."""
    entries = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    room = 1.1 * inches(ax)
    needed = sum(0.4 + 0.065 * len(label) for label in entries)
    lines = math.ceil(needed / room)
    beside = 0.08 * len(title) + needed < room
    # Given no `y`, matplotlib measures every tick label over and over, to keep the title clear of a factor like 1e6.
    ax.set_title(text(title), loc="left", fontsize="medium", y=1.0, pad=6 if beside else 6 + 14 * lines)
    ax.yaxis.get_offset_text().set_horizontalalignment("right")
    if ylabel is not None:
        ax.set_ylabel(text(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    if entries:
        ax.legend(
            entries.values(),
            list(entries),
            fontsize="small",
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=math.ceil(len(entries) / lines),
            frameon=False,
            borderaxespad=0.1,
            columnspacing=1.0,
            handlelength=1.4,
            handletextpad=0.4,
        )
    return ax


def fit_view(ax: Axes, values: list[np.ndarray], had: tuple[float, float] | None = None) -> None:
    """Sets the vertical range to hold these values, and the range that an earlier plot `had`."""
    flat = np.concatenate([np.ravel(each) for each in values])
    flat = flat[np.isfinite(flat)]
    if len(flat) and flat.min() < flat.max() and ax.get_yscale() == "linear":
        margin = 0.05 * (flat.max() - flat.min())
        low, high = flat.min() - margin, flat.max() + margin
        ax.set_ylim(*((min(low, had[0]), max(high, had[1])) if had else (low, high)), auto=None)
