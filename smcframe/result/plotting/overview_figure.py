"""One figure for any result."""

from __future__ import annotations

import functools
import textwrap
from typing import TYPE_CHECKING

from smcframe.errors import OptionError
from smcframe.result.data import ForecastData, ResultData
from smcframe.result.plotting import canvas, diagnostic_plots, forecasts
from smcframe.result.plotting import panels as _panels
from smcframe.result.plotting.choosing import checked, match, ordinary, rows_of, summary_of
from smcframe.result.plotting.panels import Panel
from smcframe.result.report import report
from smcframe.result.roles import Roles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COMPONENTS, _MOST_PARAMETERS, _MOST_IN_ONE_COLUMN = 4, 6, 6


def overview(result: ResultData, forecast: ForecastData | None = None, *, figure: Figure | None = None) -> Figure:
    """The plots that suit the model, under its verdict: states or terms, regimes, parameters and diagnostics.

    With a `forecast`, its fan comes last. It draws on an empty `figure`, or makes one, and returns it.
    """
    panels, left_out = _of_states(checked(result))
    if diagnostic_plots.has_residuals(result):
        panels.append(functools.partial(diagnostic_plots.residuals, result))
    if ("ess",) in result.columns:
        panels.append(functools.partial(diagnostic_plots.ess, result))
    count = len(panels) + (forecast is not None)
    columns = 1 if count <= _MOST_IN_ONE_COLUMN else 2
    rows = -(-count // columns)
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
    _panels.tidy(result, *stacks)
    if forecast is not None:
        forecasts.forecast(forecast, ax=axes[-1])
    heading = textwrap.fill(_heading(result, left_out), 95 * columns)
    figure.suptitle(canvas.text(heading), fontsize="medium", fontweight="bold")
    return figure


def _of_states(result: ResultData) -> tuple[list[Panel], int]:
    """The panels, and how many more there could be."""
    if not result.stages:
        return [functools.partial(_panels.observed, result)], 0
    summary, roles = summary_of(result, None), Roles.of(result)
    terms = [name for name in roles.terms if name in summary.names]
    others = rows_of(summary, [name for name in ordinary(result, summary) if name not in (roles.fitted, *terms)])
    held = rows_of(summary, [name for name in roles.parameters if name in summary.names])
    switches = [
        switch for switch, labels in roles.regimes.items() if all(f"{switch}.{e}" in summary.names for e in labels)
    ]
    shown = others[:_MOST_COMPONENTS]
    panels: list[Panel] = []
    if roles.fitted in summary.names or not any(match(result, summary, row) for row in shown):
        panels.append(_panels.data_panel(result, summary))
    if len(terms) > 1:
        panels += _panels.term_panels(result, summary, terms)
    panels += _panels.component_panels(result, summary, shown, None)
    panels += _panels.regime_panels(result, summary, switches)
    panels += _panels.component_panels(result, summary, held[:_MOST_PARAMETERS], False)
    return panels, len(others[_MOST_COMPONENTS:]) + len(held[_MOST_PARAMETERS:])


def _heading(result: ResultData, left_out: int) -> str:
    page = report(result)
    assert page.verdict
    judged = page.verdict.headline
    if kinds := [each.kind for each in page.verdict.findings]:
        named = ", ".join(kind for kind in kinds if kind != "reported")
        judged = judged.removesuffix(".") + f" ({named})" * bool(named) + ": see the summary."
    more = f" {left_out} more component(s) are not shown." * bool(left_out)
    return f"{page.facts.get('Model', 'Result')}, log-likelihood {page.facts['Log-likelihood']}. {judged}{more}"
