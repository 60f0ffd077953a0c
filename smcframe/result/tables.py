"""A result's or a forecast's records, as named columns with a row for each step."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from smcframe.errors import UnknownNameError, suggest
from smcframe.result.data import ResultData
from smcframe.result.summary import Summary, scalars
from smcframe.support.validation import among

Names = str | Iterable[str] | None
Column = tuple[str, np.ndarray]
_RECORDS = ("increment", "ess", "distinct", "resampled")


def listed(given: str | Iterable[str]) -> list[str]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def chosen(what: str, given: Names, known: Iterable[str]) -> list[str]:
    """The names that were asked for, or else all."""
    known = list(known)
    names = known if given is None else listed(given)
    for name in names:
        if not among(name, known):
            raise UnknownNameError(f"There is no {what} {name!r}. {suggest(name, known)}")
    return names


def percent(probability: float, digits: int = 2) -> str:
    return np.format_float_positional(100 * probability, digits, unique=False, trim="-")


def quantile_names(probabilities: tuple[float, ...]) -> list[str]:
    """`q2.28`, `q50`: in per cent, with the digits that tell them apart."""
    for digits in range(2, 18):
        names = [f"q{percent(each, digits)}" for each in probabilities]
        if len(set(names)) == len(names):
            break
    return names


def summary_columns(summary: Summary, names: Iterable[str], shown: Mapping[str, str]) -> Iterator[Column]:
    """Named `<stage>_<statistic>_<component>`. `shown` gives some rows other names."""
    quantiles = quantile_names(summary.probabilities)
    for name in names:
        for row, _ in scalars(name, summary.mean(name)):
            found = {"mean": summary.mean(row), "std": summary.std(row)}
            if ("mode", name) in summary.columns:
                found["mode"] = summary.mode(row)
            if ("quantile", name) in summary.columns:
                found |= dict(zip(quantiles, summary.quantile(row).T, strict=True))
            yield from (
                (f"{summary.stage}_{statistic}_{shown.get(row, row)}", values) for statistic, values in found.items()
            )


def stepwise_diagnostics(result: ResultData) -> dict[str, np.ndarray]:
    """Those of `result.diagnostics` that have a row for each step."""
    return {name: each for name, each in result.diagnostics.items() if np.shape(each)[:1] == (len(result),)}


def step_records(result: ResultData) -> dict[str, np.ndarray]:
    """The filter's own numbers for each step. A twisted filter's increments are not the observations' own."""
    names = _RECORDS[1:] if "why_unfiltered" in result.settings else _RECORDS
    return {name: result.columns[name,] for name in names if (name,) in result.columns}


def residual_columns(result: ResultData) -> dict[str, np.ndarray]:
    """By the name of the observed column. Empty if residuals were not recorded."""
    if ("residuals",) not in result.columns:
        return {}
    return dict(zip(result.series.columns, result.columns["residuals",].T, strict=True))


def main_stage(result: ResultData) -> str | None:
    """The best-informed stage whose rows speak of their own steps, which a fixed-point smoother's do not."""
    follows_one_step = (result.settings.get("smoother") or {}).get("name") == "fixed-point"
    order = ("filtered", "predicted", "smoothed") if follows_one_step else ("smoothed", "filtered", "predicted")
    return next((stage for stage in order if stage in result.stages), None)
