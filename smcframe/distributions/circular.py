"""A distribution of angles, and the normal one that stands in for it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from smcframe.distributions.base import Distribution
from smcframe.distributions.checked import FINITE, NOT_NEGATIVE, Rule, Tailed, choose, quiet, with_rows
from smcframe.distributions.mixture import Mixture
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import FALL, bisect, quadrature
from smcframe.distributions.symmetric import Normal
from smcframe.kernels.lazy import special
from smcframe.support.circle import near


@attrs.frozen(eq=False)
class VonMises(Tailed):
    """An angle in radians, with density proportional to exp(concentration * cos(x - loc)).

    Draws lie within pi of `loc`. A value may be given on any turn of the circle, and `cdf` counts from
    `loc - pi`.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {"loc": FINITE, "concentration": NOT_NEGATIVE}
    loc: Numbers
    concentration: Numbers

    @property
    def mean(self) -> Values:
        return self.loc

    @property
    @quiet
    def variance(self) -> Values:
        """The variance of a draw as a number, not the circular variance."""
        reach = self._reach(0.0)
        terms = ((node * reach, weight) for node, weight in quadrature())
        total = sum(weight * np.square(angle) * np.exp(self._log_density(angle)) for angle, weight in terms)
        return self._checked(2.0 * reach * total)

    @quiet
    def sample(self, noise: Noise) -> Values:
        return self.loc + noise.von_mises(with_rows(self.concentration, self.value_shape))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        return self._checked(self._log_density(value - self.loc))

    def _log_density(self, angle: Numbers) -> Values:
        peak = -np.log(2.0 * np.pi * special.i0e(1.0 * self.concentration))
        return peak - 2.0 * self.concentration * np.square(np.sin(0.5 * angle))

    def _reach(self, angle: Numbers) -> Values:
        """The angle beyond which what is left of the tail from `angle` does not count."""
        height = np.square(np.sin(0.5 * angle)) + np.divide(0.5 * FALL, self.concentration)
        return 2.0 * np.arcsin(np.sqrt(np.minimum(height, 1.0)))

    def _log_beyond(self, angle: Numbers) -> Values:
        """The log probability between `angle`, which is not negative, and pi."""
        width = np.maximum(self._reach(angle) - angle, 0.0)
        total: Numbers = 0.0
        for node, weight in quadrature():
            half = 0.5 * node * width
            total = total + weight * np.exp(-2.0 * self.concentration * np.sin(half) * np.sin(angle + half))
        return self._log_density(angle) + np.log(width * total)

    def _log_tails(self, value: Numbers) -> tuple[Values, Values]:
        angle = value - self.loc
        turns = choose(np.abs(angle) < np.inf, np.rint(angle / (2.0 * np.pi)), 0.0)
        angle = angle - 2.0 * np.pi * turns
        tail = self._log_beyond(np.minimum(np.abs(angle), np.pi))
        rest = np.log1p(-np.exp(tail))
        return choose(angle < 0, tail, rest), choose(angle < 0, rest, tail)

    def _invert(self, lower: Numbers, upper: Numbers) -> Values:
        log_tail = np.log(np.minimum(lower, upper))
        angle = bisect(lambda angle: self._log_beyond(angle) <= log_tail, 0.0, np.pi)
        return self.loc + choose(lower < 0.5, -angle, angle)


def is_circular(distribution: Distribution) -> bool:
    """Whether it is a `VonMises`, or a mixture that holds one, as that of a bearing with outliers does."""
    if isinstance(distribution, Mixture):
        return any(map(is_circular, distribution.components))
    return isinstance(distribution, VonMises)


def unrolled(distribution: Distribution) -> Distribution:
    """For a circular distribution, the normal one with its mean and variance on one turn. Any other stays as it is."""
    if not is_circular(distribution):
        return distribution
    if isinstance(distribution, Mixture):
        centre = unrolled(next(filter(is_circular, distribution.components))).mean
        # A uniform component has no direction of its own.
        means = [near(unrolled(each).mean, centre) if is_circular(each) else centre for each in distribution.components]
        scales = [np.sqrt(unrolled(each).variance) for each in distribution.components]
        distribution = Mixture(distribution.weights, list(map(Normal, means, scales)))
    return Normal(distribution.mean, np.sqrt(distribution.variance))
