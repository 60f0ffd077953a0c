"""The Kalman filter of a structural model, for many values of its parameters in one call.

`exact.kalman` reads a model's matrices from its code, which takes hundreds of times as long as a pass of this filter.
A search cannot afford that. The state is a level, its slope and its drift, an autoregression with one lag, and
coefficients that follow random walks. The signal is the level, plus the autoregression, plus the coefficients times a
row of `design`.
"""

import math

import numpy as np

from smcframe.jit import kernel

LEVEL, SLOPE, DRIFT, AR, AR_LAG, FIRST_COEFFICIENT = range(6)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2


@kernel
def _move(values: np.ndarray, damping: float, fading: float, first: float, second: float) -> None:
    """Multiplies each column by the transition matrix."""
    for at in range(values.shape[1]):
        values[LEVEL, at] += values[SLOPE, at] + values[DRIFT, at]
        values[DRIFT, at] *= fading
        values[SLOPE, at] *= damping
        values[AR, at], values[AR_LAG, at] = first * values[AR, at] + second * values[AR_LAG, at], values[AR, at]


@kernel
def _given_count(count: float, size: float, mean: float, variance: float) -> tuple[float, float, float]:
    """The log probability of a negative binomial count whose log mean is normal, and that normal's new moments.

    They are by Gauss-Hermite quadrature about the mode (Liu and Pierce, 1994).
    """
    mode, curvature = mean, 1 / variance
    for _ in range(30):
        share = 1 / (1 + size * math.exp(-mode))
        curvature = (count + size) * share * (1 - share) + 1 / variance
        change = (count - (count + size) * share - (mode - mean) / variance) / curvature
        mode += min(max(change, -1.0), 1.0)
        if abs(change) < 1e-6:
            break
    scale = curvature**-0.5
    peak = count * mode - (count + size) * math.log(size + math.exp(mode)) - (mode - mean) ** 2 / (2 * variance)
    total = first = second = 0.0
    for node, log_weight in zip(_NODES, _LOG_WEIGHTS):  # noqa: B905 - numba's zip has no strict
        at = mode + scale * node
        height = count * at - (count + size) * math.log(size + math.exp(at)) - (at - mean) ** 2 / (2 * variance)
        weight = math.exp(height - peak + log_weight)
        total += weight
        first += weight * node
        second += weight * node * node
    constant = math.lgamma(count + size) - math.lgamma(size) - math.lgamma(count + 1) + size * math.log(size)
    log_mass = constant + peak + math.log(total * scale / math.sqrt(2 * math.pi * variance))
    return log_mass, mode + scale * first / total, (second / total - (first / total) ** 2) / curvature


@kernel
def filtered(
    y: np.ndarray,
    design: np.ndarray,
    offsets: np.ndarray,
    are_counts: bool,
    dynamics: np.ndarray,
    priors: np.ndarray,
    noises: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filters `y`, whose signal has `offsets` added, once for each row of the last three arrays.

    A row of `dynamics` holds the variance of the errors, the dampings of the slope and of the drift, and the two
    autoregressive coefficients. For counts, the first is one over the negative binomial's size, and the state is taken
    to be normal after each update. `priors` and `noises` hold the variances of x0, which is centred on zero, and of
    the system noise.

    Returns:
        For each row and step, the mean and the variance of the predicted signal, and a count's log probability; and
        for each row, the mean of the last state.
    """
    size = priors.shape[1]
    predicted = np.zeros((2, len(priors), len(y)))
    log_masses = np.zeros((len(priors), len(y)))
    means = np.zeros((len(priors), size, 1))
    covariance, row, gain = np.empty((size, size)), np.zeros(size), np.empty(size)
    row[LEVEL] = row[AR] = 1.0
    for trial in range(len(priors)):
        errors, damping, fading, first, second = dynamics[trial]
        mean = means[trial]
        covariance[:] = 0.0
        for i in range(size):
            covariance[i, i] = priors[trial, i]
        covariance[AR, AR_LAG] = covariance[AR_LAG, AR] = priors[trial, AR] * first / (1 - second)
        for t in range(len(y)):
            _move(mean, damping, fading, first, second)
            _move(covariance, damping, fading, first, second)
            _move(covariance.T, damping, fading, first, second)
            for i in range(design.shape[1]):
                row[FIRST_COEFFICIENT + i] = design[t, i]
            for i in range(size):
                covariance[i, i] += noises[trial, i]
                gain[i] = 0.0
            for i in range(size):
                weight = row[i]
                for j in range(size):
                    gain[j] += weight * covariance[i, j]
            signal, variance = offsets[t], 0.0
            for i in range(size):
                signal += row[i] * mean[i, 0]
                variance += row[i] * gain[i]
            predicted[0, trial, t], predicted[1, trial, t] = signal, variance
            if y[t] != y[t]:
                continue
            if are_counts:
                log_masses[trial, t], after, left = _given_count(y[t], 1 / errors, signal, variance)
                shift, shrink = (after - signal) / variance, max(variance - left, 0.0) / variance**2
            else:
                shrink = 1 / (variance + errors)
                shift = (y[t] - signal) * shrink
            for i in range(size):
                mean[i, 0] += shift * gain[i]
                weight = shrink * gain[i]
                for j in range(size):
                    covariance[i, j] -= weight * gain[j]
    return predicted, log_masses, means.reshape(priors.shape)
