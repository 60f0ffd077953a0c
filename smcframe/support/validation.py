"""Checks of options, as functions and as attrs validators."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Hashable, Iterable
from typing import Any

from smcframe.errors import OptionError

_MOST_RUNS = 100_000_000


def is_number(value: object) -> bool:
    """Whether it is a real number, and not True or False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(name: str, value: Any, least: int = 1) -> int:
    """`value` as an integer. A float such as 1e5 will do."""
    if not (is_number(value) and least <= value < float("inf") and value == int(value)):
        raise OptionError(f"{name} is {value!r}: give a whole number, {least} or more.")
    return int(value)


def how_many(name: str, value: Any, least: int = 1) -> int:
    """A number of runs, or of other things that are each kept in memory."""
    if (count := whole(name, value, least)) > _MOST_RUNS:
        raise OptionError(f"{name} is {count:,}: give at most {_MOST_RUNS:,}.")
    return count


def among(value: object, choices: Iterable[object]) -> bool:
    """`value in choices`, for a value that may be an array or a list."""
    return isinstance(value, Hashable) and value in tuple(choices)


def takes(function: Any, count: int) -> bool:
    """Whether it can be called with so many arguments, as far as its signature tells."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in function may have no signature
        pass
    return True


def fraction(name: str, value: Any) -> float:
    """`value` as a float from 0 to 1."""
    if not (is_number(value) and 0 <= float(value) <= 1):
        raise OptionError(f"{name} is {value!r}: give a number from 0 to 1.")
    return float(value)


def flag(name: str, value: object) -> bool:
    """`value` as a boolean. Text such as "no" is refused, since it would count as true."""
    if not isinstance(value, bool) and type(value).__name__ != "bool":
        raise OptionError(f"{name} is {value!r}: give True or False.")
    return bool(value)


def as_whole(name: str, least: int = 1) -> Callable[[Any], int]:
    """A converter for an attrs field."""
    return lambda value: whole(name, value, least)


def share_between(name: str) -> Callable[[Any], float]:
    """A converter for a number above 0 and below 1."""

    def convert(given: Any) -> float:
        if not 0 < fraction(name, given) < 1:
            raise OptionError(f"{name} is {given!r}: give a number above 0 and below 1.")
        return float(given)

    return convert
