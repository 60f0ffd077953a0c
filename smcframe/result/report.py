"""A result or a forecast on one page, as text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.engine.registry import registry
from smcframe.engine.summaries.options import SEVEN_POINTS
from smcframe.errors import NotKeptError
from smcframe.result import ensemble_checks
from smcframe.result.data import ForecastData, ResultData
from smcframe.result.diagnostics import Verdict, as_html, printable, verdict, without_formulas
from smcframe.result.roles import Roles
from smcframe.result.summary import Summary, scalars
from smcframe.result.tables import main_stage, percent
from smcframe.support.validation import is_number

_MOST_ROWS, _MOST_LISTED = 24, 8
_METHODS = {
    "kalman": "Kalman filter",
    "extended-kalman": "extended Kalman filter",
    "unscented-kalman": "unscented Kalman filter",
    "grid": "numerical integration",
}
_WRAPPERS = {"SelfOrganizing": "self-organizing", "Switching": "switching", "Initialized": "initialized"}
_SUMS = ("Additive", "SignalInNoise")


@attrs.frozen
class Table:
    title: str
    rows: list[list[str]]
    """The first is the heading."""

    def shown(self) -> list[list[str]]:
        if len(self.rows) <= _MOST_ROWS + 1:
            return self.rows
        return [*self.rows[: _MOST_ROWS - 3], ["..."] * len(self.rows[0]), *self.rows[-3:]]

    def text(self) -> str:
        rows = [[printable(cell) for cell in row] for row in self.shown()]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ("  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows)
        return "\n".join([printable(self.title), *lines])

    def html(self) -> str:
        heading, *rows = self.shown()
        head = "".join(f"<th>{as_html(cell)}</th>" for cell in heading)
        body = "".join(_html_row(row) for row in rows)
        return f"<p>{as_html(self.title)}</p><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def _html_row(row: Sequence[str], style: str = "") -> str:
    cells = "".join(f"<td{style}>{as_html(cell)}</td>" for cell in row[1:])
    return f'<tr><th style="text-align:left">{as_html(row[0])}</th>{cells}</tr>'


@attrs.frozen(repr=False)
class Report:
    """Print it, or leave it as the last value of a notebook's cell."""

    facts: Mapping[str, str]
    tables: list[Table]
    verdict: Verdict | None = None

    def __str__(self) -> str:
        width = max(map(len, self.facts), default=0) + 2
        lines = [
            textwrap.fill(
                printable(value),
                100,
                initial_indent=name.ljust(width),
                subsequent_indent=" " * width,
                break_on_hyphens=False,
            )
            for name, value in self.facts.items()
        ]
        parts = ["\n".join(lines), *(table.text() for table in self.tables), str(self.verdict or "")]
        return "\n\n".join(filter(None, parts))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts = "".join(_html_row(row, ' style="text-align:left"') for row in self.facts.items())
        parts = [f"<table>{facts}</table>" if facts else "", *(table.html() for table in self.tables)]
        return without_formulas("".join(parts) + (self.verdict._repr_html_() if self.verdict else ""))


def report(result: ResultData) -> Report:
    """See `Result.summary`."""
    facts = {name: value for name, value in _facts(result) if value}
    stage = "filtered" if "filtered" in result.stages else main_stage(result)
    if stage is None or not len(result):
        return Report(facts, [], verdict(result))
    summary = getattr(result, stage)
    roles = Roles.of(result)
    # A parameter's own scale is the one to read, though a plot does better on the transformed one.
    natural = {held: held.partition("_")[2] for held in roles.parameters}
    natural = {held: name for held, name in natural.items() if name in roles.minor and name in summary.names}
    left_out = {*roles.minor, *roles.regimes, *natural} - {*natural.values()}
    names = [name for name in summary.names if name not in left_out]
    labels = [row for name in names for row, _ in scalars(name, summary.mean(name))]
    labels = labels[:_MOST_ROWS] + labels[_MOST_ROWS:][-3:]  # the table shows only its ends
    rows = [[row, *_estimates(summary, row, -1)] for row in labels]
    for row in rows:
        if any(row[0] == f"{switch}.{label}" for switch, labels in roles.regimes.items() for label in labels):
            row[:] = [f"P({row[0]})", f"{summary.mean(row[0])[-1]:.3f}", *[""] * (len(row) - 2)]
    table = Table(f"The {stage} state at {result.series.moment(len(result))}:", [["", *_headings(summary)], *rows])
    return Report(facts, [table] if rows else [], verdict(result))


def forecast_report(forecast: ForecastData) -> Report:
    summary = forecast.observations
    tables = []
    observed = forecast._observed
    for name, row in list(observed.items())[:4]:
        rows = [[_label(label), *_estimates(summary, row, step)] for step, label in enumerate(forecast.index)]
        tables.append(Table(f"Forecast of {name}:", [["", *_headings(summary)], *rows]))
    more = {"Shown": f"the first 4 of {len(observed)} columns"} if len(observed) > 4 else {}
    return Report(more, tables)


def _points(summary: Summary) -> list[float]:
    """The kept quantiles nearest to the median and the ends of a 95% interval, or all that a forecast was asked for."""
    kept = summary.probabilities
    if summary.stage == "observations" and kept != SEVEN_POINTS and len(kept) <= len(SEVEN_POINTS):
        return list(kept)
    return sorted({min(kept, key=lambda p: abs(p - wanted)) for wanted in (0.025, 0.5, 0.975)}) if kept else []


def _headings(summary: Summary) -> list[str]:
    return [
        "mean",
        "sd",
        *("median" if p == 0.5 else f"{percent(p, 2 if abs(p - 0.5) > 0.495 else 1)}%" for p in _points(summary)),
    ]


