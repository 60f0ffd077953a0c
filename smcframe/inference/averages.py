"""What replicated log-likelihoods say of the true one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np


def log_mean(log_likelihoods: np.ndarray) -> tuple[Any, Any]:
    """Along the last axis: the log of the mean likelihood, and its standard error by the jackknife.

    The likelihood is what a filter estimates without bias: the mean of the logs is too low by half their variance.
    The error is infinite where the replicates cannot tell it.
    """
    count, total = log_likelihoods.shape[-1], np.logaddexp.reduce(log_likelihoods, -1)
    if count == 1:
        return total[()], np.full(total.shape, math.inf)[()]
    none = np.full((*total.shape, 1), -math.inf)
    before = np.logaddexp.accumulate(np.concatenate([none, log_likelihoods[..., :-1]], -1), -1)
    after = np.logaddexp.accumulate(np.concatenate([none, log_likelihoods[..., :0:-1]], -1), -1)[..., ::-1]
    with np.errstate(invalid="ignore"):
        error = np.sqrt((count - 1) * np.logaddexp(before, after).var(-1))
    return (total - math.log(count))[()], np.where(np.isnan(error), math.inf, error)[()]


def sample_variance(log_likelihoods: np.ndarray) -> float:
    usable = len(log_likelihoods) > 1 and np.isfinite(log_likelihoods).all()
    return float(log_likelihoods.var(ddof=1)) if usable else math.inf


def with_error(value: float, error: float) -> str:
    return f"{value:.3f}" + (f" ± {error:.3f}" if 0 < error < math.inf else "")


def summed_log_mean(runs: np.ndarray) -> tuple[Any, Any]:
    """`log_mean` for `(..., series, replicates)`. The mean is taken within each series, and then the logs are added.

    The series are independent, so this too estimates the likelihood without bias, and with far less variance.
    """
    values, errors = log_mean(runs)
    return totals(values[..., None])[..., 0][()], np.sqrt(np.square(errors).sum(-1))[()]


def totals(runs: np.ndarray) -> np.ndarray:
    """Each replicate's log-likelihood from `(..., series, replicates)`, added in the order of the series."""
    return np.cumsum(runs, -2)[..., -1, :]
