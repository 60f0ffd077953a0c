"""Tests of one column of residuals against independent uniforms. Each gives a `Departure`."""

from __future__ import annotations

import math
from collections.abc import Iterable

import attrs
import numpy as np

from smcframe.kernels.lazy import special
from smcframe.result import periods

LEAST = 20
"""Fewer residuals than this say too little."""
FAR = 0.00135
"""The probability beyond three deviations, on each side."""
_WINDOW = 20
_CLIP, _CLIPPED_VARIANCE, _CLIPPED_DF = 3.0, 0.9950, 1.041
"""A lone outlier must not pass for a wrong scale or a correlation, so those tests cut normal scores off. The other
two numbers match the square of such a score to a chi-squared."""


@attrs.frozen
class Departure:
    """The outcome of one test."""

    kind: str
    p_value: float
    matters: bool
    """Whether it is large enough to act on. In a long series, the slightest flaw is beyond chance."""
    size: float
    where: int = 0
    """A row, or a lag."""
    lasting: bool = False
    """Whether a positive correlation holds at the shorter lags too, as no season's does."""


def departures(scores: np.ndarray, level: float, seasons: Iterable[float] = ()) -> list[Departure]:
    """The tests that normal scores fail by enough to matter. `level` is shared among the tests, as by Bonferroni.

    `seasons` are the periods that the dates allow.
    """
    outcomes = [test(scores) for test in (_bias, _scale, _tails, _correlation, _clustering, _shape)]
    outcomes.append(_period(scores, seasons))
    found = [each for each in outcomes if each.matters and each.p_value < level / len(outcomes)]
    # A positive correlation at one lag already names that period.
    named = [each.where for each in found if each.kind == "correlation" and each.size > 0 and not each.lasting]
    found = [each for each in found if each.kind != "period" or each.size not in named]
    # Any flaw also bends the distribution as a whole.
    return [each for each in found if each.kind != "shape" or len(found) == 1]


def _present(scores: np.ndarray) -> np.ndarray:
    return scores[~np.isnan(scores)]


def _bias(scores: np.ndarray) -> Departure:
    seen = _present(scores).clip(-_CLIP, _CLIP)
    mean = float(seen.mean())
    z = mean * math.sqrt(len(seen)) / max(seen.std(), 1.0)
    return Departure("bias", math.erfc(abs(z) / math.sqrt(2)), abs(mean) > 0.15, mean)


def _scale(scores: np.ndarray) -> Departure:
    seen = _present(scores)
    ratio = seen.clip(-_CLIP, _CLIP).var(ddof=1) / _CLIPPED_VARIANCE
    df = _CLIPPED_DF * (len(seen) - 1)
    p_value = 2 * min(special.chdtr(df, df * ratio), special.chdtrc(df, df * ratio))
    return Departure("narrow" if ratio > 1 else "wide", p_value, not 0.8 < ratio < 1.25, math.sqrt(ratio))


def _tails(scores: np.ndarray) -> Departure:
    """The kurtosis test of Anscombe and Glynn (1983)."""
    seen = _present(scores)
    n, variance = len(seen), seen.var()
    kurtosis = float(np.mean((seen - seen.mean()) ** 4) / variance**2) if variance > 1e-20 else 3.0
    spread = math.sqrt(24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5)))
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9)) * math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    excess = max(kurtosis - 3 * (n - 1) / (n + 1), 0.0) / spread
    root = ((1 - 2 / shape) / (1 + excess * math.sqrt(2 / (shape - 4)))) ** (1 / 3)
    p_value = special.ndtr((root - 1 + 2 / (9 * shape)) / math.sqrt(2 / (9 * shape)))
    worst = int(np.nanargmax(np.abs(scores)))
    return Departure("tails", p_value, kurtosis > 3.5 and abs(scores[worst]) > _CLIP, float(scores[worst]), worst)


