"""A distribution held between limits: by recording the limit, or by never going beyond it."""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.distributions.base import Distribution, Shape, broadcast, of_particle, shape_of
from smcframe.distributions.checked import (
    Checked,
    Condition,
    choose,
    draw_rows,
    everywhere,
    impossible_where,
    nan_unless,
    quiet,
    wrong_type,
)
from smcframe.distributions.circular import VonMises
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import FALL, log_one_minus_exp, log_sum_exp, quadrature
from smcframe.distributions.symmetric import Normal
from smcframe.errors import ModelError


def _clip(value: Numbers, low: Numbers, high: Numbers) -> Values:
    return np.minimum(np.maximum(value, low), high)


def _is_open(limit: Numbers) -> bool:
    return isinstance(limit, float) and abs(limit) == np.inf


def _constant_where(condition: Condition, constant: float, result: Numbers) -> Values:
    """The constant where the condition holds, unless that would hide a NaN."""
    return choose(condition & (result == result), constant, result)


class _Bounded(Checked):
    """`base` between `low` and `high`, both included."""

    __slots__ = ()
    base: Distribution
    low: Numbers
    high: Numbers

    @property
    def discrete(self) -> bool:
        return getattr(self.base, "discrete", False)

    @property
    def value_shape(self) -> Shape:
        return broadcast(map(shape_of, (self.base, *self._limits())))

    @property
    def centre(self) -> Values:
        """The centre of `base`, or the limit nearest to it."""
        low, high = self._limits()
        return _clip(self.base.centre, low, high)

    def problem(self, particle: int) -> str | None:
        low, high = of_particle(self.low, particle), of_particle(self.high, particle)
        if np.isnan(of_particle(self._limits()[0], particle)).any():
            return f"low is {low} and high is {high}, and there must be values between them"
        found = self.base.problem(particle)
        return f"in base, {found}" if found else None

    def _limits(self) -> tuple[Values, Values]:
        if not isinstance(self.base, Distribution) or isinstance(self.base, VonMises):
            raise ModelError(
                f"{type(self).__name__} was given {type(self.base).__name__}: give a distribution on the "
                "line, then low and high."
            )
        given = [limit for limit in (self.low, self.high) if limit is not None]
        if fault := next(filter(None, map(wrong_type, given)), None):
            raise ModelError(f"A limit of {type(self).__name__} is {fault}.")
        low = -np.inf if self.low is None else 1.0 * self.low
        high = np.inf if self.high is None else 1.0 * self.high
        if self.discrete:
            low, high = np.ceil(low), np.floor(high)
        valid = low <= high if self.discrete else low < high
        return nan_unless(valid, low), nan_unless(valid, high)

    def _before(self, limit: Numbers) -> Values:
        """The value whose `cdf` leaves out the limit itself."""
        return limit - 1.0 if self.discrete else limit

    def _tails(self, value: Numbers) -> tuple[Values, Values]:
        """The logs of both tails of `base`. An open end costs nothing."""
        if _is_open(value):
            return (0.0, -np.inf) if value > 0 else (-np.inf, 0.0)
        return self.base.log_cdf(value), self.base.log_sf(value)

    def _normal_moments(self) -> tuple[Values, Values]:
        """The mean and variance of a normal `base`, given that it falls between the limits."""
        low, high = self._limits()
        base = self.base
        if not isinstance(base, Normal):
            raise self._lacks("mean or variance unless its base is Normal", "mean and variance")
        # The textbook formula cancels to nothing in a narrow window or far in a tail. This integrates outward from
        # the highest point, on each side, for as far as the density counts.
        peak = _clip(1.0 * base.loc, low, high)
        slope = np.abs(np.divide(peak - base.loc, base.scale))
        reach = 2.0 * FALL / (slope + np.sqrt(slope * slope + 2.0 * FALL))
        mass = first = second = 0.0
        for sign, limit in ((-1.0, low), (1.0, high)):
            width = np.minimum(np.divide(_clip(sign * (limit - peak), 0.0, 1e150), base.scale), reach)
            for node, weight in quadrature():
                z = node * width
                term = weight * width * np.exp(-z * (slope + 0.5 * z))
                mass, first, second = mass + term, first + sign * term * z, second + term * z * z
        shift = first / mass
        return peak + base.scale * shift, base.variance * (second / mass - shift * shift)


def log_between(start: tuple[Numbers, Numbers], end: tuple[Numbers, Numbers]) -> Values:
    """The log probability between two points, from the logs of their tails on whichever side is smaller."""
    from_below = end[0] < start[1]
    whole, part = choose(from_below, end[0], start[1]), choose(from_below, start[0], end[1])
    return impossible_where(whole == -np.inf, whole + log_one_minus_exp(np.minimum(part - whole, 0.0)))


