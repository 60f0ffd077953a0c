"""Checks of options, as functions and as attrs validators."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any

from smcframe.errors import OptionError


def is_number(value: Any) -> bool:
    """Whether it is a real number, and not True or False."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole(name: str, value: Any, least: int = 1) -> int:
    """`value` as an integer. A float such as 1e5 will do."""
    if not (is_number(value) and least <= value < float("inf") and value == int(value)):
        raise OptionError(f"{name} is {value!r}: give a whole number, {least} or more.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    """`value` as a float from 0 to 1."""
    if not (is_number(value) and 0 <= float(value) <= 1):
        raise OptionError(f"{name} is {value!r}: give a number from 0 to 1.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """`value` as a boolean. Text such as "no" is refused, since it would count as true."""
    if not isinstance(value, bool) and type(value).__name__ != "bool":
        raise OptionError(f"{name} is {value!r}: give True or False.")
    return bool(value)


def as_whole(name: str, least: int = 1) -> Callable[[Any], int]:
    """A converter for an attrs field."""
    return lambda value: whole(name, value, least)
