"""Fitted models side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import DataError, OptionError
from smcframe.inference.evidence import SequentialPosterior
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

        close = self.within_noise
        columns = {
            **self._scores(),
            "difference": list(self.differences.values()),
            "standard_error": list(self.standard_errors.values()),
            "within_noise": [name in close for name in self.fits],
        }
        return pd.DataFrame(columns, pd.Index(list(self.fits), name="model", tupleize_cols=False))

    def _scores(self) -> dict[str, list[Any]]:
        fits = self.fits.values()
        return {
            "parameters": [len(fit._problem.transforms) for fit in fits],
            "log_likelihood": [fit.log_likelihood for fit in fits],
            "aic": [fit.aic for fit in fits],
        }

    def __repr__(self) -> str:
        table = self.to_frame().to_string(float_format="{:.2f}".format)
        close = ", ".join(map(str, self.within_noise))
        return table + (
            f"\nThe difference between {self.best} and {close} is within the Monte Carlo noise." * bool(close)
        )


@attrs.frozen(eq=False, repr=False)
class EvidenceComparison(Comparison):
    """Results of `smc2` by name, from the greatest evidence to the least. `best` is the first."""

    fits: dict[Any, SequentialPosterior]  # type: ignore[assignment]

    @property
    def differences(self) -> dict[Any, float]:
        """The log of the Bayes factor for the best model against each."""
        return {name: self.fits[self.best].log_evidence - each.log_evidence for name, each in self.fits.items()}

    @property
    def standard_errors(self) -> dict[Any, float]:
        best = self.fits[self.best].standard_error
        return {name: math.hypot(each.standard_error, best) for name, each in self.fits.items()} | {self.best: 0.0}

    @property
    def probabilities(self) -> dict[Any, float]:
        """The posterior probability of each model, if all were equally likely beforehand."""
        odds = {name: math.exp(-gap) for name, gap in self.differences.items()}
        return {name: each / sum(odds.values()) for name, each in odds.items()}

    def _scores(self) -> dict[str, list[Any]]:
        evidences = [each.log_evidence for each in self.fits.values()]
        return {"log_evidence": evidences, "probability": list(self.probabilities.values())}


def compare(fits: Mapping[Any, Fit] | Mapping[Any, SequentialPosterior]) -> Comparison:
    """Ranks fits of the same data by AIC, or results of `smc2` by their evidence.

    It says which differences are within the Monte Carlo noise.
    """
    kinds = {type(each) for each in fits.values()} if isinstance(fits, Mapping) else set()
    if kinds not in ({Fit}, {SequentialPosterior}):
        raise OptionError(
            f"compare was given {fits!r}: give a mapping from names to what maximize returned, or else to what smc2 "
            "returned. An AIC cannot be compared with an evidence."
        )
    ranked: Any = fits
    observed = {name: _observed(fit) for name, fit in fits.items()}
    first, *others = fits
    for name in others:
        if not np.array_equal(observed[name], observed[first]):
            raise DataError(
                f"{first!r} and {name!r} were fitted to different observations, so they cannot be compared. To "
                "compare a model of log(y) with one of y, let it observe y, through LogNormal or Transformed."
            )
    if kinds == {SequentialPosterior}:
        return EvidenceComparison(dict(sorted(ranked.items(), key=lambda item: -item[1].log_evidence)))
    return Comparison(dict(sorted(ranked.items(), key=lambda item: item[1].aic)))


def _observed(fit: Fit | SequentialPosterior) -> np.ndarray:
    """Sorted, since one model may take as columns what another takes as a collection."""
    target = fit._problem.target if isinstance(fit, Fit) else fit._target
    values = np.concatenate([series.values.ravel() for _, _, series in members(target.data)])
    return np.sort(values[~np.isnan(values)])
