"""The time axis, and data along it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.result.plotting.canvas import INK, inches, text

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_UNITS = {"days": 86_400e6, "hours": 3_600e6, "minutes": 60e6, "seconds": 1e6, "milliseconds": 1e3, "microseconds": 1}


@attrs.frozen(eq=False)
class Timeline:
    """Where each row goes: at its date, at its number, or at its time with its label written under it."""

    places: np.ndarray
    name: str
    words: list[str] | None = None
    labelled: bool = True
    """False if the rows' labels play no part."""

    @classmethod
    def of_times(cls, series: Series) -> Timeline:
        counted = np.array_equal(series.times, series.offset + np.arange(1, len(series) + 1))
        return cls(series.times, "step" if counted else "time", labelled=False)

    @classmethod
    def of(cls, series: Series) -> Timeline:
        labels = series.labels
        plain = cls.of_times(series)
        if labels is None:
            return plain
        name = "" if labels.name is None else str(labels.name)
        kind = type(labels).__name__
        if kind in ("PeriodIndex", "DatetimeIndex") and (dates := _dates(labels)) is not None:
            zone = getattr(labels, "tz", None)
            return cls(dates, f"{name or 'time'} ({zone})" if zone else name)
        if series.clock and kind == "TimedeltaIndex":
            unit = next((each for each, length in _UNITS.items() if series.clock.span * 10 >= length), "microseconds")
            return cls(labels.total_seconds().to_numpy() * 1e6 / _UNITS[unit], f"{name or 'time'} ({unit})")
        if series.clock and labels.dtype == object:
            return cls(np.array(list(map(_year, labels))), f"year ({labels[0].calendar} calendar)")
        if getattr(labels.dtype, "kind", "") in "iuf" and labels.is_monotonic_increasing:
            # A frame's default index says less than the times that were given with it.
            return cls(labels.to_numpy(float), name or "row") if name or plain.name == "step" else plain
        return cls(series.times, name, [" ".join(map(str, e)) if isinstance(e, tuple) else str(e) for e in labels])

    def label(self, ax: Axes, *, named: bool = True) -> None:
        from matplotlib import dates, ticker

        if self.places.dtype.kind == "M":
            from smcframe.result.plotting.date_ticks import DateLocator

            locator = DateLocator(minticks=3, maxticks=max(int(1.6 * inches(ax)), 7))
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.words:
            room = int(np.clip(inches(ax) / (0.3 + 0.09 * max(map(len, self.words))), 2, 10))
            rows = range(0, len(self.words), math.ceil(len(self.words) / room))
            ax.set_xticks(self.places[rows], [text(self.words[row]) for row in rows])
        elif np.array_equal(self.places, np.rint(self.places)):
            ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.margins(x=0.01)
        ax.set_xlabel(text(self.name) if named else "")
        if not named:
            ax.tick_params(labelbottom=False)
            ax.xaxis.get_offset_text().set_visible(False)

    def label_stack(self, axes: Sequence[Axes] | np.ndarray) -> None:
        """Of panels that share their time axis, only the last is labelled."""
        for ax in axes:
            siblings = [other for other in axes if other in ax.get_shared_x_axes().get_siblings(ax)]
            self.label(ax, named=ax is siblings[-1])


def _year(date: Any) -> float:
    """A date of cftime as a year with its fraction."""
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0)
    return date.year + (date - start) / (start.replace(year=date.year + 1) - start)


def _dates(labels: pd.Index) -> np.ndarray | None:
    """Local dates, if matplotlib can show them."""
    if not len(labels) or not 100 < labels[0].year <= labels[-1].year < 9900:
        return None
    try:
        return (
            labels.to_timestamp() if type(labels).__name__ == "PeriodIndex" else labels.tz_localize(None)
        ).to_numpy()
    except ValueError:  # beyond the range of nanoseconds
        return None


def dots(ax: Axes, places: np.ndarray, values: np.ndarray, label: str | None = "data", color: str = INK) -> None:
    """The more there are, the smaller and fainter, so that they never bury the bands."""
    count = max(int(np.count_nonzero(values == values)), 1)
    size, alpha = np.clip(42 / count**0.5, 1.3, 4.0), np.clip(25 / count**0.5, 0.3, 0.9)
    style: Any = {"markersize": size, "markeredgewidth": 0, "alpha": alpha, "rasterized": count > 20_000}
    ax.plot(places, values, "o", color=color, zorder=2.2, **style)
    if label:
        ax.plot(places[:0], values[:0], "o", color=color, markersize=3, label=text(label))


def line(ax: Axes, places: np.ndarray, values: np.ndarray, label: str | None = None, **style: Any) -> None:
    """Broken at gaps. A value between two gaps is a dot, since a line would not show it."""
    style = {"color": INK, "linewidth": np.clip(25 / max(len(values), 1) ** 0.5, 0.5, 1.3), **style}
    ax.plot(places, values, label=text(label) if label else label, **style)
    seen = np.pad(np.isfinite(values), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    if alone.any():
        ax.plot(places[alone], values[alone], ".", color=style["color"], markersize=2 + style["linewidth"])
