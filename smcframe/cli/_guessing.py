"""A first model for a series, when the user names none. It is one of the library's, by its registered name."""

from __future__ import annotations

from typing import Any

import numpy as np

from smcframe.cli._data import Data
from smcframe.errors import SmcError
from smcframe.registry import build, registry

_CLEARLY = 3.0
"""The gain in log-likelihood for which a less plain model is taken."""
_ROWS = 2000
"""The models are compared on the latest rows alone, which keeps a long series quick."""


def guessed(data: Data, options: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """A model's table, and the reason for it. `options` are those that the user has set."""
    y = data.y.iloc[-_ROWS:, 0]
    if data.covariates is None and not options.keys() - {"errors", "phi", "sigma", "beta"} and _are_returns(y):
        reason = "the values scatter about zero, and large ones come together, as returns do"
        return {"name": "stochastic-volatility"}, reason
    asked = any(path.partition(".")[0] in ("period", "seasonal") for path in options)
    seasonal = asked or _has_season(y)
    table: dict[str, Any] = {"name": "seasonal" if seasonal else "trend"}
    reason = "the series has a season" if seasonal else "no season was found in the dates"
    if data.covariates is not None and not seasonal:
        table = {"name": "additive", "trend": {"order": 1}}
    if seasonal and "errors" not in options and _multiplies(y, options.get("period")):
        return table | {"errors": "lognormal"}, f"{reason}, which swings more as the level rises"
    return table, reason


def _are_returns(y: Any) -> bool:
    values = y.dropna().to_numpy()
    if len(values) < 100 or not values.std() or abs(values.mean()) > 0.2 * values.std():
        return False
    sizes = np.abs(values - values.mean())
    return bool(
        abs(_correlation(values, 1)) < 0.25
        and np.mean([_correlation(sizes, lag) for lag in range(1, 11)]) > 1.2 / len(values) ** 0.5
    )


def _correlation(values: np.ndarray, lag: int) -> float:
    centred = values - values.mean()
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred or 1.0))


def _has_season(y: Any) -> bool:
    """Whether the changes differ by their place in the period that the dates imply, by an F test."""
    from scipy.special import fdtrc

    try:
        period = _suited("seasonal", y).seasonal.period
    except SmcError:  # no dates, or too few rows
        return False
    changes = y.diff().reset_index(drop=True).dropna()
    fitted = changes.groupby(changes.index % period).transform("mean")
    within, between = ((changes - fitted) ** 2).sum(), ((fitted - changes.mean()) ** 2).sum()
    spare = len(changes) - period
    if spare < 1 or not within:
        return spare > 0 and bool(between)
    return bool(fdtrc(period - 1, spare, between / (period - 1) / (within / spare)) < 0.01)


def _multiplies(y: Any, period: Any) -> bool:
    from smcframe.exact import kalman_log_likelihood

    if not y.min() > 0:
        return False
    options = {} if period is None else {"period": period}
    try:
        plain, logs = (kalman_log_likelihood(_suited("seasonal", each, **options), each) for each in (y, np.log(y)))
    except SmcError:
        return False
    return bool(logs - np.log(y).sum() > plain + _CLEARLY)


def _suited(name: str, y: Any, **options: Any) -> Any:
    factory: Any = registry().find("model", f"smcframe:{name}").factory
    return build(factory, name, factory.suited_to(y, **options))
