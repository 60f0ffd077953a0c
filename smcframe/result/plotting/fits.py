"""Likelihood profiles, grid searches and Markov chains."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.errors import OptionError
from smcframe.result.plotting import canvas
from smcframe.result.plotting.canvas import ALARM, INK, text
from smcframe.result.tables import Names, chosen, percent
from smcframe.support.validation import is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEPTH = 20.0
"""How far below the best log-likelihood the colours of a grid reach."""


def profile(profile: Any, *, ax: Axes | None = None) -> Axes:
    """The result of `inference.profile`: its points with their Monte Carlo errors, its curve and its interval."""
    _require(profile, "curve", "inference.profile")
    ax = canvas.axes_or_new(ax, 7.0, 4.2)
    places, curve = profile.curve
    low, high = profile.interval
    finite = np.isfinite(profile.log_likelihoods)
    errors = 2 * np.nan_to_num(profile.standard_errors, posinf=0.0)[finite]
    ax.plot(places, curve, color="C0")
    bars = {"yerr": errors, "label": "±2 standard errors"} if errors.any() else {}
    ax.errorbar(
        profile.values[finite],
        profile.log_likelihoods[finite],
        fmt="o",
        color=INK,
        markersize=3.5,
        linewidth=0.8,
        **bars,
    )
    ax.axhline(np.nanmax(curve) - profile.cutoff, color="0.5", linestyle="--", linewidth=0.8)
    ax.axvline(profile.estimate, color="C0", linewidth=0.8)
    # An interval that runs to a bound runs off the picture.
    ends = np.clip([low, high], np.min(places), np.max(places))
    ax.axvspan(*ends, color="C0", alpha=0.12, linewidth=0, label=f"{percent(profile.level)}%: {low:.4g} to {high:.4g}")
    _scale_for(ax, profile.values)
    ax.set_xlabel(text(profile.parameter))
    ax.ticklabel_format(axis="y", useOffset=False)
    return canvas.finish(ax, f"Profile, highest at {profile.estimate:.4g}", "log-likelihood")


def grid(search: Any, x: str | None = None, y: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The result of `inference.grid_search`, along `x` or over `x` and `y`, with any other names at their best.

    By default these are the first two names that took several values.
    """
    _require(search, "surface", "inference.grid_search")
    names = list(search.axes)
    varied = [name for name in names if len(search.axes[name]) > 1] or names[:1]
    shown = chosen("name in this search", [each for each in (x, y) if each is not None] or varied[:2], names)
    if len(set(shown)) < len(shown):
        raise OptionError(f"x and y are both {x!r}: give two names, or x alone.")
    moved = np.moveaxis(search.surface, [names.index(name) for name in shown], range(len(shown)))
    surface = moved.reshape(*moved.shape[: len(shown)], -1).max(axis=-1)
    ax = canvas.axes_or_new(ax, 7.0, 4.6)
    hidden = ", ".join(name for name in varied if name not in shown)
    ax.set_xlabel(text(shown[0]))
    title = f"Log-likelihood, best {search.log_likelihood:.2f}" + (f", over all {hidden}" if hidden else "")
    if len(shown) == 1:
        runs = None if hidden else search.log_likelihoods.reshape(len(surface), -1)
        _along(ax, search.axes[shown[0]], surface, runs)
        return canvas.finish(ax, title, "log-likelihood")
    _over(ax, search.axes[shown[0]], search.axes[shown[1]], surface.T)
    return canvas.finish(ax, title, shown[1])


def _along(ax: Axes, values: list[Any], heights: np.ndarray, runs: np.ndarray | None) -> None:
    numeric = all(map(is_number, values))
    places = np.array(values, float) if numeric else np.arange(len(values))
    order = np.argsort(places)
    best = np.argmax(heights)
    if runs is not None and runs.shape[1] > 1:
        ax.plot(np.repeat(places, runs.shape[1]), runs.ravel(), ".", color="0.6", markersize=4, label="single runs")
    ax.plot(places[order], heights[order], "o-" if numeric else "o", color="C0", markersize=4)
    ax.plot(places[best], heights[best], "*", color=ALARM, markersize=11, label="best")
    impossible = np.isneginf(heights)
    if impossible.any():
        foot = np.full(impossible.sum(), 0.03)
        ax.plot(places[impossible], foot, "x", color=INK, transform=ax.get_xaxis_transform(), label="impossible")
    if numeric:
        _scale_for(ax, places)
    else:
        ax.set_xticks(places, list(map(_short, values)))
    ax.ticklabel_format(axis="y", useOffset=False)
    _show_top(ax, heights[~impossible], heights if runs is None else runs)


