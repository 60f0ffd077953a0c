"""Bounded parameters as functions of free ones, which searches and chains can move at will."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import OptionError
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import is_number

_FARTHEST = 200.0
"""Of a log or a logit: its exponential and the square of that are still floats."""


@attrs.frozen
class Transform:
    """The logit between two bounds, the log of the distance from one, or the value itself; in some unit."""

    low: float
    high: float
    unit: float = 1.0

    @classmethod
    def between(cls, name: str, bounds: Any) -> Transform:
        pair = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
        ends = [far if end is None else end for end, far in zip(pair, (-math.inf, math.inf), strict=False)]
        if bounds is None:
            return cls(-math.inf, math.inf)
        if len(pair) != 2 or not all(map(is_number, ends)) or not ends[0] < ends[1]:
            raise OptionError(f"The bounds of {name!r} are {bounds!r}: give (low, high), with None for no bound.")
        return cls(float(ends[0]), float(ends[1]))

    @property
    def middle(self) -> float:
        return float(self.constrain(0.0))

    def holds(self, value: Any) -> bool:
        return is_number(value) and self.low < value < self.high

    def near(self, value: float, reach: float = math.inf) -> Transform:
        """With a unit that moves `value` by at most its own size or 1, and by at most `reach`."""
        plain = attrs.evolve(self, unit=1.0)
        unit = min(max(abs(value), 1.0), reach) / math.exp(plain.log_slope(plain.unconstrain(value)))
        return attrs.evolve(self, unit=unit if self._bounds == 0 else min(unit, 1.0))

    def unconstrain(self, value: Any) -> Any:
        below = np.log(value - self.low) if self.low > -math.inf else 0.0
        above = np.log(self.high - value) if self.high < math.inf else 0.0
        return (below - above if self._bounds else value) / self.unit

    def constrain(self, free: Any) -> Any:
        """Strictly within the bounds, whatever the rounding. It takes numbers, arrays and stand-ins."""
        if not self._bounds:
            return free * self.unit
        z = np.minimum(np.maximum(free * self.unit, -_FARTHEST), _FARTHEST)
        if self._bounds == 2:
            value = self.low + (self.high - self.low) / (1 + np.exp(-z))
        else:
            value = self.low + np.exp(z) if self.low > -math.inf else self.high - np.exp(-z)
        return np.minimum(np.maximum(value, math.nextafter(self.low, math.inf)), math.nextafter(self.high, -math.inf))

    def log_slope(self, free: float) -> float:
        """The log of the derivative of `constrain`."""
        z, own = free * self.unit, 0.0
        if self._bounds and abs(z) > _FARTHEST:
            return -math.inf
        if self._bounds == 2:
            own = math.log(self.high - self.low) - abs(z) - 2 * math.log1p(math.exp(-abs(z)))
        elif self._bounds:
            own = z if self.low > -math.inf else -z
        return own + math.log(self.unit)

    @property
    def bounded(self) -> bool:
        return self._bounds > 0

    @property
    def _bounds(self) -> int:
        return (self.low > -math.inf) + (self.high < math.inf)


@loads_old_pickles(scales="by_name")
@attrs.frozen
class Transforms:
    by_name: dict[str, Transform] = attrs.field(hash=False)

    @classmethod
    def within(cls, bounds: Any) -> Transforms:
        if not (isinstance(bounds, Mapping) and bounds):
            raise OptionError(f"The bounds are {bounds!r}: give them by name, such as {{'sigma': (0, None)}}.")
        return cls({name: Transform.between(name, each) for name, each in bounds.items()})

    def start(self, given: Mapping[str, Any], *otherwise: Mapping[str, Any]) -> dict[str, float]:
        """The values that are given; else the first of the others that are inside the bounds; else some that are."""
        for name, value in given.items():
            if not (scale := self.by_name[name]).holds(value):
                raise OptionError(
                    f"The start has {name}={value!r}: give a number strictly between {scale.low} and {scale.high}."
                )
        choices = (given, *otherwise)
        return {
            name: next((float(each[name]) for each in choices if scale.holds(each.get(name))), scale.middle)
            for name, scale in self.by_name.items()
        }

    def near(self, values: Mapping[str, float]) -> Transforms:
        return Transforms({name: scale.near(values[name]) for name, scale in self.by_name.items()})

    def unconstrain(self, values: Mapping[str, float]) -> np.ndarray:
        return np.array([scale.unconstrain(values[name]) for name, scale in self.by_name.items()])

    def constrain(self, point: np.ndarray) -> dict[str, float]:
        return {name: float(scale.constrain(z)) for (name, scale), z in zip(self.by_name.items(), point, strict=True)}

    def aside(self, values: Mapping[str, float]) -> np.ndarray:
        """A point near these values that shares none of them."""
        return self.unconstrain(values) + np.linspace(0.1, 0.2, len(self))

    @property
    def bounded(self) -> np.ndarray:
        """For each coordinate, whether it is a log or a logit."""
        return np.array([scale.bounded for scale in self.by_name.values()])

    def settings(self) -> dict[str, Any]:
        return {"names": list(self.by_name), "bounds": {name: [s.low, s.high] for name, s in self.by_name.items()}}

    def __len__(self) -> int:
        return len(self.by_name)
