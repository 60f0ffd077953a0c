"""Fields that refuse a bad value by their own name."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import attrs

from smcframe.errors import OptionError


def option(kind: type, holds: Callable[[Any], bool], wording: str, default: Any = attrs.NOTHING) -> Any:
    """A field for a number for which a condition holds."""

    def convert(value: Any, field: attrs.Attribute[Any]) -> Any:
        if isinstance(value, bool) or not (isinstance(value, numbers.Real) and holds(value)):
            raise OptionError(f"{field.name} is {value!r}: give {wording}.")
        return kind(value)

    return attrs.field(default=default, converter=attrs.Converter(convert, takes_field=True))


def positive(default: float) -> Any:
    return option(float, lambda value: 0 < value < math.inf, "a positive number", default)


def not_negative(default: float) -> Any:
    return option(float, lambda value: 0 <= value < math.inf, "a number, 0 or more", default)


def people(least: int, default: Any = attrs.NOTHING) -> Any:
    return option(int, lambda value: value >= least and value % 1 == 0, f"a whole number, {least} or more", default)


def share(default: float) -> Any:
    return option(float, lambda value: 0 <= value <= 1, "a share from 0 to 1", default)


def finite(default: float) -> Any:
    return option(float, math.isfinite, "a number", default)


def vector(holds: Callable[[tuple[float, ...]], bool], wording: str, default: tuple[float, ...]) -> Any:
    """A field for a tuple of finite numbers for which a condition holds."""

    def convert(value: Any, field: attrs.Attribute[Any]) -> tuple[float, ...]:
        items = tuple(value) if isinstance(value, Iterable) else (None,)
        if not (all(isinstance(each, numbers.Real) and math.isfinite(each) for each in items) and holds(items)):
            raise OptionError(f"{field.name} is {value!r}: give {wording}.")
        return tuple(map(float, items))

    return attrs.field(default=default, converter=attrs.Converter(convert, takes_field=True))


def shares(*default: float) -> Any:
    """They are divided by their sum, so they need not add up to 1 exactly."""
    wording = f"{len(default)} shares of the population, 0 or more"
    return vector(lambda items: len(items) == len(default) and min(items) >= 0 < max(items), wording, default)
