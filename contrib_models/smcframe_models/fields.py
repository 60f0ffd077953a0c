"""Fields that take what a TOML file or a command line can say, and refuse the rest by name."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import attrs

from smcframe.errors import OptionError, suggest

Check = Callable[[Any, str], Any]
"""Takes a value and its place, such as `Trend.tau2`, and gives the value to keep."""


def checked(check: Check, default: Any) -> Any:
    """A field whose values go through `check`."""

    def convert(value: Any, owner: Any, field: attrs.Attribute) -> Any:
        return check(value, f"{type(owner).__name__}.{field.name}")

    return attrs.field(default=default, converter=attrs.Converter(convert, takes_self=True, takes_field=True))


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(holds: Callable[[float], bool], wording: str) -> Check:
    """A finite float, for which a condition holds."""

    def check(value: Any, place: str) -> float:
        if not (_is_number(value) and math.isfinite(value) and holds(value)):
            raise OptionError(f"{place} is {value!r}: give {wording}.")
        return float(value)

    return check


REAL = number(lambda value: True, "a finite number")
POSITIVE = number(lambda value: value > 0, "a positive number")
NOT_NEGATIVE = number(lambda value: value >= 0, "a number, 0 or more")
PROBABILITY = number(lambda value: 0 <= value <= 1, "a number from 0 to 1")


def whole(least: int, most: float = math.inf) -> Check:
    """An integer in a range."""

    def check(value: Any, place: str) -> int:
        if not (_is_number(value) and least <= value <= most and value % 1 == 0):
            span = f"{least} or more" if most == math.inf else f"from {least} to {most}"
            raise OptionError(f"{place} is {value!r}: give a whole number, {span}.")
        return int(value)

    return check


def one_of(*choices: Any) -> Check:
    """One of a few words."""

    def check(value: Any, place: str) -> Any:
        if not isinstance(value, Hashable) or value not in choices:
            raise OptionError(f"{place} is {value!r}. {suggest(value, choices)}")
        return value

    return check


def reals(least: int) -> Check:
    """A tuple of floats, so that each has a path and can vary by particle."""

    def check(values: Any, place: str) -> tuple[float, ...]:
        items = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
        if len(items) < least:
            raise OptionError(f"{place} is {values!r}: give a list of {least} or more numbers.")
        return tuple(REAL(item, f"{place}[{index}]") for index, item in enumerate(items))

    return check


def from_table(kind: type, table: Mapping[str, Any], place: str) -> Any:
    """An attrs class, made from a mapping of its options."""
    names = [field.name for field in attrs.fields(kind) if field.init]
    for name in table:
        if name not in names:
            raise OptionError(f"{place} has no option {name!r}. {suggest(name, names)}")
    return kind(**table)


def all_ours(*methods: object) -> bool:
    """Whether these are all the library's own, and none is a subclass's."""
    return all(each.__module__.startswith("smcframe_models.") for each in methods)
