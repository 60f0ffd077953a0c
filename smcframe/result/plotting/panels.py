"""Figures of several panels: one for each term, parameter or switch, and the overview that puts them together."""

from __future__ import annotations

import functools
import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from smcframe.errors import NotKeptError, OptionError, UnsupportedError
from smcframe.result import ensemble_checks
from smcframe.result.data import ForecastData, ResultData
from smcframe.result.plotting import canvas, diagnostic_plots, states
from smcframe.result.plotting.choosing import checked, match, ordinary, rows_of, summary_of
from smcframe.result.plotting.fields import field
from smcframe.result.plotting.ribbons import Ribbon
from smcframe.result.plotting.time import Timeline, line
from smcframe.result.report import report
from smcframe.result.roles import Roles
from smcframe.result.summary import Summary
from smcframe.result.tables import Names, chosen, listed, main_stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel = Callable[..., object]
"""A function that draws on the axes that it is given as `ax`."""
_MOST_COMPONENTS, _MOST_PARAMETERS, _MOST_IN_ONE_COLUMN = 4, 6, 6
_FIELD = 32
"""A component of so many rows is drawn as one picture."""


def decomposition(
    result: ResultData, names: Names = None, *, stage: str | None = None, axes: canvas.AxesList = None
) -> np.ndarray:
    """The data with the fit, then each term, the seasonally adjusted series and the noise.

    Where the terms multiply, as with counts or log-normal errors, they are drawn as factors. `names` chooses the
    terms. `axes` has one for each panel, or is one to be divided up.
    """
    summary = summary_of(result, stage)
    terms = _names(names, Roles.of(result).terms, summary, "terms")
    return _stack(result, [_data_panel(result, summary), *_term_panels(result, summary, terms)], axes)


def parameters(
    result: ResultData, names: Names = None, *, stage: str | None = None, axes: canvas.AxesList = None
) -> np.ndarray:
    """The parameters that are in the state, each on the scale on which it moves. `names` may choose others."""
    summary = summary_of(result, stage)
    given = _names(names, Roles.of(result).parameters, summary, "parameters")
    return _stack(result, _component_panels(result, summary, rows_of(summary, given), False), axes)


def regimes(
    result: ResultData, switches: Names = None, *, stage: str | None = None, axes: canvas.AxesList = None
) -> np.ndarray:
    """The regimes' probabilities, stacked, in a panel for each switch."""
    summary = summary_of(result, stage)
    known = Roles.of(result).regimes
    if not known:
        raise UnsupportedError("This model has no regimes: make some with smc.Switching, or name them in its roles().")
    return _stack(result, _regime_panels(result, summary, chosen("switch", switches, known)), axes)


def _names(given: Names, names: tuple[str, ...], summary: Summary, role: str) -> list[str]:
    """The names that were given, or else those of the model's `names` for this role that were summarised."""
    if given is not None:
        return listed(given)
    if not names:
        raise UnsupportedError(f"This model declares no {role}: pass their names, or list them in its roles().")
    if not (kept := [name for name in names if name in summary.names]):
        raise NotKeptError(f"None of {', '.join(names)} was summarised: add them to .summaries(components=[...]).")
    return kept


def _stack(result: ResultData, panels: list[Panel], axes: canvas.AxesList) -> np.ndarray:
    axes = canvas.panel_axes(axes, len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax=ax)
    _tidy(result, axes)
    return axes


def _tidy(result: ResultData, *stacks: Sequence[Axes] | np.ndarray) -> None:
    """Panels over one another need the dates only once, and all of them need one key to the bands."""
    seen: set[str] = set()
    for axes in stacks:
        Timeline.of(result.series).label_stack(axes)
        axes[0].figure.align_ylabels(axes)
        for ax in axes:
            legend = ax.get_legend()
            entries = {each.get_text() for each in legend.get_texts()} if legend else set()
            if legend and entries <= seen and entries & {"median", "mean"}:
                legend.remove()
                ax.set_title(ax.get_title("left"), loc="left", fontsize="medium")
            seen |= entries


def _data_panel(result: ResultData, summary: Summary) -> Panel:
    """The data, under the fit if the model has one."""
    if (fitted := Roles.of(result).fitted) in summary.names:
        return functools.partial(states.bands, result, fitted, stage=summary.stage)
    return functools.partial(_observed, result)


