"""What every distribution offers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.errors import UnsupportedError

Shape = tuple[int, ...]


class _Default:
    """A property that a subclass may replace by a field or an attribute of the same name, such as `mean`."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:  # otherwise a dataclass would take this for its field's default
            raise AttributeError(self._compute.__name__)
        return self._compute(instance)


if TYPE_CHECKING:
    default = property
else:
    default = _Default


class Distribution:
    """A distribution for each particle of a batch.

    A parameter is a constant, or an array with the particle axis last: `(m,)`, `(d, 1)` or `(d, m)`.
    Nothing is checked on construction. An invalid parameter gives NaN for its particle alone, and `problem`
    says why.

    A subclass defines what it can: `log_prob` for an observation, and `sample` for a state or a simulation.
    """

    __slots__ = ()

    #: Whether the values are whole numbers.
    discrete: Any = False

    def log_prob(self, value: Numbers) -> Values:
        """The log density or log probability: a term for each row, or one in all for a joint distribution."""
        raise self._lacks("density", "log_prob(self, value)")

    def sample(self, noise: Noise) -> Values:
        """One draw for each particle, as float64, made from the primitives of `noise`."""
        raise self._lacks("sampler", "sample(self, noise)")

    def cdf(self, value: Numbers) -> Values:
        """The probability of `value` or less."""
        if type(self).log_cdf is Distribution.log_cdf:
            raise self._lacks("distribution function", "cdf(self, value)")
        return np.exp(self.log_cdf(value))

    def log_cdf(self, value: Numbers) -> Values:
        """The log of the probability of `value` or less."""
        if type(self).cdf is Distribution.cdf:
            raise self._lacks("distribution function", "cdf(self, value)")
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(value))

    def log_sf(self, value: Numbers) -> Values:
        """The log of the probability of more than `value`."""
        with np.errstate(divide="ignore"):
            return np.log(-np.expm1(self.log_cdf(value)))

    def quantile(self, probability: Numbers) -> Values:
        """The least value whose `cdf` reaches `probability`."""
        raise self._lacks("quantile function", "quantile(self, probability)")

    @default
    def mean(self) -> Values:
        """The expected value of each row."""
        raise self._lacks("mean", "the property mean")

    @default
    def variance(self) -> Values:
        """The variance of each row."""
        raise self._lacks("variance", "the property variance")

    @default
    def centre(self) -> Values:
        """The value with no noise: the location, or else the mean (rounded, for whole numbers)."""
        try:
            mean = self.mean
        except UnsupportedError:
            raise self._lacks("noise-free value", "the property centre") from None
        return np.rint(mean) if self.discrete else mean

    @property
    def value_shape(self) -> Shape:
        """The shape of a value as far as the parameters tell: `()`, `(m,)`, `(d, 1)` or `(d, m)`."""
        shapes = [shape for shape in map(shape_of, self._attributes().values()) if len(shape) <= 2]
        try:
            return broadcast(shapes)
        except ValueError:  # some attribute is a table, not a parameter
            return ()

    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        """`log_prob` summed over rows: one number for each particle, or one for all.

        `observed` is a boolean `(d, 1)` mask of the rows that count. The others hold any finite filler.
        """
        terms = self.log_prob(value)
        if len(shape_of(terms)) < 2:
            return terms if observed is None else self._all_or_nothing(terms, observed)
        if observed is not None:
            terms = np.where(observed, terms, 0.0)
        return sum_rows(terms)

    def problem(self, particle: int) -> str | None:
        """Which parameter is invalid for this particle of the batch, and why; or None."""
        for name, parameter in self._attributes().items():
            if isinstance(parameter, Distribution):
                if found := parameter.problem(particle):
                    return f"in {name}, {found}"
            elif isinstance(parameter, float | np.ndarray):
                own = of_particle(parameter, particle)
                if own.dtype.kind == "f" and np.isnan(own).any():
                    return f"{name} is nan, and must be a number"
        return None

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        """`quantile`, given the logs of a probability and of its complement, for use far in either tail."""
        return self.quantile(np.exp(log_lower))

    def _all_or_nothing(self, term: Numbers, observed: np.ndarray) -> Values:
        """A joint density cannot drop some of its rows."""
        count = np.sum(np.where(observed, 1.0, 0.0), axis=0)[0]
        if isinstance(count, float) and 0 < count < observed.shape[0]:
            raise self._lacks("density for a partly missing value", "total_log_prob(self, value, observed)")
        return np.where(count == observed.shape[0], term, np.where(count == 0, 0.0, np.nan))

    def _attributes(self) -> Mapping[str, Any]:
        slots = [vars(kind).get("__slots__", ()) for kind in reversed(type(self).__mro__)]
        names = [name for each in slots for name in ([each] if isinstance(each, str) else each)]
        found = {name: getattr(self, name, None) for name in names if not name.startswith("__")}
        return found | getattr(self, "__dict__", {})

    def _lacks(self, what: str, method: str) -> UnsupportedError:
        return UnsupportedError(f"{type(self).__name__} has no {what}: define {method} in a subclass.")


def joint_log_prob(distribution: Distribution, value: Any, observed: Any = None) -> Values:
    """Calls `total_log_prob`. The built-in ones take None for "every row", to save work. A user's own gets a mask."""
    if observed is None and not type(distribution).total_log_prob.__module__.startswith("smcframe."):
        shape = shape_of(value)
        observed = np.ones((shape[0] if len(shape) == 2 else 1, 1), bool)
    return distribution.total_log_prob(value, observed)


def shape_of(parameter: object) -> Shape:
    """The shape of a number, an array, a tracer for one, or a distribution's value."""
    if isinstance(parameter, Distribution):
        return parameter.value_shape
    shape = getattr(parameter, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def broadcast(shapes: Iterable[Shape]) -> Shape:
    """`np.broadcast_shapes`, without its microseconds in the usual case."""
    result: Shape = ()
    for shape in shapes:
        if shape and shape != result:
            result = np.broadcast_shapes(result, shape) if result else shape
    return result


def sum_rows(terms: Numbers) -> Values:
    """The sum of `(d, m)` terms as `(m,)`, and of `(d, 1)` terms as a scalar."""
    total = np.sum(terms, axis=0)
    return total[0] if total.shape == (1,) else total


def of_particle(parameter: Numbers, particle: int) -> np.ndarray:
    """One particle's part of a concrete parameter."""
    array = np.asarray(parameter)
    if array.ndim == 0 or (array.shape[-1] != 1 and particle >= array.shape[-1]):
        return array
    return array[..., particle if array.shape[-1] > 1 else 0]
