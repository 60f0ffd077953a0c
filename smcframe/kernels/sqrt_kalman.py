"""The Kalman filter and smoother in square-root form, by rotations alone.

The filtered state is x_t = mean_t + root_t u_t, with standard normal u_t. A step rotates (u_{t-1}, the system
noise, the observation noise) into (the innovations, u_t, a remainder that no later datum sees). Read
backward, the same rotation is the smoother:

    u_{t-1} = shift_t + back_t' (u_t, remainder).

So no covariance is ever subtracted from or inverted: singular ones and very wide priors need no special case.
An array of matrices has time first, of length 1 if the matrix never changes.
"""

import math

import numpy as np

from smcframe.kernels.jit import kernel

_HALF_LOG_TWO_PI = 0.9189385332046727


@kernel(inline="always")
def _gather(work: np.ndarray, pivot: int, column: int) -> None:
    """Givens rotations that leave nothing in `column` below row `pivot`. Earlier columns are done with."""
    for row in range(len(work) - 1, pivot, -1):
        lower = work[row, column]
        if lower != 0.0:
            upper = work[pivot, column]
            length = math.sqrt(upper * upper + lower * lower)
            if not 1e-140 < length < 1e140:
                length = math.hypot(upper, lower)
            cosine, sine = upper / length, lower / length
            work[pivot, column], work[row, column] = length, 0.0
            for at in range(np.uint64(column + 1), np.uint64(work.shape[1])):
                upper, lower = work[pivot, at], work[row, at]
                work[pivot, at] = cosine * upper + sine * lower
                work[row, at] = cosine * lower - sine * upper


@kernel(inline="always")
def _add_image(work: np.ndarray, centre: np.ndarray, matrix: np.ndarray, first: int, source: int) -> None:
    """Adds `matrix` times the variables from column `source` on to those from column `first` on."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            entry = matrix[i, j]
            if entry != 0.0:
                centre[first + i] += entry * centre[source + j]
                for row in range(len(work)):
                    work[row, first + i] += entry * work[row, source + j]


@kernel(inline="always")
def _length(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value * value
    return math.sqrt(total)


@kernel
def forward(
    offsets: np.ndarray,
    transitions: np.ndarray,
    noises: np.ndarray,
    levels: np.ndarray,
    designs: np.ndarray,
    errors: np.ndarray,
    y: np.ndarray,
    means: np.ndarray,
    roots: np.ndarray,
    shifts: np.ndarray,
    backs: np.ndarray,
    increments: np.ndarray,
) -> int:
    """Filters x' = offset + transition x + noise e, and y = level + design x + error e.

    It starts from row 0 of `means` and `roots`, and overwrites it if it is their only one. If `backs` has no
    rows, nothing is kept for the smoother. Gives the number of steps before any increment that is not finite.
    """
    p, d, k = y.shape[1], means.shape[1], noises.shape[2]
    smoothing, keeping = len(backs) > 0, len(means) > 1
    # A row for each independent normal, and a column for each of y, x_t and u_{t-1}.
    work = np.empty((d + k + max(p, errors.shape[2]), p + d + (d if smoothing else 0)))
    centre, sizes = np.empty(work.shape[1]), np.empty(p)
    for t in range(len(y)):
        before, after = (t, t + 1) if keeping else (0, 0)
        transition, noise = transitions[min(t, len(transitions) - 1)], noises[min(t, len(noises) - 1)]
        design, error = designs[min(t, len(designs) - 1)], errors[min(t, len(errors) - 1)]
        work[:] = 0.0
        centre[:] = 0.0
        for i in range(d):
            centre[p + i] = offsets[t, i]
            for j in range(d):
                if transition[i, j] != 0.0:
                    centre[p + i] += transition[i, j] * means[before, j]
                    for row in range(d):
                        work[row, p + i] += transition[i, j] * roots[before, j, row]
            for j in range(k):
                work[d + j, p + i] = noise[i, j]
            if smoothing:
                work[i, p + d + i] = 1.0
        _add_image(work, centre, design, 0, p)
        for i in range(p):
            centre[i] += levels[t, i]
            for j in range(error.shape[1]):
                work[d + k + j, i] = error[i, j]
            # A deviation under this is rounding: the value is then fixed by those before it.
            own = _length(error[i])
            sizes[i] = 1e-9 * own if own else 1e-13 * _length(work[:, i])
        pivot, total = 0, 0.0
        for i in range(p):
            if y[t, i] == y[t, i]:
                _gather(work, pivot, i)
                deviation, surprise = work[pivot, i], y[t, i] - centre[i]
                if abs(deviation) <= sizes[i]:
                    if abs(surprise) > 1e-9 * abs(y[t, i]) + 1e3 * sizes[i]:
                        total = -math.inf
                    continue
                surprise /= deviation
                total -= _HALF_LOG_TWO_PI + math.log(abs(deviation)) + 0.5 * surprise * surprise
                for at in range(i + 1, len(centre)):
                    centre[at] += work[pivot, at] * surprise
                pivot += 1
        increments[t] = total
        if not math.isfinite(total):
            return t
        for i in range(d):
            _gather(work, pivot + i, p + i)
            means[after, i] = centre[p + i]
            for row in range(d):
                roots[after, i, row] = work[pivot + row, p + i]
        if smoothing:
            for i in range(d):
                shifts[t, i] = centre[p + d + i]
                for row in range(pivot, len(work)):
                    backs[t, row - pivot, i] = work[row, p + d + i]
    return len(y)


@kernel
def backward(shifts: np.ndarray, backs: np.ndarray, means: np.ndarray, roots: np.ndarray) -> None:
    """Fills in the mean and the root of each u_t, given all the data. Both come in as zeros."""
    steps, rows, d = backs.shape
    work = np.empty((rows, d))
    for i in range(d):
        roots[steps, i, i] = 1.0
    for t in range(steps - 1, -1, -1):
        for row in range(rows):
            for i in range(d):
                work[row, i] = 0.0 if row < d else backs[t, row, i]
        for i in range(d):
            means[t, i] = shifts[t, i]
        for j in range(d):
            for i in range(d):
                means[t, i] += backs[t, j, i] * means[t + 1, j]
            for row in range(j + 1):
                for i in range(d):
                    work[row, i] += roots[t + 1, j, row] * backs[t, j, i]
        for i in range(d):
            _gather(work, i, i)
            for row in range(i + 1):
                roots[t, i, row] = work[row, i]
