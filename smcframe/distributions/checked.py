"""What the built-in distributions share: one rule for each parameter gives both the NaN and its reason."""

from __future__ import annotations

import functools
import numbers
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar, cast

import numpy as np

from smcframe.distributions.base import Distribution, Shape, broadcast, of_particle, shape_of
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.errors import ModelError, OptionError, SmcError

_Method = TypeVar("_Method", bound=Callable[..., Any])
_SAFE_FACTOR = 2**31
Condition: TypeAlias = bool | np.bool_ | np.ndarray
"""True or false, for all particles or for each."""


def quiet(method: _Method) -> _Method:
    """Silences NumPy's warnings of NaN and infinity, and names a parameter or an argument of the wrong type."""
    silenced = np.errstate(all="ignore")(method)

    @functools.wraps(method)
    def wrapper(self: Checked, *arguments: Any, **named: Any) -> Any:
        try:
            return silenced(self, *map(overflow_safe, arguments), **named)
        except (TypeError, ValueError, AttributeError) as error:
            for name in self._rules:
                if fault := wrong_type(getattr(self, name)):
                    raise ModelError(f"{type(self).__name__}'s {name} is {fault}.") from error
            fault = _wrong_argument(method, arguments[0]) if arguments else None
            if fault and not isinstance(error, SmcError):
                raise OptionError(f"{type(self).__name__} was given {arguments[0]!r}: {fault}.") from error
            raise

    return cast(_Method, wrapper)


def overflow_safe(value: Any) -> Any:
    """Whole numbers as floats, if they are so large or of so narrow a type that a sum or a product could wrap."""
    kind = type(value)
    if kind is int:
        return value if abs(value) < _SAFE_FACTOR else float(value)
    if not issubclass(kind, np.ndarray | np.integer) or value.dtype.kind not in "iu" or not value.size:
        return value
    is_safe = value.dtype == np.int64 and value.min() > -_SAFE_FACTOR and value.max() < _SAFE_FACTOR
    return value if is_safe else value.astype(np.float64)


def _wrong_argument(method: Callable[..., Numbers], given: object) -> str | None:
    if method.__name__ == "sample":
        return None if hasattr(given, "uniform") else "inside a model, draw with step.draw(distribution)"
    return "give a number or a NumPy array" if wrong_type(given) else None


def wrong_type(parameter: object) -> str | None:
    if isinstance(parameter, list | tuple):
        return "a sequence: build a vector with smc.stack"
    if isinstance(parameter, Distribution):
        return "a distribution: draw from it first, with step.draw"
    if isinstance(parameter, numbers.Real) or hasattr(parameter, "__array_ufunc__"):
        return None
    return f"{parameter!r}: give a number or an array"


class Rule(NamedTuple):
    holds: Callable[[Any], Values]
    wording: str


FINITE = Rule(lambda x: abs(x) < np.inf, "finite")
POSITIVE = Rule(lambda x: (x > 0) & (x < np.inf), "positive and finite")
NOT_NEGATIVE = Rule(lambda x: (x >= 0) & (x < np.inf), "finite and not negative")
# A particle whose rate or scale has overflowed is merely impossible, so infinity is let through.
MAGNITUDE = Rule(lambda x: x >= 0, "0 or more")
PROBABILITY = Rule(lambda x: (x >= 0) & (x <= 1), "between 0 and 1")
COUNT = Rule(lambda x: (x >= 0) & (x < np.inf) & (np.floor(x) == x), "a whole number, 0 or more")


class Checked(Distribution):
    """A distribution whose parameters have rules, and which is compared by their contents."""

    __slots__ = ()
    _rules: ClassVar[Mapping[str, Rule]] = {}

    def __attrs_post_init__(self) -> None:
        for name in self._rules:
            given = getattr(self, name)
            if type(given) is not float:
                object.__setattr__(self, name, overflow_safe(given))

    @property
    def value_shape(self) -> Shape:
        return broadcast([getattr(getattr(self, name), "shape", ()) for name in self._rules])

    @quiet
    def problem(self, particle: int) -> str | None:
        for name, rule in self._rules.items():
            if found := violation(name, of_particle(getattr(self, name), particle), rule):
                return found
        return None

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return _same(list(self._attributes().values()), list(other._attributes().values()))

    def __hash__(self) -> int:
        return hash(type(self))

    def _complement(self, probability: Numbers) -> Values:
        """1 - p. For counts it errs upwards, or the quantile of a rounded cdf(k) could be k + 1."""
        rest = 1.0 - probability
        return choose(rest > 0, np.minimum(rest + 2.0**-52, 1.0), rest) if self.discrete else rest

    def _checked(self, result: Numbers) -> Values:
        """`result`, with NaN for the particles that break a rule."""
        for name, rule in self._rules.items():
            result = nan_unless(rule.holds(getattr(self, name)), result)
        return result