def _observed(result: ResultData, ax: Axes) -> None:
    columns = result.series.columns
    timeline = Timeline.of(result.series)
    for position, name in enumerate(columns[:4]):
        style = {"label": name, "color": f"C{position}"} if len(columns) > 1 else {}
        line(ax, timeline.places, result.series.values[:, position], **style)
    title = "Data" if len(columns) <= 4 else f"Data: the first 4 of {len(columns)} columns"
    canvas.finish(ax, title, columns[0] if len(columns) == 1 else "")


def _component_panels(result: ResultData, summary: Summary, rows: list[str], data: bool | None) -> list[Panel]:
    def draw(row: str, ax: Axes) -> None:
        states.bands(result, row, stage=summary.stage, data=data, ax=ax)
        if ax.get_ylabel() == canvas.text(row) and len(row) > 16:  # the title has it, and the side has no room
            ax.set_ylabel("")

    return [functools.partial(draw, row) for row in rows]


def _term_panels(result: ResultData, summary: Summary, terms: list[str]) -> list[Panel]:
    # A lone term is the fit, which the first panel shows.
    rows = [row for row in rows_of(summary, terms) if row != Roles.of(result).fitted]
    panels: list[Panel] = [functools.partial(_term, result, summary, row) for row in rows]
    if summary.stage == main_stage(result):  # the stage that these rest on
        for name, draw in (("adjusted", _adjusted), ("noise", _noise)):
            if np.shape(result.diagnostics.get(name, ())) == (len(result),):
                panels.append(functools.partial(draw, result, result.diagnostics[name]))
    return panels


def _term(result: ResultData, summary: Summary, name: str, ax: Axes) -> None:
    roles = Roles.of(result)
    ribbon = Ribbon.of(summary, name)
    paired = match(result, summary, name)
    unit = result.series.columns[paired.column if paired else 0]
    neutral = 0.0
    if name not in roles.terms:
        unit = name
    elif roles.link == "log" and paired and (name == roles.terms[0] or not _is_about(ribbon.centre, 0.0)):
        ribbon = ribbon.through(lambda values: roles.on_data_scale(values, result))
    elif roles.link == "log":
        ribbon = ribbon.through(lambda values: np.exp(values.clip(None, 700)))
        unit = "factor"
        neutral = 1.0
    elif roles.link == "logit":
        unit = "log odds"
    ribbon.draw(ax, Timeline.of(result.series).places)
    if _is_about(ribbon.centre, neutral):
        ax.axhline(neutral, color="0.6", linewidth=0.6, zorder=0)
    canvas.fit_view(ax, ribbon.extent())
    canvas.finish(ax, f"{summary.stage.capitalize()} {name}", unit)


def _is_about(values: np.ndarray, level: float) -> bool:
    return bool((values <= level).any() and (values >= level).any())


def _adjusted(result: ResultData, values: np.ndarray, ax: Axes) -> None:
    places = Timeline.of(result.series).places
    line(ax, places, result.observations, "data", color="0.75", linewidth=0.7)
    line(ax, places, values, "adjusted", color="C0")
    canvas.finish(ax, "Seasonally adjusted", result.series.columns[0])


def _noise(result: ResultData, values: np.ndarray, ax: Axes) -> None:
    ratio = Roles.of(result).link == "log"
    ax.vlines(
        Timeline.of(result.series).places,
        float(ratio),
        values,
        color=canvas.INK,
        linewidth=np.clip(200 / len(values), 0.4, 1.5),
    )
    ax.axhline(float(ratio), color="0.6", linewidth=0.6, zorder=0)
    title = "Noise: the data over the fit" if ratio else "Noise: the data less the fit"
    canvas.finish(ax, title, "factor" if ratio else result.series.columns[0])


def _regime_panels(result: ResultData, summary: Summary, switches: Iterable[str]) -> list[Panel]:
    def draw(switch: str, ax: Axes) -> None:
        labels = Roles.of(result).regimes[switch]
        shares = [summary.mean(f"{switch}.{label}") for label in labels]
        # The first regime is mostly the usual one, so it is the pale ground on top of the others.
        colors = ["0.88", *(f"C{position}" for position in range(len(labels) - 1))]
        names = [canvas.text(label) for label in labels]
        ax.stackplot(Timeline.of(result.series).places, shares[::-1], labels=names[::-1], colors=colors[::-1], lw=0)
        ax.set_ylim(0, 1)
        canvas.finish(ax, f"{summary.stage.capitalize()} regime of {switch}", "probability")

    return [functools.partial(draw, switch) for switch in switches]


