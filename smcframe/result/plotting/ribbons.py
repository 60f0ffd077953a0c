"""A distribution through time, as a line in nested bands."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs
import numpy as np

from smcframe.errors import NotKeptError, OptionError
from smcframe.result.plotting.angles import at_cuts
from smcframe.result.plotting.time import line
from smcframe.result.summary import Summary
from smcframe.result.tables import percent
from smcframe.support.circle import turns_to

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_CORNERS = 4000


@attrs.frozen(eq=False)
class Ribbon:
    centre: np.ndarray
    centre_name: str
    bands: list[tuple[str, np.ndarray, np.ndarray]]
    """Each band's label, lower edge and upper edge, from the narrowest band to the widest."""
    lines: list[tuple[str, np.ndarray]] = attrs.Factory(list)
    """Quantiles with no partner."""
    is_angle: bool = False

    @classmethod
    def of(cls, summary: Summary, name: str) -> Ribbon:
        """From the quantiles, or if none were kept, from the mean and the deviation."""
        mean, std = summary.mean(name), summary.std(name)
        try:
            points = dict(zip(summary.probabilities, summary.quantile(name).T, strict=True))
        except NotKeptError:
            return cls(mean, "mean", [(f"±{k} sd", mean - k * std, mean + k * std) for k in (1, 2)])
        median = points.pop(0.5, None)
        lows, highs = sorted((p for p in points if p < 0.5), reverse=True), sorted(p for p in points if p > 0.5)
        bands = []
        for low, high in zip(lows, highs, strict=False):
            share = high - low
            digits = 3 if share > 0.999 else 1 if share > 0.99 else 0
            central = f"{percent(share, digits)}%" if share >= 0.01 else ""
            label = central if abs(low + high - 1) < 1e-3 else f"{percent(low)} to {percent(high)}%"
            bands.append((label, points.pop(low), points.pop(high)))
        lines = [(f"{percent(p)}% point", values) for p, values in points.items()]
        return cls(mean, "mean", bands, lines) if median is None else cls(median, "median", bands, lines)

    def through(self, rising: Callable[[np.ndarray], np.ndarray]) -> Ribbon:
        """Quantiles pass through a rising function. A mean does not, so it is then only a centre."""
        return Ribbon(
            rising(self.centre),
            "median" if self.centre_name == "median" else "centre",
            [(label, rising(low), rising(high)) for label, low, high in self.bands],
            [(label, rising(values)) for label, values in self.lines],
        )

    def about(self, middle: float) -> Ribbon:
        """For an angle: each step moved by whole turns, so that its centre is within pi of `middle`."""
        turns = turns_to(self.centre, middle)
        return attrs.evolve(self.through(lambda values: values + turns), centre_name=self.centre_name, is_angle=True)

    def draw(self, ax: Axes, places: np.ndarray, color: ColorType = "C0", label: str | None = None) -> None:
        """With a `label`, the legend has that one entry."""
        from matplotlib.colors import is_color_like, to_rgb

        if not is_color_like(color):
            raise OptionError(f"color is {color!r}: give one of matplotlib's colours, such as 'C1' or 'red'.")
        if self.is_angle:
            places, broken = at_cuts(places, self.centre)
            return attrs.evolve(self.through(broken), centre_name=self.centre_name).draw(ax, places, color, label)
        label = None if label is None else str(label)
        width = np.clip(40 / len(places) ** 0.5, 0.7, 1.4)
        line(ax, places, self.centre, label or self.centre_name, color=color, zorder=2.4, linewidth=width)
        for depth, (name, low, high) in enumerate(self.bands):
            alpha = 0.5 / len(self.bands) if len(self.bands) > 1 else 0.25
            if len(places) == 1:
                ax.vlines(places, low, high, color=color, alpha=alpha, linewidth=14)
            else:
                ax.fill_between(*_thinned(places, low, high), color=color, alpha=alpha, linewidth=0, zorder=1)
            # The bands overlap, so the legend's patch is as dark as all that lie under this one.
            shade = (*to_rgb(color), 1 - (1 - alpha) ** (len(self.bands) - depth))
            ax.fill_between(places[:0], 0, 0, facecolor=shade, linewidth=0, label=None if label else name)
        for name, values in self.lines:
            line(ax, places, values, None if label else name, color=color, linestyle="--", linewidth=0.7)

    def extent(self, *data: np.ndarray) -> list[np.ndarray]:
        """What the view must hold, with these data. A vague prior or a long tail may run off it."""
        edges = [edge for _, *pair in self.bands for edge in pair] + [values for _, values in self.lines]
        whole = [each[np.isfinite(each)] for each in (self.centre, *data)]
        usual = [np.quantile(each[np.isfinite(each)], [0.05, 0.95]) for each in edges[:2] if np.isfinite(each).any()]
        inner = np.concatenate([*whole, *usual])
        if not len(inner):
            return whole
        reach = (0.75 if data else 1.5) * np.ptp(inner) or np.inf
        return [*whole, *(np.clip(each, inner.min() - reach, inner.max() + reach) for each in edges)]


def _thinned(places: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The envelope of runs of steps. A polygon with more corners than there are pixels is only slow."""
    if len(places) <= _MOST_CORNERS:
        return places, low, high
    starts = np.linspace(0, len(places) - 1, _MOST_CORNERS).astype(int)
    return places[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
