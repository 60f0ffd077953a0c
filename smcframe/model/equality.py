"""Models are compared by their parameters' contents, which attrs alone cannot do for arrays."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np


def _fields(value: Any) -> list[Any] | None:
    if attrs.has(type(value)):
        return [getattr(value, field.name) for field in attrs.fields(type(value)) if field.init]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.init]
    return None


def same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if any(isinstance(each, np.ndarray) or hasattr(each, "to_numpy") for each in (first, second)):
        a, b = np.asarray(first), np.asarray(second)
        return bool(np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f"))
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(same(first[key], second[key]) for key in first)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(same, first, second))
    if _fields(first) is not None:
        return same_model(first, second)
    return bool(first == second)


def same_model(self: Any, other: Any) -> bool:
    fields = _fields(self)
    return self is other or (type(self) is type(other) and fields is not None and same(fields, _fields(other)))


def model_hash(self: Any) -> int:
    fields = _fields(self)
    if fields is None:
        return object.__hash__(self)
    return hash((type(self), *(each for each in fields if isinstance(each, int | float | str))))
