"""The weights and the residuals."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.errors import NotKeptError
from smcframe.kernels.lazy import special
from smcframe.result import ensemble_checks, residual_tests
from smcframe.result.data import ResultData
from smcframe.result.diagnostics import residual_scores
from smcframe.result.plotting import canvas
from smcframe.result.plotting.choosing import checked
from smcframe.result.plotting.time import Timeline, dots, line
from smcframe.result.tables import chosen

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EDGE = 5.0
_CHANCE: dict[str, Any] = {"color": "C0", "alpha": 0.15, "linewidth": 0, "zorder": 0}


def ess(result: ResultData, *, ax: Axes | None = None) -> Axes:
    """The effective sample size, and the distinct ancestors that each resampling and the smoother leave."""
    sizes = checked(result).ess
    timeline = Timeline.of(result.series)
    ax = canvas.axes_or_new(ax)
    line(ax, timeline.places, sizes, "ESS", color="C0")
    if result.resampled.any():
        dots(ax, timeline.places, np.where(result.resampled, result.distinct, np.nan), "distinct ancestors", "C1")
    for name, label in (("distinct particles", "distinct when smoothed"), ("smoothed ess", "smoothed ESS")):
        values = result.diagnostics.get(name, ())
        if np.shape(values) == sizes.shape:
            line(ax, timeline.places, np.where(np.greater(values, 0), values, np.nan), label, color="C2")
    # From one particle up, so that the picture is alarming only when the numbers are.
    ax.set(yscale="log", ylim=(0.8, 1.5 * max(sizes.max(), result.distinct.max())))
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.minorticks_off()
    timeline.label(ax)
    return canvas.finish(ax, "Particles that count", "particles")


def spread(result: ResultData, *, ax: Axes | None = None) -> Axes:
    """An ensemble's spread and the error of its predictions, which should be alike."""
    timeline = Timeline.of(_ensemble(result).series)
    ax = canvas.axes_or_new(ax)
    dots(ax, timeline.places, result.diagnostics["error"], "error")
    line(ax, timeline.places, result.diagnostics["spread"], "spread", color="C0")
    ax.set_ylim(bottom=0)
    timeline.label(ax)
    return canvas.finish(ax, "Predictions of the observations", "deviations of the noise")


def ranks(result: ResultData, *, ax: Axes | None = None) -> Axes:
    """How often an observation had each rank among an ensemble's draws of it. The bars should be level."""
    counts = np.nansum(_ensemble(result).diagnostics["ranks"], axis=0)
    ax = canvas.axes_or_new(ax, 5.0)
    edges = np.linspace(-0.5, result.settings["particles"] + 0.5, len(counts) + 1)
    ax.stairs(counts / counts.mean(), edges, fill=True, alpha=0.6)
    ax.axhline(1, color=canvas.INK, linewidth=0.8)
    ax.set_xlabel("members below the observation")
    return canvas.finish(ax, "Rank histogram", "times the expected count")


def _ensemble(result: ResultData) -> ResultData:
    if not ensemble_checks.is_checked(checked(result)):
        raise NotKeptError("This result has no record of an ensemble's spread and ranks: use enkf, etkf or letkf.")
    return result


