"""A first model for a series, when the user names none. It is one of the library's, by its registered name."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from smcframe.cli.console import in_flags
from smcframe.cli.data import Data
from smcframe.errors import SmcError
from smcframe_models import choose, seasonal
from smcframe_models.choosing import are_returns

_ROWS = 2000
"""A season is looked for in the latest rows alone, which keeps a long series quick."""
_STRUCTURAL = re.compile(r"seasons\b.*|(trend\.)?(damping|slope_tau2|drift\w*)|seasonal\.(count|decay)")
"""The paths that only the models of `automatic` have."""


def is_automatic(options: Mapping[str, Any]) -> bool:
    """Whether the options that the user has set leave the form of the model to `automatic`."""
    errors = options.get("errors", "")
    return options.keys() <= {"errors", "period"} and isinstance(errors, str) and errors != "binomial"


def chosen(data: Data, options: Mapping[str, Any], steps: object) -> tuple[dict[str, Any], str]:
    """The table of the model that `automatic` chooses, and its reasons."""
    horizon = steps if type(steps) is int and steps > 0 else len(data.ahead)  # a bad number is refused later
    choice = choose(data.y, data.covariates, horizon=horizon, **options)
    return {"name": choice.name, **choice.options}, in_flags(" ".join(choice.reasons))


def guessed(data: Data, options: Mapping[str, Any]) -> tuple[str, str]:
    """For a user who is shaping the model: the name of the plainest that has the paths, and the reason for it."""
    y = data.y.iloc[-_ROWS:, 0]
    if data.covariates is None and options.keys() <= {"errors", "phi", "sigma", "beta"} and are_returns(y.to_numpy()):
        return "stochastic-volatility", "The values scatter about zero, and large ones come together, as returns do."
    if paths := [path for path in options if _STRUCTURAL.fullmatch(path)]:
        is_alone = "." not in paths[0] and paths[0] != "seasons"
        return "damped-trend" if is_alone else "structural", f"{paths[0]} was set."
    asked = any(path.partition(".")[0] in ("period", "seasonal") for path in options)
    name = "seasonal" if asked or _has_season(y, _period(y)) else "trend" if data.covariates is None else "additive"
    return name, f"The series has {'a' if name == 'seasonal' else 'no'} season."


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
        return seasonal.suited_to(y)["period"]
    except SmcError:
        return None