class Tailed(Checked):
    """A distribution that gives both of its tails at once, and can be inverted from either."""

    __slots__ = ()

    @abstractmethod
    def _log_tails(self, value: Numbers) -> tuple[Values, Values]:
        """log P(X <= value) and log P(X > value)."""

    @abstractmethod
    def _invert(self, lower: Numbers, upper: Numbers) -> Values:
        """The least value with probability `lower` up to it, and so `upper` beyond it."""

    @quiet
    def log_cdf(self, value: Numbers) -> Values:
        return self._checked(self._log_tails(value)[0])

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        return self._checked(self._log_tails(value)[1])

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        value = self._invert(probability, self._complement(probability))
        return self._checked(nan_unless(PROBABILITY.holds(probability), value))

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        lower, upper = np.exp(log_lower), np.exp(log_upper)
        # A tail that underflows must not pass for the end of the support.
        kept = ((lower > 0) | (log_lower == -np.inf)) & ((upper > 0) | (log_upper == -np.inf))
        return self._checked(nan_unless(kept, self._invert(lower, upper)))


def choose(condition: Condition, a: Numbers, b: Numbers) -> Values:
    """`np.where`, which gives a scalar for scalars."""
    if isinstance(condition, bool | np.bool_) and isinstance(a, float) and isinstance(b, float):
        return np.float64(a if condition else b)
    return np.where(condition, a, b)


def everywhere(condition: Condition) -> bool:
    """Whether a condition is concrete and true throughout, so that a fast path may be taken."""
    if isinstance(condition, np.ndarray):
        return bool(condition.all())
    return condition is True or condition is np.True_


def nan_unless(condition: Condition, result: Numbers) -> Values:
    """`result` where the condition holds. It is not broadcast to the condition's shape if that is all."""
    return result if everywhere(condition) else choose(condition, result, np.nan)


def impossible_where(outside: Condition, log_prob: Numbers) -> Values:
    """`log_prob`, but -inf where the value is `outside` the support."""
    return choose(outside, -np.inf, log_prob)


def with_rows(parameter: Numbers, shape: Shape) -> Values:
    """A sampler's parameter with a row for each row of `shape`, so that each gets a draw of its own."""
    rows = shape[:-1]
    return parameter if shape_of(parameter)[:-1] == rows else parameter + np.zeros((*rows, 1))


def draw_rows(distribution: Distribution, noise: Noise, shape: Shape) -> Values:
    """A draw with the rows of `shape`. A scalar distribution is drawn afresh for each."""
    if len(shape) < 2 or len(distribution.value_shape) >= len(shape):
        return distribution.sample(noise)
    return np.stack([draw_rows(distribution, noise, shape[1:]) for _ in range(shape[0])])


def stack_rows(rows: Sequence[Numbers]) -> Values:
    """Constants and per-particle values as one array: `(d, m)`, or `(d, 1)` if all are constants."""
    shape = broadcast([(1,), *map(shape_of, rows)])
    return overflow_safe(np.stack([row if shape_of(row) == shape else row + np.zeros(shape) for row in rows]))


def as_column(vector: Any) -> Any:
    """A parameter that can only be a vector, with a particle axis."""
    if isinstance(vector, list | tuple):
        if fault := next(filter(None, map(wrong_type, vector)), None):
            raise ModelError(f"An entry of a distribution's vector is {fault}.")
        return stack_rows(vector) if vector else np.empty((0, 1))
    if hasattr(vector, "to_numpy"):
        vector = vector.to_numpy()
    vector = overflow_safe(vector)
    return vector[:, None] if len(shape_of(vector)) == 1 else vector


def rows_of(vector: np.ndarray) -> list[Values]:
    """The rows of a `(d, m)` array, or those of a `(d, 1)` array as scalars."""
    count, width = vector.shape
    return [vector[row, 0] if width == 1 else vector[row] for row in range(count)]


def violation(name: str, values: np.ndarray, rule: Rule) -> str | None:
    """The first of one particle's values that breaks the rule, in words."""
    for index in np.ndindex(values.shape):
        if not rule.holds(values[index]):
            place = str(list(index)) if index else ""
            return f"{name}{place} is {values[index].item()!r}, and must be {rule.wording}"
    return None


def _same(a: Any, b: Any) -> bool:
    if a is b:
        return True
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)
    equal = a == b
    return equal is True or equal is np.True_
