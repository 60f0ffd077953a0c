"""The two autoregressions of a seismic record, by maximum likelihood with orders by AIC (Kitagawa, 1998, 4.2)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from smcframe_models import estimates

_WINDOW = 50
"""The steps over which a variance is taken to be steady."""
_WHITENING_ORDER = 6
_CHANGE = 20.0
"""The fall in deviance that shows a change of variance. Steady noise gives it about once in 1,000 records."""
_MOST_QUIET, _MOST_LOUD = 2000, 1000
_PATIENCE = 2
"""The search ends after so many orders that do not lower the AIC, once past the order that Burg's method prefers."""


class Process(NamedTuple):
    """A stationary autoregression, but for an innovation variance that may differ by step."""

    partials: np.ndarray
    """Its partial autocorrelations."""
    tau2: float | np.ndarray

    @property
    def coefficients(self) -> np.ndarray:
        return _predictors(self.partials)[-1]


class Fit(NamedTuple):
    mean: float
    sigma2: float
    background: Process
    signal: Process
    starts_quiet: bool


def fit(values: np.ndarray, background_orders: Sequence[int], signal_orders: Sequence[int]) -> Fit:
    """The background and the white noise are fitted where there is no signal. Given those, the signal is fitted
    where it is strong, with a variance that follows the record's power in excess of the background's."""
    values = _live(values)
    steps, power = _innovation_power(values)
    calm = _quiet(power)
    quiet = values[steps[calm.start] : steps[calm.stop - 1] + 1][-_MOST_QUIET:]
    mean = float(np.nanmean(quiet))
    unit = float(np.sqrt(power[calm].mean()))
    background, sigma2 = _background((quiet - mean) / unit, background_orders)

    excess = np.maximum(_smoothed(power) / unit**2 - 1, 0.01)
    shape = np.interp(np.arange(len(values)), steps, excess)
    first = int(np.argmax(np.convolve(np.log1p(shape), np.ones(min(_MOST_LOUD, len(shape))), "valid")))
    loud = slice(first, first + _MOST_LOUD)
    signal = _signal((values[loud] - mean) / unit, shape[loud], background, sigma2, signal_orders)
    background, signal = (each._replace(tau2=each.tau2 * unit**2) for each in (background, signal))
    return Fit(mean, sigma2 * unit**2, background, signal, calm.start == 0)