def _show_top(ax: Axes, heights: np.ndarray, runs: np.ndarray) -> None:
    """A filter that got lost is thousands below the rest, and would flatten them. It runs off the foot."""
    if len(heights) > 2:
        depth = max(10 * (heights.max() - np.median(heights)), _DEPTH)
        shown = heights[heights >= heights.max() - depth]
        if shown.size < heights.size:
            canvas.fit_view(ax, [shown, runs[runs >= heights.max() - depth]])


def _over(ax: Axes, columns: list[Any], rows: list[Any], heights: np.ndarray) -> None:
    """A cell for each point, however the values are spaced."""
    with np.errstate(invalid="ignore"):
        below = np.ma.masked_invalid(heights - heights.max())
    depth = float(np.clip(-below.filled(0.0).min(), 1.0, _DEPTH))
    image = ax.imshow(below, origin="lower", aspect="auto", interpolation="nearest", vmin=-depth, vmax=0)
    extend = "min" if depth == _DEPTH else "neither"
    ax.figure.colorbar(image, ax=ax, label="relative to the best", extend=extend, pad=0.02)
    for axis, values, most in ((ax.xaxis, columns, 8), (ax.yaxis, rows, 14)):
        stride = math.ceil(len(values) / most)
        axis.set_ticks(range(0, len(values), stride), [_short(each) for each in values[::stride]])
    row, column = np.unravel_index(np.argmax(heights), heights.shape)
    ax.plot(column, row, "*", color=ALARM, markersize=12, label="best")
    for place, value in np.ndenumerate(below.filled(-np.inf)):
        if max(heights.shape) <= 10 and place != (row, column):
            color = "white" if -np.inf < value < -depth / 2 else "black"
            words = f"{value:z.{1 if value > -100 else 0}f}"
            ax.text(place[1], place[0], words, ha="center", va="center", fontsize="x-small", color=color)


def chains(posterior: Any, names: Names = None, *, warmup: bool = False, axes: canvas.AxesList = None) -> np.ndarray:
    """The result of `inference.pmmh`: for each parameter, every chain's path and histogram, with R-hat and the ESS.

    It returns axes of shape `(parameters, 2)`. `warmup=True` shows the warm-up too, before draw 0.
    """
    _require(posterior, "draws", "inference.pmmh")
    names = chosen("parameter", names, posterior.draws)
    if axes is None and names:
        figure = canvas.new_figure(canvas.WIDTH, 1.0 + 1.9 * len(names))
        axes = figure.subplots(len(names), 2, width_ratios=(3, 1))
    axes = canvas.panel_axes(axes, len(names), 2, shared=False).reshape(-1, 2)
    for name, (path, side) in zip(names, axes, strict=True):
        draws = posterior.draws[name]
        first = name == names[0]
        whole = np.hstack([posterior.warmup[name], draws]) if warmup else draws
        bins = np.histogram_bin_edges(draws, int(np.clip(np.nan_to_num(posterior.ess[name]) ** 0.5, 8, 30)))
        for number, (each, kept) in enumerate(zip(whole, draws, strict=True)):
            label = f"chain {number}" if first and 1 < len(draws) <= 6 else None
            path.plot(
                np.arange(len(kept) - len(each), len(kept)), each, color=f"C{number}", lw=0.6, alpha=0.8, label=label
            )
            side.hist(kept, bins, density=True, histtype="step", orientation="horizontal", color=f"C{number}")
        if warmup:
            path.axvspan(draws.shape[1] - whole.shape[1], 0, color="0.9", zorder=0, label="warm-up" if first else None)
        path.margins(x=0.01)
        side.set_ylim(path.get_ylim())
        side.tick_params(labelleft=False)
        canvas.finish(
            path,
            f"{name}: R-hat {posterior.rhat[name]:.3f}, ESS {posterior.ess[name]:,.0f}",
            name if len(name) <= 16 else "",
        )
        canvas.finish(side)
    axes[-1, 0].set_xlabel("draw")
    axes[-1, 1].set_xlabel("density")
    return axes


def _require(given: object, attribute: str, call: str) -> None:
    if not hasattr(given, attribute):
        raise OptionError(f"This plot takes the result of {call}, and was given {type(given).__name__}.")


def _scale_for(ax: Axes, values: np.ndarray) -> None:
    """Logarithmic if the values were spread by ratios."""
    ordered = np.unique(values)
    if len(ordered) > 2 and 0 < 20 * ordered[0] <= ordered[-1] and np.median(ordered) < 0.3 * ordered[-1]:
        ax.set_xscale("log")


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else text(str(value)[:24])
