"""Special functions in forms that stay accurate for huge arguments and far in the tails.

Densities follow Loader (2000), "Fast and accurate computation of binomial probabilities": the large terms of
the log-gamma functions are cancelled on paper, which leaves a deviance and Stirling's small remainder.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from smcframe.distributions.checked import Condition, choose, everywhere
from smcframe.distributions.noise import Numbers, Values
from smcframe.kernels.lazy import special

HALF_LOG_TWO_PI = 0.9189385332046728
# Below this a tail's continued fraction has converged within _DEPTH terms. scipy's own value underflows
# further out, and for huge shapes is inexact long before.
_FAR_TAIL = 1e-5
_DEPTH = 24
_NODES = 32
# A tail's integral stops where the density has fallen by this much, in logs.
FALL = 40.0


@functools.cache
def quadrature() -> list[tuple[float, float]]:
    """Gauss and Legendre's nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return list(zip((0.5 * (nodes + 1)).tolist(), (0.5 * weights).tolist(), strict=True))


def stirling_error(x: Numbers) -> Values:
    """log(x!) less Stirling's formula, for x > 0."""
    inverse = np.divide(1.0, x)
    square = inverse * inverse
    series = (1 / 12 - (1 / 360 - (1 / 1260 - (1 / 1680 - square / 1188) * square) * square) * square) * inverse
    if everywhere(x > 15):
        return series
    return choose(x > 15, series, special.gammaln(x + 1.0) - (x + 0.5) * np.log(x) + x - HALF_LOG_TWO_PI)


def deviance(x: Numbers, mean: Numbers, excess: Numbers) -> Values:
    """x log(x / mean) + mean - x for x > 0, given `excess`, which is mean - x."""
    relative = np.divide(excess, x)
    near = np.abs(relative) < 0.5
    if everywhere(near):
        return excess - x * np.log1p(relative)
    return excess - x * choose(near, np.log1p(relative), np.log(mean) - np.log(x))


def is_modest(x: Numbers) -> bool:
    """Whether x is one positive number, so small that the faster textbook formula loses little."""
    return isinstance(x, float) and 0 < x < 1000


def log_poisson(x: Numbers, rate: Numbers) -> Values:
    """log(rate^x exp(-rate) / x!), for any real x >= 0."""
    if is_modest(x):
        return x * np.log(np.minimum(rate, 1e308)) - rate - math.lgamma(x + 1.0)
    constant = stirling_error(x) + 0.5 * np.log(x) + HALF_LOG_TWO_PI
    return choose((x == 0) | (rate == np.inf), -1.0 * rate, -constant - deviance(x, rate, rate - x))


def log_binomial(a: Numbers, b: Numbers, p: Numbers, q: Numbers) -> Values:
    """log((a + b)! / (a! b!) p^a q^b), for any real a, b >= 0, where q is 1 - p."""
    total = a + b
    excess = b * p - a * q
    remainder = stirling_error(total) - stirling_error(a) - stirling_error(b)
    constant = remainder + 0.5 * (np.log(np.divide(total, b)) - np.log(a)) - HALF_LOG_TWO_PI
    inner = constant - deviance(a, total * p, excess) - deviance(b, total * q, -excess)
    if everywhere((a > 0) & (b > 0)):
        return inner
    edge = choose(a == 0, b * log_of(q, p), a * log_of(p, q))
    return choose(total == 0, 0.0, choose((a == 0) | (b == 0), edge, inner))


def log_of(p: Numbers, complement: Numbers) -> Values:
    """log(p), from whichever of p and 1 - p is the more exact."""
    return choose(p < 0.5, np.log(p), np.log1p(-complement))


def log_one_minus_exp(x: Numbers) -> Values:
    """log(1 - exp(x)), for x <= 0."""
    return log_of(-np.expm1(x), np.exp(x))


def log_one_plus_square(x: Numbers) -> Values:
    """log(1 + x^2), where the square may overflow."""
    size = np.abs(x)
    if everywhere(size < 1e150):
        return np.log1p(x * x)
    huge = size > 1e150
    return np.log1p(choose(huge, size, x * x)) * choose(huge, 2.0, 1.0)


def log_sum_exp(terms: Sequence[Numbers]) -> Values:
    """log(sum(exp(term))), where any of the terms may be infinite."""
    largest = functools.reduce(np.maximum, terms)
    shift = choose(np.abs(largest) < np.inf, largest, 0.0)
    return shift + np.log(functools.reduce(np.add, [np.exp(term - shift) for term in terms]))


