"""Finds a period that is left in the residuals, from the peaks of their periodogram."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

_NEIGHBOURS, _MOST_HARMONICS, _LEAST_CYCLES = 20, 12, 2


def peaks(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequencies in cycles a step, the periodogram there over its level nearby, and each one's share of the variance.

    Without a period the ratios are about standard exponentials, even if the residuals are correlated (Fisher, 1929;
    Priestley, 1981). The level is a running median of ordinates on both sides, or the mean of all if that is higher.
    """
    centred = np.nan_to_num(scores - np.nanmean(scores))
    power = np.abs(np.fft.rfft(centred, 4 * len(centred))) ** 2 + 1e-300
    power[-1] /= 2  # at two steps a cycle, the ordinate has one degree of freedom
    coarse = power[4::4]
    reach = min(_NEIGHBOURS, len(coarse) - 1)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(coarse, reach, "reflect"), 2 * reach + 1)
    levels = np.maximum(np.median(windows, axis=1) / math.log(2), np.minimum(coarse, 5 * np.median(coarse)).mean())
    places = np.arange(4 * _LEAST_CYCLES, len(power))
    nearest = np.minimum(places // 4, len(coarse)) - 1
    return places / (4 * len(centred)), power[places] / levels[nearest], power[places] / coarse.sum()


def strongest(scores: np.ndarray, usual: Iterable[float]) -> tuple[float, float, float]:
    """The period, its p-value, and the share of the variance at its harmonics. `usual` are those of the calendar."""
    frequencies, ratios, shares = peaks(scores)
    tests, width = len(scores), 0.6 / len(scores)
    # The level is itself an estimate, worth about this many ordinates.
    worth = min(len(scores) / 2, 2 * _NEIGHBOURS)
    top = int(np.argmax(ratios))
    p_value = min(tests * (1 + ratios[top] / worth) ** -worth, 1.0)
    is_summit = (ratios >= np.roll(ratios, 1)) & (ratios >= np.roll(ratios, -1))
    is_clear = is_summit & (ratios > min(math.log(20 * tests), 0.999 * ratios[top])) & (shares > shares[top] / 15)
    clear = np.union1d(np.flatnonzero(is_clear), [top])

    def explained(period: float) -> float:
        cycles = frequencies[clear] * period
        return float(shares[clear] @ (np.abs(cycles - np.maximum(np.rint(cycles), 1)) < width * period))

    def has_top(period: float) -> bool:
        return abs(frequencies[top] * period - max(round(frequencies[top] * period), 1)) < width * period

    calendar = [each for each in usual if each * _LEAST_CYCLES <= len(scores) and has_top(each)]
    multiples = [k / frequencies[top] for k in range(1, _MOST_HARMONICS + 1)]
    found = [round(each) if has_top(round(each)) else each for each in multiples if 4 * each <= len(scores)]
    candidates = calendar or found or multiples[:1]
    most = max(map(explained, candidates))
    period = next(each for each in candidates if explained(each) >= 0.8 * most)
    return period, p_value, max(explained(period), shares[top])
