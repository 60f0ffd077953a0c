"""Distributions that are symmetric about `loc`, with a spread proportional to `scale`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe.distributions.base import Shape, of_particle
from smcframe.distributions.checked import (
    FINITE,
    NOT_NEGATIVE,
    Checked,
    Rule,
    choose,
    everywhere,
    nan_unless,
    quiet,
    with_rows,
)
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import HALF_LOG_TWO_PI, log_beta_tails, log_of, log_one_plus_square, stirling_error
from smcframe.kernels.lazy import normal_kernels, special

_LOG_PI = 1.1447298858494002
_LOG_TWO = 0.6931471805599453
_FLOAT64 = np.dtype(np.float64)
_NUMBERS = frozenset({float, int, np.float64, np.int64})


class _Symmetric(Checked):
    """loc + scale * z. A subclass describes the standard variable z, and gives NaN for its own parameters."""

    __slots__ = ()
    _rules: ClassVar[Mapping[str, Rule]] = {"loc": FINITE, "scale": NOT_NEGATIVE}
    loc: Numbers
    scale: Numbers

    @abstractmethod
    def _draw(self, noise: Noise, shape: Shape) -> Values:
        """Draws of z, with the rows of `shape`."""

    @abstractmethod
    def _log_density(self, z: Numbers) -> Values:
        """The log density of z."""

    @abstractmethod
    def _log_cdf(self, z: Numbers) -> Values:
        """The log of the distribution function of z."""

    @abstractmethod
    def _quantile(self, probability: Numbers) -> Values:
        """The quantile function of z."""

    @property
    def centre(self) -> Values:
        return self.loc

    def _standard_quantile(self, log_probability: Numbers) -> Values:
        return self._quantile(np.exp(log_probability))

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        z = self._standard_quantile(np.minimum(log_lower, log_upper))
        return self.loc + self._valid_scale() * choose(log_lower < log_upper, z, -z)

    @quiet
    def sample(self, noise: Noise) -> Values:
        return self.loc + self._valid_scale() * self._draw(noise, self.value_shape)

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        # With a scale of zero, any value but the centre is impossible, and the centre has no density.
        scale = self.scale
        log_scale = np.log(scale if everywhere(scale != 0) else choose(scale == 0, 1.0, scale))
        return self._log_density(np.divide(value - self.loc, scale)) - log_scale

    @quiet
    def log_cdf(self, value: Numbers) -> Values:
        return self._log_cdf(self._standardised(value))

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        return self._log_cdf(-self._standardised(value))

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        z = self._quantile(nan_unless((probability >= 0) & (probability <= 1), probability))
        return self.loc + self._valid_scale() * z

    def problem(self, particle: int) -> str | None:
        found = super().problem(particle)
        if found is None and (of_particle(self.scale, particle) == 0).any():
            return "scale is 0, and must be positive for there to be a density"
        return found

    def _valid_scale(self) -> Values:
        return nan_unless(self.scale >= 0, self.scale)

    def _standardised(self, value: Numbers) -> Values:
        z = np.divide(value - self.loc, np.abs(self._valid_scale()))
        return choose((self.scale == 0) & (value == self.loc), np.inf, z)


def _column(argument: Any, out: np.ndarray) -> float | np.ndarray | None:
    """An argument as a fused kernel takes it, or None if it cannot."""
    kind = type(argument)
    if kind is np.ndarray:
        fits = argument.dtype == _FLOAT64 and argument.strides == (8,) and len(argument) == len(out)
        return argument if fits else None
    return float(argument) if kind in _NUMBERS else None


@attrs.frozen(eq=False)
class Normal(_Symmetric):
    """The normal distribution with mean `loc` and standard deviation `scale`."""

    loc: Numbers = 0.0
    scale: Numbers = 1.0

    @property
    def mean(self) -> Values:
        return self.loc

    @property
    def variance(self) -> Values:
        return np.square(self._valid_scale())

    # With few particles the Python around a kernel costs nearly as much as it, so these paths are short.

    def sample(self, noise: Noise) -> Values:
        if type(noise) is Noise:
            out = np.empty(noise.size)
            loc = self.loc if type(self.loc) is float else _column(self.loc, out)
            scale = self.scale if type(self.scale) is float else _column(self.scale, out)
            if loc is not None and scale is not None:
                normal_kernels.normal_sample(noise.key, noise.step, noise.draws, noise.start, loc, scale, out)
                noise.draws += 1
                return out
        return _Symmetric.sample(self, noise)

    def log_prob(self, value: Numbers) -> Values:
        terms = self._fused_log_prob(value)
        return _Symmetric.log_prob(self, value) if terms is None else terms

    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        # A subclass may have a log_prob of its own.
        terms = self._fused_log_prob(value) if observed is None and type(self) is Normal else None
        return _Symmetric.total_log_prob(self, value, observed) if terms is None else terms

    def _fused_log_prob(self, value: Numbers) -> np.ndarray | None:
        loc, scale = self.loc, self.scale
        array = loc if type(loc) is np.ndarray else scale if type(scale) is np.ndarray else value
        if type(array) is not np.ndarray or array.ndim != 1:
            return None
        out = np.empty(len(array))
        values, locs, scales = _column(value, out), _column(loc, out), _column(scale, out)
        if values is None or locs is None or scales is None:
            return None
        normal_kernels.normal_log_prob(values, locs, scales, out)
        return out

    def _draw(self, noise: Noise, shape: Shape) -> Values:
        return noise.normal(shape[:-1])

    def _log_density(self, z: Numbers) -> Values:
        return -0.5 * z * z - HALF_LOG_TWO_PI

    def _log_cdf(self, z: Numbers) -> Values:
        return special.log_ndtr(z)

    def _quantile(self, probability: Numbers) -> Values:
        return special.ndtri(probability)

    def _standard_quantile(self, log_probability: Numbers) -> Values:
        return special.ndtri_exp(log_probability)


@attrs.frozen(eq=False)
class Cauchy(_Symmetric):
    """The Cauchy distribution, with density proportional to 1 / (scale^2 + (x - loc)^2)."""

    loc: Numbers = 0.0
    scale: Numbers = 1.0

    def _draw(self, noise: Noise, shape: Shape) -> Values:
        # Two normals cost less than one tangent, and their ratio has the same bits compiled or not.
        return noise.normal(shape[:-1]) / noise.normal(shape[:-1])

    def _log_density(self, z: Numbers) -> Values:
        return -_LOG_PI - log_one_plus_square(z)

    def _log_cdf(self, z: Numbers) -> Values:
        return log_of(np.arctan2(1.0, -z) / np.pi, np.arctan2(1.0, z) / np.pi)

    def _quantile(self, probability: Numbers) -> Values:
        tail = np.minimum(probability, 1.0 - probability)
        size = choose(tail < 0.25, 1.0 / np.tan(np.pi * tail), np.tan(np.pi * (0.5 - tail)))
        return choose(probability < 0.5, -size, size)


@attrs.frozen(eq=False)
class Laplace(_Symmetric):
    """The Laplace distribution, with density proportional to exp(-abs(x - loc) / scale)."""

    loc: Numbers = 0.0
    scale: Numbers = 1.0

    @property
    def mean(self) -> Values:
        return self.loc

    @property
    def variance(self) -> Values:
        return 2.0 * np.square(self._valid_scale())

    def _standard_quantile(self, log_probability: Numbers) -> Values:
        return log_probability + _LOG_TWO

    def _draw(self, noise: Noise, shape: Shape) -> Values:
        return self._quantile(noise.uniform(shape[:-1]))

    def _log_density(self, z: Numbers) -> Values:
        return -_LOG_TWO - np.abs(z)

    def _log_cdf(self, z: Numbers) -> Values:
        return choose(z < 0, z - _LOG_TWO, np.log1p(-0.5 * np.exp(-z)))

    def _quantile(self, probability: Numbers) -> Values:
        below = np.log(2.0 * np.minimum(probability, 1.0 - probability))
        return choose(probability < 0.5, below, -below)


def _whole_t_cdf(df: int, t: np.ndarray) -> np.ndarray:
    """The finite sums of Abramowitz and Stegun, 26.7.3 and 26.7.4."""
    tangent = t / np.sqrt(df)
    cosine2 = 1.0 / (1.0 + tangent * tangent)
    series = float(df > 1)
    for k in range(df - 2, 1, -2):
        series = 1.0 + (k - 1) / k * cosine2 * series
    if df % 2:
        return 0.5 + (np.arctan(tangent) + tangent * cosine2 * series) / np.pi
    return 0.5 + 0.5 * tangent * np.sqrt(cosine2) * series


class _Student(_Symmetric):
    """A standard variable that is Student's t, divided by `_narrowing`."""

    __slots__ = ()

    @property
    @abstractmethod
    def _df(self) -> Values:
        """The degrees of freedom, or NaN where the parameters are invalid."""

    @property
    def _narrowing(self) -> Values:
        return 1.0

    @property
    def mean(self) -> Values:
        return nan_unless(self._df > 1, self.loc)

    @property
    @quiet
    def variance(self) -> Values:
        df = nan_unless(self._df > 1, self._df)
        return np.square(self._valid_scale() / self._narrowing) * np.divide(df, np.maximum(df - 2.0, 0.0))

    def _draw(self, noise: Noise, shape: Shape) -> Values:
        half = 0.5 * self._df
        normal = noise.normal(shape[:-1])
        # With very few degrees of freedom the gamma variate can underflow; the draw stays finite.
        gamma = np.maximum(noise.gamma(with_rows(half, shape)), 1e-300)
        return normal * (np.sqrt(half) / self._narrowing) / np.sqrt(gamma)

    def _log_density(self, z: Numbers) -> Values:
        df = self._df
        narrowing = self._narrowing
        half = 0.5 * df
        constant = stirling_error(half + 0.5) - stirling_error(half) + half * np.log1p(1.0 / df) - 0.5
        spread = log_one_plus_square(z * (narrowing / np.sqrt(df)))
        return (constant - HALF_LOG_TWO_PI + np.log(narrowing)) - (half + 0.5) * spread

    @quiet
    def cdf(self, value: Numbers) -> Values:
        """The residuals call this for every particle, so the slow and accurate formula is used in the tail alone."""
        z = self._standardised(value)
        df = self._df
        if type(z) is not np.ndarray or not z.ndim or not isinstance(df, int | float) or not 0 < df < np.inf:
            return super().cdf(value)
        t = z * self._narrowing
        below = _whole_t_cdf(int(df), t) if df % 1 == 0 and df <= 30 else special.stdtr(df, t)
        far = ~((below > 1e-3) & (np.abs(t) < 1e100))
        if far.any():
            below[far] = np.exp(self._log_cdf(z[far]))
        return below

    def _log_cdf(self, z: Numbers) -> Values:
        df = self._df
        size = np.abs(z) * (self._narrowing / np.sqrt(df))
        square = np.minimum(size, 1e100) ** 2
        log_tails, _ = log_beta_tails(0.5 * df, 0.5, 1.0 / (1.0 + square), square / (1.0 + square))
        # Further out the square would overflow, and the tail is a power law.
        log_tail = log_tails - df * np.log(np.maximum(size * 1e-100, 1.0)) - _LOG_TWO
        return choose(z < 0, log_tail, np.log1p(-np.exp(log_tail)))

    def _quantile(self, probability: Numbers) -> Values:
        tail = np.minimum(probability, 1.0 - probability)
        size = choose(tail == 0, np.inf, np.abs(special.stdtrit(self._df, tail))) / self._narrowing
        return choose(probability < 0.5, -size, size)