@attrs.frozen(eq=False)
class Censored(_Bounded):
    """A draw of `base`, recorded as the limit if it falls beyond one, as with a limit of detection.

    A value at a limit is scored by the probability of the whole tail. A value beyond it is impossible.
    """

    base: Distribution
    low: Numbers = -np.inf
    high: Numbers = np.inf

    @property
    @quiet
    def mean(self) -> Values:
        return sum(share * value for share, value, _ in self._pieces())

    @property
    @quiet
    def variance(self) -> Values:
        mean = self.mean
        return sum(share * (spread + np.square(value - mean)) for share, value, spread in self._pieces())

    @quiet
    def sample(self, noise: Noise) -> Values:
        low, high = self._limits()
        return _clip(draw_rows(self.base, noise, self.value_shape), low, high)

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        low, high = self._limits()
        log_prob = self.base.log_prob(value)
        if everywhere((value > low) & (value < high)):
            return log_prob
        if not _is_open(low) and not everywhere(value != low):
            log_prob = choose(value == low, self.base.log_cdf(low), log_prob)
        if not _is_open(high) and not everywhere(value != high):
            log_prob = choose(value == high, self.base.log_sf(self._before(high)), log_prob)
        log_prob = _constant_where((value == low) & (value == high), 0.0, log_prob)
        return nan_unless(low == low, _constant_where((value < low) | (value > high), -np.inf, log_prob))

    @quiet
    def log_cdf(self, value: Numbers) -> Values:
        low, high = self._limits()
        log_cdf = _constant_where(value >= high, 0.0, self.base.log_cdf(value))
        return nan_unless(low == low, _constant_where(value < low, -np.inf, log_cdf))

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        low, high = self._limits()
        log_sf = _constant_where(value < low, 0.0, self.base.log_sf(value))
        return nan_unless(low == low, _constant_where(value >= high, -np.inf, log_sf))

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        low, high = self._limits()
        return _clip(self.base.quantile(probability), low, high)

    def _pieces(self) -> list[tuple[Values, Values, Values]]:
        """The probability, mean and variance at each limit and between them."""
        low, high = self._limits()
        start, end = self._tails(low), self._tails(high)
        return [
            (np.exp(log_between(start, end)), *self._normal_moments()),
            (np.exp(start[0]), _clip(low, -1e150, 1e150), 0.0),
            (np.exp(end[1]), _clip(high, -1e150, 1e150), 0.0),
        ]


@attrs.frozen(eq=False)
class Truncated(_Bounded):
    """`base`, given that it falls between `low` and `high`, both included."""

    base: Distribution
    low: Numbers = -np.inf
    high: Numbers = np.inf

    @property
    @quiet
    def mean(self) -> Values:
        return self._normal_moments()[0]

    @property
    @quiet
    def variance(self) -> Values:
        return self._normal_moments()[1]

    @quiet
    def sample(self, noise: Noise) -> Values:
        return self.quantile(noise.uniform(self.value_shape[:-1]))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        low, high = self._limits()
        return _constant_where((value < low) | (value > high), -np.inf, self.base.log_prob(value)) - self._window()[2]

    def log_cdf(self, value: Numbers) -> Values:
        return self._log_tails(value)[0]

    def log_sf(self, value: Numbers) -> Values:
        return self._log_tails(value)[1]

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        return self._tail_quantile(np.log(probability), np.log(self._complement(probability)))

    def problem(self, particle: int) -> str | None:
        found = super().problem(particle)
        if found is None and not (of_particle(self._window()[2], particle) > -700).all():
            return "base has next to no probability between low and high"
        return found

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        start, end, log_mass = self._window()
        lower = np.minimum(log_sum_exp([start[0], log_lower + log_mass]), 0.0)
        upper = np.minimum(log_sum_exp([end[1], log_upper + log_mass]), 0.0)
        value = _clip(self.base._tail_quantile(lower, upper), *self._limits())
        return nan_unless((log_lower <= 0) & (log_upper <= 0), value)

    @quiet
    def _log_tails(self, value: Numbers) -> tuple[Values, Values]:
        low, high = self._limits()
        start, end, log_mass = self._window()
        middle = self._tails(_clip(value, self._before(low), high))
        lower, upper = log_between(start, middle) - log_mass, log_between(middle, end) - log_mass
        # The larger is taken from the smaller, which is the more exact.
        rest = log_one_minus_exp(np.minimum(lower, upper))
        return choose(lower < upper, lower, rest), choose(lower < upper, rest, upper)

    @quiet
    def _window(self) -> tuple[tuple[Values, Values], tuple[Values, Values], Values]:
        """The tails of `base` at each limit, and the log probability between them."""
        low, high = self._limits()
        start, end = self._tails(self._before(low)), self._tails(high)
        log_mass = log_between(start, end)
        return start, end, nan_unless(log_mass > -np.inf, log_mass)
