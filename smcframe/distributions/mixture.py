"""A random choice among distributions."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from smcframe.distributions.base import Distribution, Shape, broadcast, joint_log_prob, of_particle, shape_of
from smcframe.distributions.categorical import index_at, pick, probabilities_problem, probability_rows
from smcframe.distributions.checked import Checked, as_column, choose, draw_rows, everywhere, quiet
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import bisect, least_count, log_sum_exp
from smcframe.errors import ModelError, UnsupportedError


def _as_tuple(components: Any) -> Any:
    return tuple(components) if np.iterable(components) else (components,)


@attrs.frozen(eq=False)
class Mixture(Checked):
    """One of `components`, chosen with probabilities `weights`: a list, or of shape `(k, 1)` or `(k, m)`.

    If the components are vectors, one choice serves all of a particle's rows. A component of weight 0 is
    ignored, even if it is invalid. Among counts, `Poisson(0)` is a certain zero.
    """

    weights: np.ndarray = attrs.field(converter=as_column)
    components: tuple[Distribution, ...] = attrs.field(converter=_as_tuple)

    @property
    def discrete(self) -> bool:
        return all(getattr(each, "discrete", False) for each in self.components)

    @property
    def value_shape(self) -> Shape:
        return broadcast([shape_of(self._weights()[0]), *map(shape_of, self.components)])

    @property
    def mean(self) -> Values:
        return self._average(lambda each: each.mean)

    @property
    def variance(self) -> Values:
        mean = self.mean
        return self._average(lambda each: each.variance + np.square(each.mean - mean))

    @property
    def centre(self) -> Values:
        """The weighted mean of the components' centres."""
        centre = self._average(lambda each: each.centre)
        return np.rint(centre) if self.discrete else centre

    @quiet
    def sample(self, noise: Noise) -> Values:
        index = index_at(self._weights(), noise.uniform())
        shape = self.value_shape
        return pick(index, [draw_rows(each, noise, shape) for each in self.components])

    def log_prob(self, value: Numbers) -> Values:
        if len(self.value_shape) > 1:
            return self.total_log_prob(value)
        return self._log_density(lambda each: each.log_prob(value))

    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        if len(self.value_shape) > 1:
            return self._log_density(lambda each: joint_log_prob(each, value, observed))
        return super().total_log_prob(value, observed)

    def log_cdf(self, value: Numbers) -> Values:
        return self._log_tail(lambda each: each.log_cdf(value))

    def log_sf(self, value: Numbers) -> Values:
        return self._log_tail(lambda each: each.log_sf(value))

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        return self._tail_quantile(np.log(probability), np.log(self._complement(probability)))

    def problem(self, particle: int) -> str | None:
        if found := probabilities_problem("weights", self.weights, particle):
            return found
        for index, weight in enumerate(of_particle(self.weights, particle)):
            if weight > 0 and (found := self.components[index].problem(particle)):
                return f"in components[{index}], {found}"
        return None

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        def reached(value: Numbers) -> Values:
            slack = 1e-12 if self.discrete else 0.0
            from_below = self.log_cdf(value) + slack >= log_lower
            return choose(log_lower < log_upper, from_below, self.log_sf(value) - slack <= log_upper)

        # It lies between the least and the greatest of the components' own.
        pairs = zip(self._weights(), self.components, strict=True)
        ends = [(weight == 0, each._tail_quantile(log_lower, log_upper) + 0.0 * weight) for weight, each in pairs]
        low = functools.reduce(np.minimum, [choose(unused, np.inf, end) for unused, end in ends])
        high = functools.reduce(np.maximum, [choose(unused, -np.inf, end) for unused, end in ends])
        inner = (
            least_count(lambda k: reached(low + k), high - low) + low if self.discrete else bisect(reached, low, high)
        )
        return choose(log_lower == -np.inf, low, choose(log_upper == -np.inf, high, inner + 0.0 * low))

    def _weights(self) -> list[Values]:
        weights = probability_rows(self.weights, "Mixture")
        if len(weights) != len(self.components) or not all(isinstance(each, Distribution) for each in self.components):
            kinds = ", ".join(type(each).__name__ for each in self.components)
            raise ModelError(
                f"Mixture has {len(weights)} weight(s) and the components [{kinds}]: "
                "give one distribution for each weight."
            )
        return weights

    @quiet
    def _average(self, term: Callable[[Distribution], Numbers]) -> Values:
        pairs = zip(self._weights(), self.components, strict=True)
        return sum(_unless_unused(weight, weight * term(each), 0.0) for weight, each in pairs)

    @quiet
    def _log_average(self, term: Callable[[Distribution], Numbers]) -> Values:
        pairs = zip(self._weights(), self.components, strict=True)
        return log_sum_exp([_unless_unused(weight, np.log(weight) + term(each), -np.inf) for weight, each in pairs])

    def _log_density(self, term: Callable[[Distribution], Numbers]) -> Values:
        if not self.discrete and any(getattr(each, "discrete", False) for each in self.components):
            raise UnsupportedError(
                "A Mixture of counts and continuous values has no density: use components of one kind, or "
                "Censored for a continuous value with a mass at a limit."
            )
        return self._log_average(term)

    def _log_tail(self, term: Callable[[Distribution], Numbers]) -> Values:
        if len(self.value_shape) > 1:
            raise self._lacks("distribution function for vectors", "cdf(self, value)")
        # The weights' own sum, a rounding away from 1, is divided out: a certainty is then exactly 1.
        return np.minimum(self._log_average(term) - self._log_average(lambda _: 0.0), 0.0)


def _unless_unused(weight: Numbers, term: Numbers, nothing: float) -> Values:
    return term if everywhere(weight > 0) else choose(weight == 0, nothing, term)
