"""Fitted models side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import DataError, OptionError
from smcframe.inference.fit import Fit
from smcframe.pipeline.jobs.collection import members


@attrs.frozen(eq=False, repr=False)
class Comparison:
    """Fits by name, from the least AIC to the greatest."""

    fits: dict[Any, Fit]

    @property
    def best(self) -> Any:
        """The name of the fit with the least AIC."""
        return next(iter(self.fits))

    @property
    def differences(self) -> dict[Any, float]:
        """Each AIC less the least."""
        return {name: fit.aic - self.fits[self.best].aic for name, fit in self.fits.items()}

    @property
    def standard_errors(self) -> dict[Any, float]:
        """The Monte Carlo error of each difference, if the fits' errors are independent."""
        least = self.fits[self.best].standard_error
        return {name: 2 * math.hypot(fit.standard_error, least) for name, fit in self.fits.items()} | {self.best: 0.0}

    @property
    def within_noise(self) -> list[Any]:
        """The other fits whose AIC is within two standard errors of the least: more particles may reorder them."""
        return [name for name, gap in self.differences.items() if gap < 2 * self.standard_errors[name]]

    def to_frame(self) -> Any:
        import pandas as pd

        fits, close = self.fits.values(), self.within_noise
        columns = {
            "parameters": [len(fit._problem.transforms) for fit in fits],
            "log_likelihood": [fit.log_likelihood for fit in fits],
            "aic": [fit.aic for fit in fits],
            "difference": list(self.differences.values()),
            "standard_error": list(self.standard_errors.values()),
            "within_noise": [name in close for name in self.fits],
        }
        return pd.DataFrame(columns, pd.Index(list(self.fits), name="model", tupleize_cols=False))

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.2f}".format)
        close = ", ".join(map(str, self.within_noise))
        return table + (
            f"\nThe difference between {self.best} and {close} is within the Monte Carlo noise." * bool(close)
        )


def compare(fits: Mapping[Any, Fit]) -> Comparison:
    """Ranks fits of the same data by AIC, and says which differences are within the Monte Carlo noise."""
    if not (isinstance(fits, Mapping) and fits and all(isinstance(each, Fit) for each in fits.values())):
        raise OptionError(f"compare was given {fits!r}: give a mapping from names to what maximize returned.")
    observed = {name: _observed(fit) for name, fit in fits.items()}
    first, *others = fits
    for name in others:
        if not np.array_equal(observed[name], observed[first]):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different observations, so their AICs cannot be compared. To "
                "compare a model of log(y) with one of y, let it observe y, through LogNormal or Transformed."
            )
    return Comparison(dict(sorted(fits.items(), key=lambda item: item[1].aic)))


def _observed(fit: Fit) -> np.ndarray:
    """Sorted, since one model may take as columns what another takes as a collection."""
    values = np.concatenate([series.values.ravel() for _, _, series in members(fit._problem.target.data)])
    return np.sort(values[~np.isnan(values)])
