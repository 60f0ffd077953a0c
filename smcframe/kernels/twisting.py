"""The best twist of a linear Gaussian model, and the moments of its states given all the data.

With d[t] the state less a centre, the model is d[t] = A d[t-1] + G e + r, for standard normal e, and the log density
of an observation is h'd - d'Hd/2. The log density of all the later data is then p'd - d'Pd/2. With the density of e,
their sum is a quadratic in (d[t-1], e), from which the noises are integrated out one at a time. That leaves P and p for
the step before, and the law of each noise given the data, the state before and the earlier noises:

    e[j] = B[j] d[t-1] + sum(C[j, i] e[i] for i < j) + a[j] + C[j, j] z[j],   for standard normal z.

No covariance is inverted, so G may have any rank. Every array has the steps first, from x0 on.
"""

from __future__ import annotations

import math

import numpy as np

from smcframe.kernels.jit import kernel


@kernel
def roots(matrices: np.ndarray, out: np.ndarray) -> int:
    """Lower Cholesky factors, with zeros where a pivot is not positive. Gives how many pivots were clearly negative."""
    negative = 0
    for t in range(len(matrices)):
        for j in range(matrices.shape[1]):
            for i in range(j, matrices.shape[1]):
                rest = matrices[t, i, j]
                for n in range(j):
                    rest -= out[t, i, n] * out[t, j, n]
                if i == j:
                    negative += rest < -1e-8 * abs(matrices[t, j, j]) - 1e-12
                    out[t, j, j] = math.sqrt(rest) if rest > 1e-12 * abs(matrices[t, j, j]) else 0.0
                else:
                    out[t, i, j] = rest / out[t, j, j] if out[t, j, j] > 0 else 0.0
    return negative


@kernel
def backward(
    model: np.ndarray, seen: np.ndarray, signal: np.ndarray, bends: np.ndarray, values: np.ndarray, moves: np.ndarray
) -> float:
    """Gives the log of the data's density, but for the observations' constants; or NaN if there is no such twist.

    `model` holds [A G r], and `seen` holds [H h] for the rows of the state that `signal` names. Unless `bends`
    is empty, each step's log density gains w'Bw/2, for w = (d[t-1], e, 1). It fills in [P p] in `values`, and [B C a]
    in `moves`. Both start as zeros.
    """
    d, k = model.shape[1], moves.shape[1]
    n = d + k
    own, product, joint = np.empty((d, d + 1)), np.empty((d, n + 1)), np.empty((n + 1, n + 1))
    total = 0.0
    for t in range(len(model) - 1, -1, -1):
        for i in range(d):
            for j in range(d + 1):
                own[i, j] = values[t, i, j]
        for i in range(len(signal)):
            own[signal[i], d] += seen[t, i, len(signal)]
            for j in range(len(signal)):
                own[signal[i], signal[j]] += seen[t, i, j]
        # The exponent is -w'Jw/2, for w = (d[t-1], e, 1).
        for i in range(d):
            for j in range(n + 1):
                term = -own[i, d] if j == n else 0.0
                for at in range(d):
                    term += own[i, at] * model[t, at, j]
                product[i, j] = term
        for i in range(n + 1):
            for j in range(i, n + 1):
                term = (1.0 if d <= i == j < n else 0.0) - (bends[t, i, j] if len(bends) else 0.0)
                for at in range(d):
                    term += model[t, at, i] * (product[at, j] - (own[at, d] if i == n else 0.0))
                joint[i, j] = joint[j, i] = term
        # Each noise is integrated out in turn, the last first, which leaves its law given those before it.
        for j in range(n - 1, d - 1, -1):
            pivot = joint[j, j]
            if not pivot > 0.0:
                return math.nan
            for i in range(n + 1):
                if i < j or i == n:
                    factor = joint[j, i] / pivot
                    moves[t, j - d, i] = -factor
                    for at in range(j):
                        joint[i, at] -= factor * joint[j, at]
                    joint[i, n] -= factor * joint[j, n]
            moves[t, j - d, j] = 1.0 / math.sqrt(pivot)
            total -= 0.5 * math.log(pivot)
        total -= 0.5 * joint[n, n]
        for i in range(d if t else 0):
            values[t - 1, i, d] = -joint[i, n]
            for j in range(d):
                values[t - 1, i, j] = joint[i, j]
    return total


@kernel
def forward(
    model: np.ndarray, moves: np.ndarray, signal: np.ndarray, means: np.ndarray, sds: np.ndarray, spreads: np.ndarray
) -> None:
    """Fills in the means of (d[t], e), the deviations of d[t] and the covariances of the signal, under `moves`."""
    d, k = model.shape[1], moves.shape[1]
    n = d + k
    mean, covariance, product = np.zeros(n), np.zeros((n, n)), np.empty((d, n))
    for t in range(len(model)):
        for j in range(d, n):
            mean[j], variance = moves[t, j - d, n], moves[t, j - d, j] ** 2
            for i in range(j):
                term = 0.0
                for at in range(j):
                    term += moves[t, j - d, at] * covariance[at, i]
                covariance[i, j] = covariance[j, i] = term
                mean[j] += moves[t, j - d, i] * mean[i]
                variance += moves[t, j - d, i] * term
            means[t, j], covariance[j, j] = mean[j], variance
        for i in range(d):
            means[t, i] = model[t, i, n]
            for j in range(n):
                means[t, i] += model[t, i, j] * mean[j]
                term = 0.0
                for at in range(n):
                    term += model[t, i, at] * covariance[at, j]
                product[i, j] = term
        for i in range(d):
            mean[i] = means[t, i]
            for j in range(d):
                term = 0.0
                for at in range(n):
                    term += product[i, at] * model[t, j, at]
                covariance[i, j] = term
            sds[t, i] = math.sqrt(max(covariance[i, i], 0.0))
        for i in range(len(signal)):
            for j in range(len(signal)):
                spreads[t, i, j] = covariance[signal[i], signal[j]]
