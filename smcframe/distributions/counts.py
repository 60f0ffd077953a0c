"""Distributions on 0, 1, 2, ..."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from smcframe.distributions.base import of_particle
from smcframe.distributions.checked import (
    COUNT,
    MAGNITUDE,
    NOT_NEGATIVE,
    POSITIVE,
    PROBABILITY,
    Rule,
    Tailed,
    choose,
    everywhere,
    impossible_where,
    nan_unless,
    quiet,
    violation,
    with_rows,
)
from smcframe.distributions.continuous import Beta
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import (
    beta_tails,
    is_modest,
    least_count,
    log_beta_tails,
    log_binomial,
    log_gamma_tails,
    log_poisson,
)
from smcframe.errors import UnsupportedError
from smcframe.kernels.lazy import special

# Rounding must not push the quantile of cdf(k) on to k + 1.
_SLACK = 1 + 1e-12
_MOST_TERMS = 10_000


class _Count(Tailed):
    """A subclass describes the distribution at whole numbers from 0 to `_most`."""

    __slots__ = ()
    discrete = True

    @property
    def _most(self) -> Values:
        return np.inf

    @abstractmethod
    def _log_mass(self, k: Numbers) -> Values:
        """log P(X = k)."""

    @abstractmethod
    def _log_tails_at(self, k: Numbers) -> tuple[Values, Values]:
        """log P(X <= k) and log P(X > k)."""

    @abstractmethod
    def _tails_at(self, k: Numbers) -> tuple[Values, Values]:
        """The same without the logs, which is much cheaper."""

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        log_mass = self._log_mass(1.0 * value)
        possible = COUNT.holds(value) & (value <= self._most)
        if not everywhere(possible):
            log_mass = choose(possible | (value != value), log_mass, -np.inf)
        return self._checked(log_mass)

    def _log_tails(self, value: Numbers) -> tuple[Values, Values]:
        k = np.floor(1.0 * value)
        below, above = k < 0, k >= self._most
        lower, upper = self._log_tails_at(choose(below | above, 0.0, k))
        return impossible_where(below, choose(above, 0.0, lower)), impossible_where(above, choose(below, 0.0, upper))

    def _invert(self, lower: Numbers, upper: Numbers) -> Values:
        def reached(k: Numbers) -> Values:
            up_to, beyond = self._tails_at(k)
            short = choose(lower < 0.5, up_to * _SLACK < lower, beyond > upper * _SLACK)
            return np.logical_not(short) | (k >= self._most)

        least = least_count(reached, np.fmin(np.fmax(2.0 * self.mean, 0.0), 1e300))
        return choose((upper == 0) & (self.variance > 0), self._most, least)


@attrs.frozen(eq=False)
class Poisson(_Count):
    """The Poisson distribution with mean `rate`."""

    _rules: ClassVar[Mapping[str, Rule]] = {"rate": MAGNITUDE}
    rate: Numbers

    @property
    def mean(self) -> Values:
        return self._checked(1.0 * self.rate)

    @property
    def variance(self) -> Values:
        return self.mean

    @quiet
    def sample(self, noise: Noise) -> Values:
        return noise.poisson(self.rate)

    @quiet
    def problem(self, particle: int) -> str | None:
        return violation("rate", of_particle(self.rate, particle), NOT_NEGATIVE)

    def _log_mass(self, k: Numbers) -> Values:
        return log_poisson(k, self.rate)

    def _log_tails_at(self, k: Numbers) -> tuple[Values, Values]:
        return log_gamma_tails(k + 1.0, 1.0 * self.rate)[::-1]  # the count's lower tail is the gamma's upper one

    def _tails_at(self, k: Numbers) -> tuple[Values, Values]:
        return special.gammaincc(k + 1.0, self.rate), special.gammainc(k + 1.0, self.rate)


@attrs.frozen(eq=False)
class Binomial(_Count):
    """The number of successes in `n` trials, each of probability `p`."""

    _rules: ClassVar[Mapping[str, Rule]] = {"n": COUNT, "p": PROBABILITY}
    n: Numbers
    p: Numbers

    @property
    def mean(self) -> Values:
        return self._checked(1.0 * self.n * self.p)

    @property
    def variance(self) -> Values:
        return self.mean * (1.0 - self.p)

    @quiet
    def sample(self, noise: Noise) -> Values:
        return noise.binomial(self.n, self.p)

    @property
    def _most(self) -> Values:
        return 1.0 * self.n

    def _log_mass(self, k: Numbers) -> Values:
        n, p = self.n, self.p
        if not is_modest(k):
            return log_binomial(k, n - k, p, 1.0 - p)
        ways = special.gammaln(n + 1.0) - special.gammaln(n - k + 1.0) - math.lgamma(k + 1.0)
        textbook = ways + k * np.log(p) + choose(n == k, 0.0, (n - k) * np.log1p(-p))
        few = n < 2000
        return textbook if everywhere(few) else choose(few, textbook, log_binomial(k, n - k, p, 1.0 - p))

    def _log_tails_at(self, k: Numbers) -> tuple[Values, Values]:
        return log_beta_tails(self.n - k, k + 1.0, 1.0 - self.p, 1.0 * self.p)

    def _tails_at(self, k: Numbers) -> tuple[Values, Values]:
        return special.betaincc(k + 1.0, self.n - k, self.p), special.betainc(k + 1.0, self.n - k, self.p)


@attrs.frozen(eq=False)
class NegativeBinomial(_Count):
    """Counts with this `mean`, and variance mean + mean^2 / size. An infinite `size` is the Poisson."""

    _rules: ClassVar[Mapping[str, Rule]] = {"mean": MAGNITUDE, "size": Rule(lambda x: x > 0, "positive")}
    mean: Numbers = attrs.field()
    size: Numbers

    @property
    @quiet
    def variance(self) -> Values:
        return self._checked(self.mean * (1.0 + np.divide(self.mean, self.size)))

    @quiet
    def sample(self, noise: Noise) -> Values:
        size = self._size
        mean = nan_unless(self.mean >= 0, self.mean)
        return noise.poisson(noise.gamma(with_rows(size, self.value_shape)) * (mean / size))

    def problem(self, particle: int) -> str | None:
        return violation("mean", of_particle(self.mean, particle), NOT_NEGATIVE) or super().problem(particle)

    @property
    def _size(self) -> Values:
        return np.minimum(self.size, 1e30)

    def _chances(self) -> tuple[Values, Values]:
        """The probabilities that a trial does not add to the count, and that it does."""
        size = self._size
        return size / (size + self.mean), 1.0 / (1.0 + size / self.mean)

    def _log_mass(self, k: Numbers) -> Values:
        size = self._size
        if is_modest(size) and is_modest(k):
            constant = math.lgamma(k + size) - math.lgamma(size) - math.lgamma(k + 1.0)
            return constant - size * np.log1p(self.mean / size) - k * np.log1p(size / self.mean)
        return log_binomial(size, k, *self._chances()) - np.log1p(k / size)

    def _log_tails_at(self, k: Numbers) -> tuple[Values, Values]:
        return log_beta_tails(self._size, k + 1.0, *self._chances())

    def _tails_at(self, k: Numbers) -> tuple[Values, Values]:
        return beta_tails(self._size, k + 1.0, *self._chances())


@attrs.frozen(eq=False)
class BetaBinomial(_Count):
    """The number of successes in `n` trials, which share one probability that is drawn from `Beta(a, b)`."""

    _rules: ClassVar[Mapping[str, Rule]] = {"n": COUNT, "a": POSITIVE, "b": POSITIVE}
    n: Numbers
    a: Numbers
    b: Numbers

    @property
    @quiet
    def mean(self) -> Values:
        return self._checked(self.n * np.divide(self.a, self.a + self.b))

    @property
    @quiet
    def variance(self) -> Values:
        total = 1.0 * self.a + self.b
        return self.mean * np.divide(self.b, total) * (total + self.n) / (total + 1.0)

    @quiet
    def sample(self, noise: Noise) -> Values:
        return noise.binomial(self.n, Beta(with_rows(self.a, self.value_shape), self.b).sample(noise))

    @property
    def _most(self) -> Values:
        return 1.0 * self.n

    def _log_mass(self, k: Numbers) -> Values:
        # By Bayes' rule it is likelihood times prior over posterior, at any probability p. At the posterior mean each
        # of the three is accurate for huge arguments, where a difference of log-gamma functions is not.
        n, a, b = 1.0 * self.n, 1.0 * self.a, 1.0 * self.b
        after, against = a + k, b + (n - k)
        p, q = np.divide(after, a + b + n), np.divide(against, a + b + n)
        prior = log_binomial(a, b, p, q) + np.log(np.divide(a, a + b) * b)
        posterior = log_binomial(after, against, p, q) + np.log(p * against)
        return log_binomial(k, n - k, p, q) + prior - posterior

    def _log_tails_at(self, k: Numbers) -> tuple[Values, Values]:
        """They have no closed form, so the masses are added up, each found from the one before."""
        n, most = 1.0 * self.n, int(np.max(choose(COUNT.holds(self.n), 1.0 * self.n, 0.0)))
        if most > _MOST_TERMS:
            raise UnsupportedError(f"BetaBinomial has no distribution function for more than {_MOST_TERMS:,} trials.")
        term = self._log_mass(0.0)
        lower: Numbers = -np.inf
        upper: Numbers = -np.inf
        for j in range(most + 1):
            lower = np.logaddexp(lower, choose(j <= k, term, -np.inf))
            upper = np.logaddexp(upper, choose(j <= k, -np.inf, term))
            ratio = np.divide((n - j) * (self.a + j), (j + 1) * (self.b + (n - j - 1)))
            term = choose(j < n, term + np.log(ratio), -np.inf)
        total = nan_unless(k == k, np.logaddexp(lower, upper))
        return lower - total, upper - total

    def _tails_at(self, k: Numbers) -> tuple[Values, Values]:
        lower, upper = self._log_tails_at(k)
        return np.exp(lower), np.exp(upper)
