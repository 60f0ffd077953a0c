"""The scores of forecasts from several origins, and the seasonal naive forecast that they are set beside."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np

from smcframe.kernels.lazy import special
from smcframe.result.report import Report, Table
from smcframe.result.tables import percent
from smcframe.support.circle import near

if TYPE_CHECKING:
    import pandas as pd

    from smcframe.data.series import Series
    from smcframe.result.plotting.canvas import AxesList

_EDGES = 0.5 - 0.5 * np.cos(np.linspace(0, np.pi, 102))
GRID = (_EDGES[1:] + _EDGES[:-1]).round(12) / 2
"""The probabilities over which the CRPS is integrated. They lie closer in the tails."""


def probabilities_for(levels: tuple[float, ...]) -> np.ndarray:
    """The median, the lower and the upper end of each band, and then `GRID`."""
    return np.concatenate([[0.5], *([0.5 - each / 2, 0.5 + each / 2] for each in levels), GRID]).round(12)


def scored(
    observed: np.ndarray, quantiles: np.ndarray, scale: np.ndarray, levels: tuple[float, ...]
) -> dict[str, np.ndarray]:
    """The columns of a backtest's frame for one forecaster, from its quantiles at `probabilities_for(levels)`.

    MASE is the median's absolute error over `scale` (Hyndman and Koehler, 2006). The CRPS is twice the integral of
    the quantile loss over all probabilities (Gneiting and Raftery, 2007).
    """
    misses = observed[..., None] - quantiles[..., -len(GRID) :]
    found = {
        "median": quantiles[..., 0],
        "mase": np.abs(observed - quantiles[..., 0]) / scale,
        "crps": 2 * np.maximum(GRID * misses, (GRID - 1) * misses) @ np.diff(_EDGES),
    }
    for at, level in enumerate(levels):
        low, high = quantiles[..., 2 * at + 1], quantiles[..., 2 * at + 2]
        inside = np.where(np.isnan(observed + low), np.nan, (low <= observed) & (observed <= high))
        found |= {f"lower_{percent(level)}": low, f"upper_{percent(level)}": high, f"coverage_{percent(level)}": inside}
    return found


def seasonal_naive(
    past: np.ndarray, period: int, steps: int, probabilities: np.ndarray, angles: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of the forecast that repeats the last period, and its mean absolute error within `past`.

    Its errors are taken to be normal, with a variance that grows with each period ahead (Hyndman and Athanasopoulos,
    2021). A missing value is replaced by the one a period before it. In the columns that are `angles`, an error is
    the shorter way round.
    """
    from smcframe.data.lazy import pd

    changes = past[period:] - past[:-period]
    errors = pd.DataFrame(np.where(angles, near(changes, 0.0), changes))
    last = pd.DataFrame(past).groupby(np.arange(len(past)) % period).ffill().to_numpy()[-period:]
    ahead = np.arange(steps)
    spreads = np.sqrt(errors.pow(2).mean().to_numpy() * (1 + ahead // period)[:, None])
    quantiles = last[ahead % period, :, None] + spreads[..., None] * special.ndtri(probabilities)
    return quantiles, errors.abs().mean().replace(0, np.nan).to_numpy()


@attrs.frozen
class Scores:
    """Means over all origins and horizons."""

    mase: float
    crps: float
    coverage: Mapping[float, float]
    """For each level, the share of the observations inside that central band."""


@attrs.frozen(eq=False, repr=False)
class Backtest:
    """What `backtest` gives. Printing it shows the scores by horizon."""

    frame: pd.DataFrame
    """A row for each origin and horizon, and for each column of the data if there are several."""
    levels: tuple[float, ...]
    period: int
    """That of the seasonal naive forecast, whose errors before each origin are the unit of MASE."""
    series: Series

    @property
    def mase(self) -> float:
        """The mean absolute scaled error of the median."""
        return self._scores("").mase

    @property
    def crps(self) -> float:
        """The mean continuous ranked probability score, in the data's units."""
        return self._scores("").crps

    @property
    def coverage(self) -> Mapping[float, float]:
        """For each level, the share of the observations inside that central band."""
        return self._scores("").coverage

    @property
    def naive(self) -> Scores:
        """The same three for the seasonal naive forecast."""
        return self._scores("naive_")

    @property
    def by_horizon(self) -> pd.DataFrame:
        """The mean of each score at each horizon."""
        names = ["mase", "crps", *(f"coverage_{percent(each)}" for each in self.levels)]
        return self.frame[[*names, *(f"naive_{name}" for name in names)]].groupby(level="horizon").mean()

    def to_frame(self) -> pd.DataFrame:
        return self.frame.copy()

    def summary(self) -> Report:
        origins = self.frame.index.unique("origin")
        first, last = (str(each).removesuffix(" 00:00:00") for each in origins[[0, -1]])
        facts = {
            "Backtest": f"{len(origins):,} origin(s) from {first} to {last}",
            "Beside": f"the naive forecast, which repeats the last {self.period} step(s)",
        }
        by_horizon = self.by_horizon
        means = [*by_horizon.iterrows(), ("all", self.frame[by_horizon.columns].mean())]
        forms = {"mase": ".3f", "naive_mase": ".3f", "crps": ".4g", "naive_crps": ".4g"}
        forms |= {f"{who}coverage_{percent(each)}": ".0%" for each in self.levels for who in ("", "naive_")}
        bands = [name for each in self.levels for name in (f"in {percent(each)}%", "naive")]
        rows = [[str(step), *(format(row[name], form) for name, form in forms.items())] for step, row in means]
        return Report(facts, [Table("Scores by horizon:", [["", "MASE", "naive", "CRPS", "naive", *bands], *rows])])

    def plot(self, *, axes: AxesList = None) -> np.ndarray:
        """The forecasts over the data, and MASE, CRPS and coverage by horizon. It draws on four axes, or makes them."""
        from smcframe.result.plotting.backtests import backtest

        return backtest(self.frame, self.by_horizon, self.series, self.levels, axes)

    def _scores(self, prefix: str) -> Scores:
        coverage = {each: float(self.frame[f"{prefix}coverage_{percent(each)}"].mean()) for each in self.levels}
        return Scores(float(self.frame[f"{prefix}mase"].mean()), float(self.frame[f"{prefix}crps"].mean()), coverage)

    def __str__(self) -> str:
        return str(self.summary())

    def __repr__(self) -> str:
        return f"Backtest(mase={self.mase:.4g}, crps={self.crps:.4g}, naive_mase={self.naive.mase:.4g})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