def bisect(reached: Callable[[Values], Values], low: Numbers, high: Numbers) -> Values:
    """The least value between `low` and `high` at which `reached` holds."""
    for _ in range(64):
        # Halving on this scale narrows a range of many orders of magnitude as fast as a short one.
        wide = np.sinh(0.5 * (np.arcsinh(low) + np.arcsinh(high)))
        middle = choose((high - low > np.abs(wide)) & (high - low > 1), wide, 0.5 * (low + high))
        above = reached(middle)
        low, high = choose(above, low, middle), choose(above, middle, high)
    # This is `high`, in a form that has no derivative: a gradient must refuse a search, not follow its halvings.
    return np.nextafter(high, high)


def least_count(reached: Callable[[Values], Values], guess: Numbers) -> Values:
    """The least of 0, 1, ... at which `reached` holds, or NaN if it is too far beyond `guess`."""
    low: Numbers = -1.0
    high: Numbers = np.inf
    for _ in range(72):
        middle = np.ceil(np.minimum(0.5 * (low + high), np.maximum(4.0 * low + 4.0, guess)))
        above = reached(middle)
        low, high = choose(above, low, middle), choose(above, middle, high)
        if everywhere(high - low <= 1):
            break
    return choose(high - low <= np.maximum(1.0, 1e-15 * low), high, np.nan)


def log_gamma_tails(a: Numbers, x: Numbers) -> tuple[Values, Values]:
    """The logs of the regularised lower and upper incomplete gamma functions."""

    def lower() -> Values:
        fraction = a + 2.0 * _DEPTH
        for k in range(_DEPTH, 0, -1):
            fraction = a + (2 * k - 2) - (a + (k - 1)) * x / (a + (2 * k - 1) + np.divide(k * x, fraction))
        return log_poisson(a, x) + np.log(a / fraction)

    def upper() -> Values:
        fraction = x - a + (2.0 * _DEPTH + 1)
        for k in range(_DEPTH, 0, -1):
            fraction = x - a + (2 * k - 1) + np.divide(k * (a - k), fraction)
        return choose(x == np.inf, -np.inf, log_poisson(a, x) + np.log(a / fraction))

    return _log_tails(special.gammainc(a, x), special.gammaincc(a, x), lower, upper, x < a, x > a + 4)


def beta_tails(a: Numbers, b: Numbers, x: Numbers, y: Numbers) -> tuple[Values, Values]:
    """The regularised incomplete beta function and its complement, where y is 1 - x."""
    # Each is taken from the smaller of x and y, which has not been rounded towards 1.
    flip = x > 0.5
    arguments = choose(flip, 1.0 * b, 1.0 * a), choose(flip, 1.0 * a, 1.0 * b), np.minimum(x, y)
    near, far = special.betainc(*arguments), special.betaincc(*arguments)
    return choose(flip, far, near), choose(flip, near, far)


def log_beta_tails(a: Numbers, b: Numbers, x: Numbers, y: Numbers) -> tuple[Values, Values]:
    """The logs of `beta_tails`."""
    return _log_tails(
        *beta_tails(a, b, x, y),
        lambda: _log_beta_tail(a, b, x, y),
        lambda: _log_beta_tail(b, a, y, x),
        (a * y - b * x > 4) | (x < 1e-3 * np.divide(a, a + b)),
        (b * x - a * y > 4) | (y < 1e-3 * np.divide(b, a + b)),
    )


def _log_beta_tail(a: Numbers, b: Numbers, x: Numbers, y: Numbers) -> Values:
    """The continued fraction of DiDonato and Morris (1992), in which nothing cancels when x is near 1."""
    gap = a * y - b * x + 1.0
    fraction: Numbers = np.inf
    for k in range(_DEPTH, 0, -1):
        middle = a + (2.0 * k - 1)
        numerator = (a + (k - 1)) / middle * ((a + b + (k - 1)) * x / middle) * (k * (b - k) * x)
        denominator = k + k * (b - k) * x / middle + (a + k) / (middle + 2) * (gap + k * (1 + y))
        fraction = np.divide(numerator, denominator + (0.0 if k == _DEPTH else fraction))
    return log_binomial(a, b, x, y) + np.log(np.divide(a, a + b) * b / (a / (a + 1.0) * gap + fraction))


def _log_tails(
    lower: Numbers,
    upper: Numbers,
    far_lower: Callable[[], Numbers],
    far_upper: Callable[[], Numbers],
    left: Condition,
    right: Condition,
) -> tuple[Values, Values]:
    """The logs of two complementary probabilities. `left` and `right` say where the far forms converge."""
    log_lower, log_upper = log_of(lower, upper), log_of(upper, lower)
    use = (lower < _FAR_TAIL) & left
    if not everywhere(np.logical_not(use)):
        far = far_lower()
        log_lower, log_upper = choose(use, far, log_lower), choose(use, np.log1p(-np.exp(far)), log_upper)
    use = (upper < _FAR_TAIL) & right
    if not everywhere(np.logical_not(use)):
        far = far_upper()
        log_lower, log_upper = choose(use, np.log1p(-np.exp(far)), log_lower), choose(use, far, log_upper)
    return log_lower, log_upper
