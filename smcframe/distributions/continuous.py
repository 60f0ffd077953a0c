"""Continuous distributions on an interval or a half-line."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from smcframe.distributions.base import of_particle
from smcframe.distributions.checked import (
    FINITE,
    MAGNITUDE,
    NOT_NEGATIVE,
    POSITIVE,
    Checked,
    Rule,
    Tailed,
    choose,
    everywhere,
    impossible_where,
    nan_unless,
    quiet,
    with_rows,
)
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import log_beta_tails, log_binomial, log_gamma_tails, log_poisson
from smcframe.distributions.symmetric import Normal
from smcframe.kernels.lazy import special

# Draws keep off the ends of the support, where their own density would be infinite.
_ABOVE_ZERO, _BELOW_ONE = 2.0**-1022, 1 - 2.0**-53


@attrs.frozen(eq=False)
class Uniform(Checked):
    """The uniform distribution between `low` and `high`."""

    _rules: ClassVar[Mapping[str, Rule]] = {"low": FINITE, "high": FINITE}
    low: Numbers = 0.0
    high: Numbers = 1.0

    @property
    def mean(self) -> Values:
        return 0.5 * (self.low + self.high)

    @property
    def variance(self) -> Values:
        return np.square(self._width()) / 12.0

    @quiet
    def sample(self, noise: Noise) -> Values:
        return self.low + self._width() * noise.uniform(self.value_shape[:-1])

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        width = self._width()
        outside = ((value < self.low) | (value > self.high)) & (width >= 0)
        return impossible_where(outside, nan_unless((width > 0) & (value == value), -np.log(width)))

    @quiet
    def cdf(self, value: Numbers) -> Values:
        width = self._width()
        share = np.maximum(np.divide(value - self.low, width), 0.0)
        return choose((value >= self.high) & (width >= 0), 1.0, share)

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        width = self._width()
        share = np.minimum(np.divide(self.high - value, width), 1.0)
        return impossible_where((value >= self.high) & (width >= 0), np.log(share))

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        return self.low + self._width() * nan_unless((probability >= 0) & (probability <= 1), probability)

    def problem(self, particle: int) -> str | None:
        low, high = of_particle(self.low, particle), of_particle(self.high, particle)
        found = super().problem(particle)
        if found is None and (low >= high).any():
            return f"low is {low}, and must be below high, which is {high}"
        return found

    def _width(self) -> Values:
        width = self.high - self.low
        return nan_unless((width >= 0) & (width < np.inf), width)


@attrs.frozen(eq=False)
class LogNormal(Checked):
    """The exponential of `Normal(loc, scale)`."""

    _rules: ClassVar[Mapping[str, Rule]] = {"loc": FINITE, "scale": NOT_NEGATIVE}
    loc: Numbers = 0.0
    scale: Numbers = 1.0

    @property
    def centre(self) -> Values:
        return np.exp(self.loc)

    @property
    def mean(self) -> Values:
        return np.exp(self.loc + 0.5 * self._log.variance)

    @property
    def variance(self) -> Values:
        return np.square(self.mean) * np.expm1(self._log.variance)

    @quiet
    def sample(self, noise: Noise) -> Values:
        return np.exp(self._log.sample(noise))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        log_value = np.log(np.maximum(value, 0.0))
        return self._log.log_prob(log_value) - choose(value <= 0, 0.0, log_value)

    @quiet
    def log_cdf(self, value: Numbers) -> Values:
        return self._log.log_cdf(np.log(np.maximum(value, 0.0)))

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        return self._log.log_sf(np.log(np.maximum(value, 0.0)))

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        return np.exp(self._log.quantile(probability))

    def problem(self, particle: int) -> str | None:
        return self._log.problem(particle)

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        return np.exp(self._log._tail_quantile(log_lower, log_upper))

    @property
    def _log(self) -> Normal:
        return Normal(self.loc, self.scale)


@attrs.frozen(eq=False)
class Gamma(Tailed):
    """The gamma distribution, with mean `shape * scale`. If either is 0, so is every draw."""

    _rules: ClassVar[Mapping[str, Rule]] = {"shape": NOT_NEGATIVE, "scale": MAGNITUDE}
    shape: Numbers
    scale: Numbers = 1.0

    @property
    def mean(self) -> Values:
        return self._checked(1.0 * self.shape * self.scale)

    @property
    def variance(self) -> Values:
        return self.mean * self.scale

    @quiet
    def sample(self, noise: Noise) -> Values:
        draw = noise.gamma(with_rows(self.shape, self.value_shape)) * nan_unless(self.scale >= 0, self.scale)
        return np.maximum(draw, choose((self.shape > 0) & (self.scale > 0), _ABOVE_ZERO, 0.0))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        shape = 1.0 * self.shape
        inner = log_poisson(shape, np.divide(value, self.scale)) + (np.log(shape) - np.log(value))
        if not everywhere(value > 0):
            at_zero = choose(shape == 1, -np.log(self.scale), (1.0 - shape) * np.inf)
            inner = impossible_where(value < 0, choose(value == 0, at_zero, inner))
        return self._checked(inner)

    def problem(self, particle: int) -> str | None:
        found = super().problem(particle)
        if found is None and (of_particle(self.shape, particle) < 1).any():
            return "shape is below 1, so a value of exactly 0 has an infinite density: consider Censored"
        return found

    def _log_tails(self, value: Numbers) -> tuple[Values, Values]:
        lower, upper = log_gamma_tails(1.0 * self.shape, np.divide(np.maximum(value, 0.0), self.scale))
        certain = ((self.shape == 0) | (self.scale == 0)) & (value >= 0)
        return impossible_where(value < 0, choose(certain, 0.0, lower)), choose(
            value < 0, 0.0, impossible_where(certain, upper)
        )

    def _invert(self, lower: Numbers, upper: Numbers) -> Values:
        z = choose(lower < 0.5, special.gammaincinv(self.shape, lower), special.gammainccinv(self.shape, upper))
        return choose((self.shape == 0) | (self.scale == 0), 0.0, z * self.scale)


@attrs.frozen(eq=False)
class Beta(Tailed):
    """The beta distribution, with density proportional to x^(a - 1) (1 - x)^(b - 1)."""

    _rules: ClassVar[Mapping[str, Rule]] = {"a": POSITIVE, "b": POSITIVE}
    a: Numbers
    b: Numbers

    @property
    @quiet
    def mean(self) -> Values:
        return self._checked(np.divide(self.a, self.a + self.b))

    @property
    @quiet
    def variance(self) -> Values:
        total = self.a + self.b
        return self.mean * np.divide(self.b, total) / (total + 1.0)

    @quiet
    def sample(self, noise: Noise) -> Values:
        # A gamma variate is one of shape + 1 times U^(1 / shape). In logs, tiny shapes cannot give 0 / 0.
        shape = self.value_shape
        first, second = (noise.gamma(with_rows(each + 1.0, shape)) for each in (self.a, self.b))
        power = np.log(noise.uniform(shape[:-1])) / self.b - np.log(noise.uniform(shape[:-1])) / self.a
        draw = first / (first + second * np.exp(power))
        return self._checked(np.minimum(np.maximum(draw, _ABOVE_ZERO), _BELOW_ONE))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        a, b = 1.0 * self.a, 1.0 * self.b
        constant = np.log(np.divide(a, a + b) * b)
        inner = log_binomial(a, b, value, 1.0 - value) + constant - (np.log(value) + np.log1p(-value))
        if not everywhere((value > 0) & (value < 1)):
            inner = choose(value == 0, choose(a == 1, np.log(b), (1.0 - a) * np.inf), inner)
            inner = choose(value == 1, choose(b == 1, np.log(a), (1.0 - b) * np.inf), inner)
            inner = impossible_where((value < 0) | (value > 1), inner)
        return self._checked(inner)

    def problem(self, particle: int) -> str | None:
        found = super().problem(particle)
        if found is None and (of_particle(np.minimum(self.a, self.b), particle) < 1).any():
            return "a or b is below 1, so exactly 0 or 1 may have an infinite density: consider Censored"
        return found

    def _log_tails(self, value: Numbers) -> tuple[Values, Values]:
        x = np.minimum(np.maximum(value, 0.0), 1.0)
        return log_beta_tails(1.0 * self.a, 1.0 * self.b, x, 1.0 - x)

    def _invert(self, lower: Numbers, upper: Numbers) -> Values:
        return choose(
            lower < 0.5, special.betaincinv(self.a, self.b, lower), special.betainccinv(self.a, self.b, upper)
        )
