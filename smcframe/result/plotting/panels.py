"""Plots with a panel for each term, parameter or switch."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.errors import NotKeptError, UnsupportedError
from smcframe.result.data import ResultData
from smcframe.result.plotting import canvas
from smcframe.result.plotting.choosing import match, rows_of, summary_of
from smcframe.result.plotting.ribbons import Ribbon
from smcframe.result.plotting.states import bands
from smcframe.result.plotting.time import Timeline, line
from smcframe.result.roles import Roles
from smcframe.result.summary import Summary
from smcframe.result.tables import chosen, listed, main_stage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names = str | Iterable[str] | None
Panel = Callable[..., Any]
"""Draws on its keyword `ax`."""


def decomposition(result: ResultData, names: Names = None, *, stage: str | None = None, axes: Any = None) -> np.ndarray:
    """The data with the fit, then each term, the seasonally adjusted series and the noise.

    Where the terms multiply, as with counts or log-normal errors, they are drawn as factors. `names` chooses the
    terms. `axes` has one for each panel, or is one to be divided up.
    """
    summary, terms = summary_of(result, stage), listed(names)
    terms = _declared(Roles.of(result).terms, summary, "terms") if terms is None else terms
    return _stack(result, [data_panel(result, summary), *term_panels(result, summary, terms)], axes)


def parameters(result: ResultData, names: Names = None, *, stage: str | None = None, axes: Any = None) -> np.ndarray:
    """The parameters that are in the state, each on the scale on which it moves. `names` may choose others."""
    summary, given = summary_of(result, stage), listed(names)
    given = _declared(Roles.of(result).parameters, summary, "parameters") if given is None else given
    return _stack(result, component_panels(result, summary, rows_of(summary, given), False), axes)


def regimes(result: ResultData, switches: Names = None, *, stage: str | None = None, axes: Any = None) -> np.ndarray:
    """The regimes' probabilities, stacked, in a panel for each switch."""
    summary, known = summary_of(result, stage), Roles.of(result).regimes
    if not known:
        raise UnsupportedError("This model has no regimes: make some with smc.Switching, or name them in its roles().")
    return _stack(result, regime_panels(result, summary, chosen("switch", switches, known)), axes)


def _declared(names: tuple[str, ...], summary: Summary, role: str) -> list[str]:
    if not names:
        raise UnsupportedError(f"This model declares no {role}: pass their names, or list them in its roles().")
    if not (kept := [name for name in names if name in summary.names]):
        raise NotKeptError(f"None of {', '.join(names)} was summarised: add them to .summaries(components=[...]).")
    return kept


def _stack(result: ResultData, panels: list[Panel], axes: Any) -> np.ndarray:
    axes = canvas.several(axes, len(panels))
    for panel, ax in zip(panels, axes, strict=True):
        panel(ax=ax)
    tidy(result, axes)
    return axes


def tidy(result: ResultData, *stacks: Any) -> None:
    """Panels over one another need the dates only once, and all of them need one key to the bands."""
    seen: set[str] = set()
    for axes in stacks:
        Timeline.of(result.series).label_stack(axes)
        axes[0].figure.align_ylabels(axes)
        for ax in filter(lambda ax: ax.get_legend(), axes):
            entries = {each.get_text() for each in ax.get_legend().get_texts()}
            if entries <= seen and entries & {"median", "mean"}:
                ax.get_legend().remove()
                ax.set_title(ax.get_title("left"), loc="left", fontsize="medium")
            seen |= entries


def data_panel(result: ResultData, summary: Summary) -> Panel:
    """The data, under the fit if the model has one."""
    if (fitted := Roles.of(result).fitted) in summary.names:
        return functools.partial(bands, result, fitted, stage=summary.stage)
    return functools.partial(observed, result)


def observed(result: ResultData, ax: Axes) -> None:
    columns, timeline = result.series.columns, Timeline.of(result.series)
    for position, name in enumerate(columns[:4]):
        style = {"label": name, "color": f"C{position}"} if len(columns) > 1 else {}
        line(ax, timeline.places, result.series.values[:, position], **style)
    title = "Data" if len(columns) <= 4 else f"Data: the first 4 of {len(columns)} columns"
    canvas.finish(ax, title, columns[0] if len(columns) == 1 else "")


def component_panels(result: ResultData, summary: Summary, rows: list[str], data: bool | None) -> list[Panel]:
    def draw(row: str, ax: Axes) -> None:
        bands(result, row, stage=summary.stage, data=data, ax=ax)
        if ax.get_ylabel() == canvas.text(row) and len(row) > 16:  # the title has it, and the side has no room
            ax.set_ylabel("")

    return [functools.partial(draw, row) for row in rows]


def term_panels(result: ResultData, summary: Summary, terms: list[str]) -> list[Panel]:
    roles, diagnostics = Roles.of(result), result.diagnostics
    # A lone term is the fit, which the first panel shows.
    rows = [row for row in rows_of(summary, terms) if row != roles.fitted]
    panels: list[Panel] = [functools.partial(_term, result, summary, row) for row in rows]
    if summary.stage == main_stage(result):  # the stage that these rest on
        for name, draw in (("adjusted", _adjusted), ("noise", _noise)):
            if np.shape(diagnostics.get(name, ())) == (len(result),):
                panels.append(functools.partial(draw, result, diagnostics[name]))
    return panels


def _term(result: ResultData, summary: Summary, name: str, ax: Axes) -> None:
    roles, ribbon, paired = Roles.of(result), Ribbon.of(summary, name), match(result, summary, name)
    unit, neutral = result.series.columns[paired.column if paired else 0], 0.0
    if name not in roles.terms:
        unit = name
    elif roles.link == "log" and paired and (name == roles.terms[0] or not _is_about(ribbon.centre, 0.0)):
        ribbon = ribbon.through(lambda values: roles.on_data_scale(values, result))
    elif roles.link == "log":
        ribbon, unit, neutral = ribbon.through(lambda values: np.exp(values.clip(None, 700))), "factor", 1.0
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
    ratio, places = Roles.of(result).link == "log", Timeline.of(result.series).places
    ax.vlines(places, float(ratio), values, color=canvas.INK, linewidth=np.clip(200 / len(values), 0.4, 1.5))
    ax.axhline(float(ratio), color="0.6", linewidth=0.6, zorder=0)
    title = "Noise: the data over the fit" if ratio else "Noise: the data less the fit"
    canvas.finish(ax, title, "factor" if ratio else result.series.columns[0])


def regime_panels(result: ResultData, summary: Summary, switches: Iterable[str]) -> list[Panel]:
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