def lags_for(count: int) -> int:
    """How many lags to test in `count` residuals: for a long series, enough to reach a year of weeks."""
    return min(count // 4, 53 if count >= 260 else 24)


def autocorrelations(scores: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelations at lags from 1, with their standard errors under independence. Gaps keep their places."""
    present = ~np.isnan(scores)
    clipped = scores.clip(-_CLIP, _CLIP)
    centred = np.where(present, clipped - np.nanmean(clipped), 0.0)
    pairs = np.array([max(np.count_nonzero(present[lag:] & present[:-lag]), 1) for lag in range(1, lags + 1)])
    sums = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    return (sums / pairs / max(np.mean(centred[present] ** 2), 1e-20)).clip(-1, 1), pairs**-0.5


def _correlation(scores: np.ndarray) -> Departure:
    """The first lag is the likeliest, so it has half of the allowance, and the others share the rest."""
    found, errors = autocorrelations(scores, lags_for(len(_present(scores))))
    shares = np.where(np.arange(len(found)), 0.5 / (len(found) - 1), 0.5)
    logs = special.log_ndtr(-np.abs(found) / errors) + np.log(2 / shares)
    lag = int(np.argmin(logs))
    lasting = bool(found[: lag + 1].mean() > 0.5 * found[lag] > 0)
    return Departure("correlation", math.exp(logs[lag]), abs(found[lag]) > 0.1, float(found[lag]), lag + 1, lasting)


def _period(scores: np.ndarray, seasons: Iterable[float]) -> Departure:
    """Its size is the period."""
    period, p_value, share = periods.strongest(scores.clip(-_CLIP, _CLIP), seasons)
    return Departure("period", p_value, share > 0.01, period)


def _clustering(scores: np.ndarray) -> Departure:
    """Whether large errors come together. Their sizes are taken by rank, so that the tails play no part."""
    present = ~np.isnan(scores)
    ranks = np.full(len(scores), np.nan)
    sizes = np.abs(scores[present] - np.median(scores[present]))
    ranks[present] = np.searchsorted(np.sort(sizes), sizes) / len(sizes)
    found, errors = autocorrelations(ranks, min(len(sizes) // 20, 10))
    deviations = (found / errors).sum() / math.sqrt(len(found))
    # The sum is skewed, as a chi-squared is with about this many degrees of freedom.
    df = 2 * len(sizes) / len(found)
    p_value = special.chdtrc(df, max(df + deviations * math.sqrt(2 * df), 0.0))
    return Departure("clustering", p_value, found.mean() > 0.07, float(found.mean()))


def _shape(scores: np.ndarray) -> Departure:
    """Kolmogorov's test."""
    ordered = np.sort(special.ndtr(_present(scores)))
    count = len(ordered)
    gap = float(np.abs(ordered - (np.arange(count) + 0.5) / count).max() + 0.5 / count)
    return Departure("shape", special.kolmogorov(gap * math.sqrt(count)), gap > 0.05, gap)


def lost_spans(uniforms: np.ndarray) -> list[slice]:
    """The stretches of `(steps, columns)` residuals over which the predictions are far off, and stay off to one side.

    Within 20 observed steps, 8% of the values lie beyond three deviations, where 0.3% belong; they fall on 6 steps
    or more; and they follow one another far more often than independent errors of that size would.
    """
    rows = np.flatnonzero(~np.isnan(uniforms).all(axis=1))
    width = min(_WINDOW, len(rows))
    seen = uniforms[rows]
    if width < 8:
        return []
    sides = (seen > 1 - FAR).astype(int) - (seen < FAR)
    far, present = np.count_nonzero(sides, axis=1), np.count_nonzero(seen == seen, axis=1)
    stayed = np.count_nonzero((sides != 0) & (np.diff(sides, axis=0, prepend=0) == 0), axis=1)
    bad = far > 0.05 * present
    far, present, stayed, steps = (np.convolve(each, np.ones(width), "valid") for each in (far, present, stayed, bad))
    lost = (far >= 0.08 * present) & (steps >= 6) & (stayed >= np.maximum(far * (0.2 + far / present / 2), 5))
    within = np.flatnonzero((np.convolve(lost, np.ones(width)) > 0) & bad)
    runs = np.split(rows[within], np.flatnonzero(np.diff(within) > width) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]