def overview(result: ResultData, forecast: ForecastData | None = None, *, figure: Figure | None = None) -> Figure:
    """The plots that suit the model, under its verdict: states or terms, regimes, parameters and diagnostics.

    With a `forecast`, its fan comes last. It draws on an empty `figure`, or makes one, and returns it.
    """
    panels, left_out = _of_states(checked(result))
    if diagnostic_plots.has_residuals(result):
        panels.append(functools.partial(diagnostic_plots.residuals, result))
    if ensemble_checks.is_checked(result):
        panels.append(functools.partial(diagnostic_plots.spread, result))
    elif ("ess",) in result.columns:
        panels.append(functools.partial(diagnostic_plots.ess, result))
    count = len(panels) + (forecast is not None)
    columns = 1 if count <= _MOST_IN_ONE_COLUMN else 2
    rows = math.ceil(count / columns)
    if figure is None:
        figure = canvas.new_figure(canvas.WIDTH if columns == 1 else 15.0, 1.0 + max(1.9 * rows, 3.0))
    elif not hasattr(figure, "add_gridspec"):
        raise OptionError(f"figure is {type(figure).__name__}: give a matplotlib Figure, or None for a new one.")
    axes, stacks = [], []
    halves = figure.add_gridspec(1, columns)
    for side in range(columns):
        axes += list(halves[side].subgridspec(min(rows, count - side * rows), 1).subplots(squeeze=False).ravel())
        stacks.append(axes[side * rows : len(panels)])
        for ax in stacks[-1][1:]:
            ax.sharex(stacks[-1][0])
    for panel, ax in zip(panels, axes, strict=False):
        panel(ax=ax)
    _tidy(result, *stacks)
    if forecast is not None:
        states.forecast(forecast, ax=axes[-1])
    heading = textwrap.fill(_heading(result, left_out), 95 * columns)
    figure.suptitle(canvas.text(heading), fontsize="medium", fontweight="bold")
    return figure


def _of_states(result: ResultData) -> tuple[list[Panel], int]:
    """The panels, and how many more there could be."""
    if not result.stages:
        return [functools.partial(_observed, result)], 0
    summary = summary_of(result, None)
    roles = Roles.of(result)
    if fields := [name for name in ordinary(result, summary) if summary.mean(name)[0].size >= _FIELD]:
        numbers = [name for name in summary.names if summary.mean(name).ndim == 1 and name not in roles.minor]
        drawn = [functools.partial(field, result, name) for name in fields]
        drawn += [functools.partial(states.bands, result, name, data=False) for name in numbers]
        return list(drawn[:_MOST_IN_ONE_COLUMN]), max(len(drawn) - _MOST_IN_ONE_COLUMN, 0)
    terms = [name for name in roles.terms if name in summary.names]
    others = rows_of(summary, [name for name in ordinary(result, summary) if name not in (roles.fitted, *terms)])
    held = rows_of(summary, [name for name in roles.parameters if name in summary.names])
    switches = [
        switch for switch, labels in roles.regimes.items() if all(f"{switch}.{e}" in summary.names for e in labels)
    ]
    shown = others[:_MOST_COMPONENTS]
    panels: list[Panel] = []
    if roles.fitted in summary.names or not any(match(result, summary, row) for row in shown):
        panels.append(_data_panel(result, summary))
    if len(terms) > 1:
        panels += _term_panels(result, summary, terms)
    panels += _component_panels(result, summary, shown, None)
    panels += _regime_panels(result, summary, switches)
    panels += _component_panels(result, summary, held[:_MOST_PARAMETERS], False)
    return panels, len(others[_MOST_COMPONENTS:]) + len(held[_MOST_PARAMETERS:])


def _heading(result: ResultData, left_out: int) -> str:
    page = report(result)
    assert page.verdict
    judged = page.verdict.headline
    if kinds := [each.kind for each in page.verdict.findings]:
        named = ", ".join(kind for kind in kinds if kind != "reported")
        judged = judged.removesuffix(".") + (f" ({named})" if named else "") + ": see the summary."
    more = f" {left_out} more component(s) are not shown." if left_out else ""
    return f"{page.facts.get('Model', 'Result')}, log-likelihood {page.facts['Log-likelihood']}. {judged}{more}"