def _estimates(summary: Summary, name: str, row: int) -> list[str]:
    """The mean, the standard deviation and the quantiles, to the digits that the deviation makes meaningful."""
    mean, std = summary.mean(name)[row], summary.std(name)[row]
    try:
        points = [summary.quantile(name, p)[row] for p in _points(summary)]
    except NotKeptError:
        points = [np.nan] * len(_points(summary))
    values = [mean, std, *points]
    if not 1e-4 <= std < 1e9 or abs(mean) >= 1e12:
        return [f"{each:.4g}" for each in values]
    return [f"{each:z,.{max(2 - int(np.floor(np.log10(std))), 0)}f}" for each in values]


def _label(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")


def _facts(result: ResultData) -> Iterator[tuple[str, str]]:
    series = result.series
    model = result.settings.get("model") or {}
    yield "Model", model_name(model)
    options = model.get("options", {})
    if "model" not in options:  # a wrapper overrides some of the values inside it
        numbers = list(_numbers(options, Roles.of(result).unused))
        yield "Parameters", ", ".join(numbers[:_MOST_ROWS] + (["..."] if len(numbers) > _MOST_ROWS else []))
    if len(result):
        missing = int(np.isnan(series.values).sum())
        names = ", ".join(series.columns) if len(series.columns) <= 6 else f"{len(series.columns)} columns"
        span = f"{len(result):,} steps from {_label(result.index[0])} to {_label(result.index[-1])}"
        yield "Data", f"{names}: {span}" + (f", with {missing:,} value(s) missing" if missing else "")
    yield "Method", _method(result)
    progress = result.settings.get("progress")
    if progress and not progress["finished"]:
        yield "Unfinished", f"saved at step {progress['step']:,} of {progress['steps']:,}"
    value = f"{result.log_likelihood:.3f}" if abs(result.log_likelihood) < 1e12 else f"{result.log_likelihood:.6g}"
    yield "Log-likelihood", f"{value}, an approximation: {result.approximation}" if result.approximation else value
    if ensemble_checks.is_checked(result):
        error, spread = (np.sqrt(np.nanmean(result.diagnostics[name] ** 2)) for name in ("error", "spread"))
        yield "Predictions", f"error {error:.3g} and spread {spread:.3g}, in deviations of the observations' noise"
    elif len(result) and ("ess",) in result.columns:
        least = f"{result.ess.min():,.0f} at {series.moment(int(np.argmin(result.ess)) + 1)}"
        yield "ESS", f"median {np.median(result.ess):,.0f}, least {least}; {result.resampled.sum():,} resampling(s)"


def model_name(model: Mapping[str, Any]) -> str:
    """Its registered name, or else its class's. The library's sums are known by their terms."""
    kind = str(model.get("class", "")).rpartition(".")[2]
    options = model.get("options", {})
    if isinstance(inner := options.get("model"), Mapping):
        inside = model_name(inner)
        if kind in _WRAPPERS:
            return f"{_WRAPPERS[kind]} {f'({inside})' if ' + ' in inside and ')' not in inside else inside}"
        return f"{model.get('name') or kind}({inside})"
    terms = [name for name, each in options.items() if isinstance(each, Mapping) and "tau2" in each.get("options", ())]
    if kind in _SUMS and terms:
        return " + ".join(terms) + (", on a log scale" if options.get("errors", {}).get("class") == "LogNormal" else "")
    if "name" in model:
        return str(model["name"] or kind)
    # A model inside a wrapper is stored by its class alone.
    own = (each for each in registry().entries if (each.kind, each.source) == ("model", "smcframe"))
    return next((each.name for each in own if each.factory.__name__ == kind), kind)


def _numbers(options: Mapping[str, Any], unused: tuple[str, ...], prefix: str = "") -> Iterator[str]:
    for name, value in options.items():
        path = f"{prefix}{name}"
        if path in unused:
            continue
        if isinstance(value, Mapping) and "options" in value:
            kind = value["options"].get("kind")
            if kind not in (None, "normal"):
                yield f"{path}={kind}"
            yield from _numbers(value["options"], unused, f"{path}.")
        elif isinstance(value, Mapping) and "sha256" not in value:
            yield from _numbers(value, unused, f"{path}.")
        elif isinstance(value, list) and 0 < len(value) <= _MOST_LISTED and all(map(is_number, value)):
            yield f"{path}=[{','.join(f'{each:.6g}' for each in value)}]"
        elif is_number(value):
            yield f"{path}={value:.6g}"


def _method(result: ResultData) -> str:
    settings = result.settings
    if "method" in settings and "particles" not in settings:
        return _METHODS.get(settings["method"], settings["method"]) + (
            ", smoothed" if "smoothed" in result.stages else ""
        )
    parts = [(kind, settings.get(kind)) for kind in ("proposal", "resampler", "smoother")]
    words = [f"{part.get('name') or part.get('class')} {kind}" for kind, part in parts if part]
    if (proposal := settings.get("proposal") or {}).get("class") == "QuasiRandom":
        words[:2] = [f"{proposal['options']['proposal']['class']} proposal", "quasi-random numbers"]
    count = f"{settings.get('particles', 0):,} particles"
    if settings.get("method", "particles") != "particles":
        options = [
            f"{k}={v}" for k, v in settings["proposal"]["options"].items() if v and not isinstance(v, list | dict)
        ]
        method = f"{settings['method']} ({', '.join(options)})" if options else settings["method"]
        count = f"{method}, {settings['particles']:,} members"
        words = words[2:]
    if lag := (settings.get("smoother") or {}).get("options", {}).get("lag"):
        words[-1] += f" (lag {lag})"
    return ", ".join([count, *words, f"seed {result.seed}"])
