"""Wrappers for the way in which data are reported: with extra zeros, rounded, or now and then wildly wrong."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from smcframe.distributions.base import Distribution, Shape, broadcast, joint_log_prob, shape_of
from smcframe.distributions.bounded import log_between
from smcframe.distributions.checked import (
    NOT_NEGATIVE,
    PROBABILITY,
    Checked,
    Rule,
    choose,
    draw_rows,
    nan_unless,
    quiet,
)
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import log_sum_exp
from smcframe.errors import ModelError


class _Wrapping(Checked):
    __slots__ = ()
    base: Distribution

    @property
    def discrete(self) -> bool:
        return getattr(self.base, "discrete", False)

    @property
    def value_shape(self) -> Shape:
        return broadcast([self._base.value_shape, super().value_shape])

    def problem(self, particle: int) -> str | None:
        found = self._base.problem(particle)
        return super().problem(particle) or (found and f"in base, {found}")

    @property
    def _base(self) -> Distribution:
        if not isinstance(self.base, Distribution):
            raise ModelError(f"{type(self).__name__} was given {type(self.base).__name__}: give a distribution first.")
        return self.base


@attrs.frozen(eq=False)
class ZeroInflated(_Wrapping):
    """Zero with this `probability`, and otherwise a draw of `base`. Each row decides for itself.

    If `base` is continuous, a zero is scored by its probability, and any other value by its density.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {"probability": PROBABILITY}
    base: Distribution
    probability: Numbers

    @property
    @quiet
    def mean(self) -> Values:
        return self._checked((1.0 - self.probability) * self._base.mean)

    @property
    @quiet
    def variance(self) -> Values:
        base, p = self._base, self.probability
        return self._checked((1.0 - p) * (base.variance + p * np.square(base.mean)))

    @quiet
    def sample(self, noise: Noise) -> Values:
        shape = self.value_shape
        drawn = draw_rows(self._base, noise, shape)
        return self._checked(choose(noise.uniform(shape[:-1]) < self.probability, 0.0, 1.0) * drawn)

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        terms = self._base.log_prob(value)
        if len(shape_of(terms)) < len(self.base.value_shape):
            raise self._lacks("density for a joint distribution", "log_prob(self, value)")
        own = terms if self.discrete else choose((value == 0) & (terms == terms), -np.inf, terms)
        return self._mixed(value == 0, own)

    @quiet
    def log_cdf(self, value: Numbers) -> Values:
        return np.minimum(self._mixed(value >= 0, self._base.log_cdf(value)), 0.0)

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        return np.minimum(self._mixed(value < 0, self._base.log_sf(value)), 0.0)

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        # The base's own quantile below zero, then zero, and then the base's again.
        rest = 1.0 - self.probability
        slack = 1e-12 if self.discrete else 0.0
        ends = (probability - self.probability - slack, probability)
        above, below = (np.minimum(np.maximum(np.divide(each, rest), 0.0), 1.0) for each in ends)
        high = choose(ends[0] > 0, np.maximum(self._base.quantile(above), 0.0), 0.0)
        low = self.base.quantile(below)
        value = choose((low < 0) & (probability <= rest), low, choose(rest == 0, 0.0, high + 0.0 * self.base.cdf(0.0)))
        return self._checked(nan_unless(PROBABILITY.holds(probability), value))

    def _mixed(self, holds_zero: Values, own: Numbers) -> Values:
        """The log probability of an event, from whether it holds zero and its log probability under `base`."""
        zero = choose(holds_zero, np.log(1.0 * self.probability), -np.inf)
        return self._checked(log_sum_exp([zero, np.log1p(-1.0 * self.probability) + own]))


@attrs.frozen(eq=False)
class Rounded(_Wrapping):
    """A draw of a continuous `base`, rounded to the nearest whole number: P(k) = F(k + 1/2) - F(k - 1/2)."""

    discrete = True
    base: Distribution

    @property
    def centre(self) -> Values:
        return np.rint(self._base.centre)

    @quiet
    def sample(self, noise: Noise) -> Values:
        return np.rint(self._base.sample(noise))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        base = self._base
        start, end = ((base.log_cdf(value + half), base.log_sf(value + half)) for half in (-0.5, 0.5))
        between = log_between(start, end)
        return choose((np.floor(value) < value) & (between == between), -np.inf, between)

    @quiet
    def log_cdf(self, value: Numbers) -> Values:
        return self._base.log_cdf(np.floor(value) + 0.5)

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        return self._base.log_sf(np.floor(value) + 0.5)

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        return np.ceil(self._base.quantile(probability) - (0.5 + 1e-9)) + 0.0

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        return np.ceil(self._base._tail_quantile(log_lower, log_upper) - (0.5 + 1e-9)) + 0.0


@attrs.frozen(eq=False)
class Floored(_Wrapping):
    """`base`, with `floor` added to its density, so that no one observation can rule out every particle.

    The sum is not normalised. Draws, moments and the distribution function are those of `base`.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {"floor": NOT_NEGATIVE}
    base: Distribution
    floor: Numbers = 1e-18

    @property
    def mean(self) -> Values:
        return self._base.mean

    @property
    def variance(self) -> Values:
        return self._base.variance

    @property
    def centre(self) -> Values:
        return self._base.centre

    @quiet
    def sample(self, noise: Noise) -> Values:
        return self._checked(draw_rows(self._base, noise, self.value_shape))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        return self._raised(self._base.log_prob(value))

    @quiet
    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        if observed is not None and len(shape_of(self._base.log_prob(value))) < 2:  # one term for all the rows
            return self._raised(joint_log_prob(self.base, value, observed))
        return Distribution.total_log_prob(self, value, observed)

    def log_cdf(self, value: Numbers) -> Values:
        return self._base.log_cdf(value)

    def log_sf(self, value: Numbers) -> Values:
        return self._base.log_sf(value)

    def quantile(self, probability: Numbers) -> Values:
        return self._base.quantile(probability)

    def _raised(self, terms: Numbers) -> Values:
        return self._checked(log_sum_exp([terms, np.log(1.0 * self.floor)]))
