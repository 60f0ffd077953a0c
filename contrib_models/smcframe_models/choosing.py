"""A model for a series, with nothing named."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.parts import as_series
from smcframe_models.data_defaults import build
from smcframe_models.evidence import ROWS
from smcframe_models.fields import whole
from smcframe_models.selection import column_of, selected
from smcframe_models.structural import DampedTrend, Structural, alone
from smcframe_models.volatility import StochasticVolatility

_MODELS = {"structural": Structural, "damped-trend": DampedTrend, "stochastic-volatility": StochasticVolatility}


@attrs.frozen
class Choice:
    """What `choose` settled on. Printing it gives the reasons."""

    name: str
    """The model's registered name."""
    options: dict[str, Any]
    """Its options, as plain values."""
    reasons: tuple[str, ...]
    """A sentence that describes the model, and one for each comparison that led to it."""

    @property
    def model(self) -> smc.Model:
        return build(_MODELS[self.name], self.options)

    def __str__(self) -> str:
        return "\n".join(self.reasons)


def automatic(
    y: Any,
    covariates: Any = None,
    *,
    times: Any = None,
    period: float | Sequence[float] | None = None,
    errors: Any = None,
    horizon: int | None = None,
) -> smc.Model:
    """The model that the command would choose for `y`, with its values. `choose` also says why.

    Run it with `exact.kalman`, unless it is a model of counts or of returns, which take a `Pipeline`.

    Args:
        y: One column of data, best with dates, from which the seasons follow.
        covariates: Columns for a regression, as a run takes them.
        times: The rows' dates, if `y` has none.
        period: The number of steps in the season, or in each of several, in place of those that the dates allow.
        errors: The family of the observation, in place of the choice among counts, logs and levels.
        horizon: How many steps will be forecast, if more than 12 or a season. Whole numbers get a model whose bands
            stay above zero that far.
    """
    return choose(y, covariates, times=times, period=period, errors=errors, horizon=horizon).model


def choose(
    y: Any,
    covariates: Any = None,
    *,
    times: Any = None,
    period: float | Sequence[float] | None = None,
    errors: Any = None,
    horizon: int | None = None,
) -> Choice:
    """The choice that `automatic` makes from the same arguments, with its reasons."""
    series = as_series(y, times, covariates=covariates)
    values = column_of(series)
    if not series.covariates and period is None and are_returns(values):
        centred = values[values == values] - np.nanmean(values)
        is_heavy = np.mean(centred**4) > 6 * np.mean(centred**2) ** 2
        given = {"errors": errors or {"kind": "t", "df": 8.0}} if errors or is_heavy else {}
        reason = "The values scatter about zero, and large ones come together, as returns do."
        return Choice("stochastic-volatility", StochasticVolatility.suited_to(values, **given), (reason,))
    found = selected(series, period, errors, horizon=None if horizon is None else whole(0)(horizon, "horizon"))
    if found.options.keys() & {"seasonal", "ar", "regression"}:
        return Choice("structural", found.options, tuple(found.reasons))
    return Choice("damped-trend", alone(found.options), tuple(found.reasons))


def are_returns(y: np.ndarray) -> bool:
    """Whether the values scatter about zero with no memory, while their sizes have some."""
    values = y[y == y][-ROWS:]
    if len(values) < 100 or values.min() >= 0 or not values.std() or abs(values.mean()) > 0.2 * values.std():
        return False
    clustering = np.mean([_correlation(np.abs(values - values.mean()), lag) for lag in range(1, 11)])
    return bool(abs(_correlation(values, 1)) < 0.25 and clustering > 1.2 / len(values) ** 0.5)


def _correlation(values: np.ndarray, lag: int) -> float:
    centred = values - values.mean()
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred or 1.0))