def residuals(result: ResultData, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The one-step residuals through time, as standard normals. With no `column`, those of all columns."""
    scores = _scores(result, column)
    timeline = Timeline.of(result.series)
    ax = canvas.axes_or_new(ax)
    places, values = np.repeat(timeline.places, scores.shape[1]), scores.ravel()
    far = np.abs(values) > 3
    dots(ax, places, np.where(far, np.nan, values), None)
    for marker, which in (("o", far & (np.abs(values) <= _EDGE)), ("^", values > _EDGE), ("v", values < -_EDGE)):
        size = np.clip(40 / max(far.sum(), 1) ** 0.5, 1.5, 4.5)
        ax.plot(places[which], values[which].clip(-_EDGE, _EDGE), marker, color=canvas.ALARM, ms=size, mew=0)
    if far.any():
        ax.plot(places[:0], values[:0], "o", color=canvas.ALARM, markersize=3, label="outside 99.7%")
    ax.axhspan(-1.96, 1.96, label="95% if the model is right", **_CHANCE)
    reach = np.clip(np.abs(values[values == values]).max(), 3, _EDGE) + 0.4
    ax.set_ylim(-reach, reach)
    timeline.label(ax)
    return canvas.finish(ax, _title("One-step residuals", column, scores), "deviations")


def calibration(result: ResultData, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The residuals' histogram: flat if the model is right, a U if it is too sure, and a hump if too vague."""
    scores = _scores(result, column)
    ax = canvas.axes_or_new(ax, 5.0)
    seen = special.ndtr(scores[scores == scores])
    bins = 20 if len(seen) >= 1000 else 10 if len(seen) >= 50 else 5
    ax.hist(seen, bins, range=(0, 1), density=True, color="0.65", edgecolor="white")
    ax.axhline(1, color="C0", linewidth=1)
    if scores.shape[1] == 1:  # columns need not be independent
        below = special.bdtr(np.arange(len(seen) + 1), len(seen), 1 / bins)
        low, high = np.searchsorted(below, [0.025, 0.975]) * bins / len(seen)
        ax.axhspan(low, high, label="95% by chance", **{**_CHANCE, "zorder": 2})
    ax.set(xlim=(0, 1), xlabel="predicted probability of a lower value")
    return canvas.finish(ax, _title("Calibration", column, scores), "density")


def autocorrelation(result: ResultData, column: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The residuals' autocorrelations. With several columns and no `column`, their average."""
    scores = _scores(result, column)
    ax = canvas.axes_or_new(ax, 5.0)
    lags = np.arange(1, max(residual_tests.lags_for(int((scores == scores).any(axis=1).sum())), 1) + 1)
    found, errors = np.mean([residual_tests.autocorrelations(each, len(lags)) for each in scores.T], axis=0)
    ax.bar(lags, found, width=0.6, color=canvas.INK)
    if scores.shape[1] == 1:
        edges, limits = np.append(lags - 0.5, lags[-1] + 0.5), 1.96 * np.append(errors, errors[-1])
        ax.fill_between(edges, -limits, limits, step="post", label="95% by chance", **_CHANCE)
    ax.axhline(0, color="0.6", linewidth=0.6)
    reach = min(max(1.15 * np.abs(found).max(), 3 * errors.max(), 0.2), 1.05)
    ax.set(xlabel="lag, in steps", ylim=(-reach, reach), xlim=(0.5, len(lags) + 0.5))
    ax.locator_params("x", integer=True)
    return canvas.finish(ax, _title("Autocorrelation", column, scores), "correlation")


def diagnostics(result: ResultData, column: str | None = None, *, axes: canvas.AxesList = None) -> np.ndarray:
    """`ess`, `residuals`, `calibration` and `autocorrelation`: those that the result has records for.

    For an ensemble Kalman filter, `spread` and `ranks` take the place of `ess`.
    """
    panels: list[Callable[..., Axes]] = [ess] if ("ess",) in checked(result).columns else []
    panels = [spread, ranks] if ensemble_checks.is_checked(result) else panels
    if has_residuals(result) or column is not None or not panels:
        _scores(result, column)
        panels += [functools.partial(each, column=column) for each in (residuals, calibration, autocorrelation)]
    if axes is None and len(panels) > 1:
        over_time: Any = [[str(row)] * 2 for row in range(len(panels) - 2)]
        figure = canvas.new_figure(canvas.WIDTH, 0.4 + 2.3 * (len(panels) - 1))
        axes = list(figure.subplot_mosaic([*over_time, ["left", "right"]]).values())
    axes = canvas.panel_axes(axes, len(panels), shared=False)
    for panel, ax in zip(panels, axes, strict=True):
        panel(result, ax=ax)
    return axes


def has_residuals(result: ResultData) -> bool:
    return not np.isnan(result.columns.get(("residuals",), np.nan)).all()


def _scores(result: ResultData, column: str | None) -> np.ndarray:
    checked(result).residuals  # noqa: B018 - it says how to record them
    names = result.series.columns
    scores = residual_scores(result)[:, [names.index(each) for each in chosen("column", column, names)]]
    if np.isnan(scores).all():
        raise NotKeptError("There are no residuals: the values are all missing, or their distribution has no cdf.")
    return scores[:, ~np.isnan(scores).all(axis=0)]


def _title(what: str, column: str | None, scores: np.ndarray) -> str:
    if column:
        return f"{what} of {column}"
    return f"{what}, {scores.shape[1]} columns" if scores.shape[1] > 1 else what