@attrs.frozen(eq=False)
class StudentT(_Student):
    """Student's t with `df` degrees of freedom, times `scale`, plus `loc`. An infinite `df` is the normal."""

    _rules: ClassVar[Mapping[str, Rule]] = {"df": Rule(lambda df: df > 0, "positive"), **_Symmetric._rules}
    df: Numbers
    loc: Numbers = 0.0
    scale: Numbers = 1.0

    @property
    def _df(self) -> Values:
        return np.minimum(nan_unless(self.df > 0, self.df), 1e30)


@attrs.frozen(eq=False)
class PearsonVII(_Student):
    """Kitagawa's heavy-tailed family, with density proportional to (scale^2 + (x - loc)^2)^-shape.

    A `shape` of 1 is the Cauchy distribution, and it must exceed 1/2.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {
        "shape": Rule(lambda shape: (shape > 0.5) & (shape < np.inf), "finite and above 0.5"),
        **_Symmetric._rules,
    }
    shape: Numbers
    loc: Numbers = 0.0
    scale: Numbers = 1.0

    @property
    def _df(self) -> Values:
        return np.subtract(2.0 * nan_unless(self._rules["shape"].holds(self.shape), self.shape), 1.0)

    @property
    def _narrowing(self) -> Values:
        return np.sqrt(self._df)
