"""A first model for a series, when the user names none. It is one of the library's, by its registered name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from smcframe.cli.data import Data
from smcframe.engine.registry import build, registry
from smcframe.errors import SmcError
from smcframe.exact import kalman_log_likelihood

_CLEARLY = 3.0
"""The gain in log-likelihood for which a less plain model is taken."""
_ROWS = 2000
"""The models are compared on the latest rows alone, which keeps a long series quick."""
_TRENDS: dict[str, dict[str, Any]] = {
    "a wandering level": {"trend": {"order": 1}},
    "a smooth trend": {"trend": {"order": 2}},
    "a smooth trend with short swings": {"trend": {"order": 2}, "ar": {"coefficients": [0.5]}},
    "a smooth trend with long swings": {"trend": {"order": 2}, "ar": {"coefficients": [0.9]}},
}
"""The plainest first. Without the swings a trend must bend to follow them, and its forecast fans out wildly."""


def guessed(data: Data, options: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    """A model's table, and the reason for it. `options` are those that the user has set."""
    y = data.y.iloc[-_ROWS:, 0]
    if data.covariates is None and options.keys() <= {"errors", "phi", "sigma", "beta"} and _are_returns(y):
        table: dict[str, Any] = {"name": "stochastic-volatility"}
        table |= {"errors": {"kind": "t", "df": 8.0}} if data.y.iloc[:, 0].kurt() > 3 else {}
        return table, "The values scatter about zero, and large ones come together, as returns do."
    asked = any(path.partition(".")[0] in ("period", "seasonal") for path in options)
    period = options.get("period") or _period(y)
    period = period if asked or _has_season(y, period) else None
    if not options.keys() <= {"errors", "period"}:  # the user is shaping the model, so it had best be a plain one
        name = "seasonal" if asked or period else "trend" if data.covariates is None else "additive"
        return {"name": name}, f"The series has {'a' if name == 'seasonal' else 'no'} season."
    words, terms, multiplies = _likeliest(y, data, period, options.get("errors"))
    if period:
        table = {"name": "seasonal", "trend.order": terms["trend"]["order"]} | {
            k: terms[k] for k in terms.keys() & {"ar"}
        }
        words += f", {'times' if multiplies else 'plus'} a season of {period} steps"
    else:
        plain = data.covariates is None and "ar" not in terms
        table = {"name": "trend", **terms["trend"]} if plain else {"name": "additive", **terms}
        words += ", with no season" + ("" if hasattr(y.index, "month") else " (--set period=N gives one)")
    table |= {"errors": "lognormal"} if multiplies and "errors" not in options else {}
    return table, f"The likeliest of a few simple forms was {words}."


def _likeliest(y: pd.Series, data: Data, period: int | None, errors: object) -> tuple[str, dict[str, Any], bool]:
    """The trend's description and terms, and whether the terms multiply, by the exact Gaussian likelihood."""
    covariates = None if data.covariates is None else data.covariates.iloc[-_ROWS:]
    others: dict[str, Any] = {"seasonal": {"period": period}} if period else {}
    others |= {} if covariates is None else {"regression": {"coefficients": list(covariates)}}

    def score(terms: Mapping[str, Any], logs: bool) -> float:
        values = np.log(y + 0.5 * (y.min() == 0)) if logs else y
        try:
            model = _suited("additive", values, covariates=covariates, **terms, **others)
            return kalman_log_likelihood(model, values, covariates=covariates) - logs * values.sum()
        except SmcError:  # too few rows for this form, or a fault that the run itself will name
            return -np.inf

    multiplies = errors in ("lognormal", "poisson", "negative-binomial") and y.min() >= 0
    if errors is None and period and y.min() > 0:
        smooth = _TRENDS["a smooth trend"]
        multiplies = score(smooth, True) > score(smooth, False) + _CLEARLY
    costs = {words: _CLEARLY * (len(terms) - 1 + (terms["trend"]["order"] - 1) / 3) for words, terms in _TRENDS.items()}
    best = max(_TRENDS, key=lambda words: score(_TRENDS[words], multiplies) - costs[words])
    return best, _TRENDS[best], multiplies


def _are_returns(y: pd.Series) -> bool:
    values = y.dropna().to_numpy()
    if len(values) < 100 or not values.std() or abs(values.mean()) > 0.2 * values.std():
        return False
    clustering = np.mean([_correlation(np.abs(values - values.mean()), lag) for lag in range(1, 11)])
    return bool(abs(_correlation(values, 1)) < 0.25 and clustering > 1.2 / len(values) ** 0.5)


def _correlation(values: np.ndarray, lag: int) -> float:
    centred = values - values.mean()
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred or 1.0))


def are_small_counts(data: Data) -> bool:
    values = data.y.iloc[:, 0].dropna()
    return bool(values.min() >= 0 and values.mean() < 20 and (values % 1 == 0).all())


def _has_season(y: pd.Series, period: int | None) -> bool:
    """Whether departures from a moving average differ by their place in the dates' period, by an F test."""
    from scipy.special import fdtrc

    if period is None:
        return False
    values = y.reset_index(drop=True)
    average = values.interpolate().rolling(period, center=True).mean()
    # The first suits noise about a smooth level, and the second a level that wanders.
    for rest in ((values - average).dropna(), values.diff().dropna()):
        fitted = rest.groupby(rest.index % period).transform("mean")
        spare = len(rest) - period
        within, between = ((rest - fitted) ** 2).sum(), ((fitted - rest.mean()) ** 2).sum()
        if spare < 1 or between <= 1e-20 * (values**2).sum():
            continue
        if not within or fdtrc(period - 1, spare, between / (period - 1) / (within / spare)) < 0.005:
            return True
    return False


def _period(y: pd.Series) -> int | None:
    """The one that the dates imply, if there are enough rows for it."""
    try:
        return _suited("seasonal", y).seasonal.period
    except SmcError:
        return None


def _suited(name: str, y: pd.Series, **options: Any) -> Any:
    factory: Any = registry().find("model", f"smcframe:{name}").factory
    return build(factory, name, factory.suited_to(y, **options))