def _live(values: np.ndarray) -> np.ndarray:
    """A long run of one value is padding or a dead instrument, so it counts as missing, unless little else is left."""
    runs = np.cumsum(np.diff(values, prepend=np.nan) != 0)
    live = np.where(np.bincount(runs)[runs] < _WINDOW // 2, values, np.nan)
    return live if np.count_nonzero(~np.isnan(live)) >= 2 * _WINDOW else values


def _innovation_power(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The steps that are present, and their squared errors under the autoregression of the most predictable window.

    The plain variance would not do, since that of a slow background hides a quick signal.
    """
    steps = np.flatnonzero(~np.isnan(values))
    present = values[steps]
    windows = np.array_split(present, max(len(present) // (2 * _WINDOW), 1))
    fits = [(*estimates.burg(each - each.mean(), _WHITENING_ORDER), each.mean()) for each in windows]
    coefficients, _, mean = min(fits, key=lambda each: each[1] or np.inf)
    errors = np.convolve(present - mean, np.append(1.0, -coefficients), "valid")
    return steps, np.pad(errors**2, (_WHITENING_ORDER, 0), "symmetric") + 1e-12 * present.var()


def _smoothed(power: np.ndarray) -> np.ndarray:
    return scipy.ndimage.convolve1d(power, np.full(_WINDOW, 1 / _WINDOW))


def _quiet(power: np.ndarray) -> slice:
    """The steady stretch before the arrival. If the record starts in the signal, then one after its peak."""
    whole = slice(0, len(power))
    if _steady(power, 0, len(power)) == whole:
        return whole
    peak = int(np.argmax(_smoothed(power)))
    before, after = _steady(power, 0, peak + 1), _steady(power, peak, len(power))
    lengths = [each.stop - each.start for each in (before, after)]
    if min(lengths) < _WINDOW:
        return (before, after)[np.argmax(lengths)] if max(lengths) >= _WINDOW else whole
    return after if power[before].mean() > 1.5 * power[after].mean() else before


def _steady(power: np.ndarray, start: int, stop: int) -> slice:
    """Cuts a stretch at its likeliest change of variance and keeps the quieter side, until no change shows."""
    while stop - start > _WINDOW:
        count = stop - start
        part = power[start:stop]
        left = np.arange(1, count)
        early, late = np.cumsum(part)[:-1] / left, np.cumsum(part[::-1])[-2::-1] / (count - left)
        gains = count * np.log(part.mean()) - left * np.log(early) - (count - left) * np.log(late)
        gains[np.where(early < late, left, count - left) < _WINDOW] = 0.0
        at = int(np.argmax(gains))
        if gains[at] < _CHANGE:
            break
        start, stop = (start, start + at + 1) if early[at] < late[at] else (start + at + 1, stop)
    return slice(start, stop)


def _background(values: np.ndarray, orders: Sequence[int]) -> tuple[Process, float]:
    def deviance(partials: np.ndarray, logs: np.ndarray) -> float:
        return _deviance(values, [Process(partials, np.exp(logs[0]))], np.exp(logs.sum()))

    # The second log is that of sigma2 over tau2, which has a floor for the particles' sake.
    bounds = [(-12.0, 12.0), (-np.log(estimates.MOST_RATIO), 8.0)]
    partials, logs = _least_aic(deviance, values, orders, [-0.5, -1.5], bounds)
    return Process(partials, float(np.exp(logs[0]))), float(np.exp(logs.sum()))


def _signal(
    values: np.ndarray, shape: np.ndarray, background: Process, sigma2: float, orders: Sequence[int]
) -> Process:
    def deviance(partials: np.ndarray, logs: np.ndarray) -> float:
        return _deviance(values, [background, Process(partials, np.exp(logs[0]) * shape)], sigma2)

    partials, logs = _least_aic(deviance, values / np.sqrt(1 + shape), orders, [-1.0], [(-12.0, 12.0)])
    return Process(partials, np.exp(logs[0]) * shape)


def _least_aic(
    deviance: Callable[[np.ndarray, np.ndarray], float],
    values: np.ndarray,
    orders: Sequence[int],
    logs: Sequence[float],
    bounds: Sequence[tuple[float, float]],
) -> tuple[np.ndarray, np.ndarray]:
    """The partial autocorrelations and log variances of least AIC. The likelihood has several peaks, so each order
    starts both from Burg's estimate for `values` and from the order before."""

    def objective(point: np.ndarray) -> float:
        return deviance(np.tanh(point[len(logs) :]), point[: len(logs)]) / len(values)

    filled = estimates.filled(values)
    points: list[np.ndarray] = []
    aics: list[float] = []
    rough = np.array([estimates.burg(filled, order + 1)[0][-1] for order in range(max(orders))])
    rough_order = 1 + np.argmin(np.cumsum(len(values) * np.log(1 - rough**2) + 2))
    for order in orders:
        starts = [np.append(logs, np.arctanh(rough[:order])), *(np.append(each, 0.0) for each in points[-1:])]
        limits = [*bounds, *[(-3.8, 3.8)] * order]
        ends = [
            scipy.optimize.minimize(objective, each, bounds=limits, tol=1e-5, options={"eps": 1e-6}) for each in starts
        ]
        end = min(ends, key=lambda each: each.fun)
        points.append(end.x)
        aics.append(end.fun * len(values) + 2 * order)
        if order >= rough_order and len(aics) > np.argmin(aics) + _PATIENCE:
            break
    best = points[np.argmin(aics)]
    return np.tanh(best[len(logs) :]), best[: len(logs)]


def _deviance(values: np.ndarray, processes: Sequence[Process], sigma2: float) -> float:
    """Minus twice the exact log-likelihood of a sum of processes and white noise, less a constant.

    With the processes' values interleaved, their precision given the data is a banded matrix.
    """
    seen = ~np.isnan(values)
    count = len(processes)
    scaled = np.where(seen, values, 0.0) / sigma2
    bands = np.zeros((count * max(len(each.partials) for each in processes) + 1, count * len(values)))
    deviance = seen.sum() * np.log(sigma2) + scaled @ scaled * sigma2
    for at, process in enumerate(processes):
        weights = _whitening(process, len(values))
        deviance -= 2 * np.log(weights[0]).sum()
        for far in range(len(weights)):
            products = weights[far::-1, far:] * weights[far, far:]
            bands[: count * far + 1 : count, at::count][:, : len(values) - far] += products
        bands[: count - at, at::count] += seen / sigma2
    bands[0] *= 1 + 1e-12  # which keeps the factorisation alive where both processes have a root near 1
    root = scipy.linalg.cholesky_banded(bands, lower=True, check_finite=False)
    explained = scipy.linalg.lapack.dtbtrs(root, np.repeat(scaled, count)[:, None], uplo="L")[0]
    return float(deviance + 2 * np.log(root[0]).sum() - np.sum(explained**2))


def _whitening(process: Process, steps: int) -> np.ndarray:
    """By lag and step, the weights that turn the process into independent standard normals."""
    *first, last = _predictors(process.partials)
    weights = np.repeat(np.append(1.0, -last)[:, None], steps, axis=1)
    for step, predictor in enumerate(first[:steps]):
        weights[: step + 1, step] = np.append(1.0, -predictor) * np.sqrt(np.prod(1 - process.partials[step:] ** 2))
    return weights / np.sqrt(process.tau2)


def _predictors(partials: np.ndarray) -> list[np.ndarray]:
    """The coefficients of each order from 0 up, by Levinson's recursion."""
    found = [np.empty(0)]
    for partial in partials:
        found.append(np.append(found[-1] - partial * found[-1][::-1], partial))
    return found
