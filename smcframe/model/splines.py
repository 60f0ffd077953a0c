"""Smooth periodic functions of time, for seasonal rates."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from smcframe.distributions.noise import Numbers, Values
from smcframe.errors import ModelError
from smcframe.support.validation import is_number


def periodic_spline(time: Numbers, coefficients: Iterable[Numbers], period: float = 1.0, degree: int = 3) -> Values:
    """The sum of k coefficients, each times a periodic B-spline with evenly spaced knots.

    Spline j peaks at the times j period / k, and the splines add up to 1. So the result is a smooth average of the
    nearest coefficients. The time and the coefficients may differ by particle.
    """
    values = list(coefficients) if np.iterable(coefficients) else []
    if not (isinstance(degree, int) and 1 <= degree < len(values)) or (is_number(period) and not period > 0):
        raise ModelError(
            f"smc.periodic_spline was given {len(values)} coefficient(s), period={period!r} and degree={degree!r}: "
            "give a positive period, a whole degree of 1 or more, and a list of more coefficients than the degree."
        )
    count = len(values)
    place = time / period * count + count / 2
    return sum(value * _b_spline(np.abs((place - at) % count - count / 2), degree) for at, value in enumerate(values))


def _b_spline(distance: Numbers, degree: int) -> Values:
    """The cardinal B-spline, so many knots from its peak, as a sum of truncated powers."""
    reach = (degree + 1) / 2 - distance
    terms = (
        (-1) ** k * math.comb(degree + 1, k) * np.maximum(reach - k, 0.0) ** degree for k in range(degree // 2 + 1)
    )
    return sum(terms) / math.factorial(degree)
