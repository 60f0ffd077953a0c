"""The floats of a model that vary from filter to filter, as one vector.

They are read from the finished model, after its converters, its validators and its derived fields have run. So it does
not matter whether a model was made by `bind` or by a function of the user's.
"""

from __future__ import annotations

import functools
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.model.base import Model

Place = tuple[Any, ...]
"""The attributes, keys and indices that lead from a model to one of its floats."""
_DECLARED = ("max_substep", "accumulators", "accumulate_over_missing", "moments")


@attrs.frozen(eq=False)
class FreeParameters:
    """The models that equal `template` in all but the floats at some places."""

    template: Model
    values: dict[Place, float]
    """The template's own floats at those places, in the order of the vector."""

    @classmethod
    def among(cls, template: Model, others: Iterable[Model]) -> FreeParameters:
        """Frees each float in which one of `others` differs from the template, if it differs in floats alone."""
        values: dict[Place, float] = {}
        for other in others:
            if _declares_alike(template, other):
                values |= _differences(other, template) or {}
        return cls(template, values)

    def vector(self, model: Model) -> list[float] | None:
        """The model's free floats, or None if it differs from the template in any other way."""
        found = _differences(self.template, model)
        if found is None or not found.keys() <= self.values.keys() or not _declares_alike(self.template, model):
            return None
        return list((self.values | found).values())

    def holding(self, number: Callable[[int, float], Any], lift: Callable[[np.ndarray], Any]) -> Model:
        """The template with `number(position, value)` at each place. `lift` makes an array that can hold those."""
        numbers = {place: number(at, value) for at, (place, value) in enumerate(self.values.items())}
        return _replaced(self.template, numbers, lift) if numbers else self.template


def _declares_alike(template: Model, model: Model) -> bool:
    """The engine reads these itself, so they cannot vary even if they follow from a free float."""
    return all(getattr(template, name, None) == getattr(model, name, None) for name in _DECLARED)


def _differences(template: Any, other: Any) -> dict[Place, float] | None:
    found: dict[Place, float] = {}
    return found if _compare(template, other, (), found) else None


def _compare(template: Any, other: Any, place: Place, found: dict[Place, float]) -> bool:
    """Enters the floats of `other` that differ. Gives whether all else is the same."""
    if isinstance(template, float) and isinstance(other, float):
        if template != other:
            found[place] = other
        return True
    if type(template) is not type(other):
        return False
    if type(template) is np.ndarray:
        if template.dtype != np.float64 or (template.shape, template.dtype) != (other.shape, other.dtype):
            return np.array_equal(template, other)
        for index in np.argwhere(template.view(np.int64) != other.view(np.int64)).tolist():
            found[*place, tuple(index)] = other.item(*index)
        return True
    ours, theirs = _members(template), _members(other)
    if ours is None or theirs is None:
        return isinstance(template, int | str | frozenset | np.generic) and bool(template == other)
    if ours.keys() != theirs.keys():
        return False
    return all(each is theirs[key] or _compare(each, theirs[key], (*place, key), found) for key, each in ours.items())


def _members(value: Any) -> Mapping[Any, Any] | None:
    kind: type = type(value)
    if kind is dict:
        return value
    if kind is list or isinstance(value, tuple):
        return dict(enumerate(value))
    if (layout := _layout(kind)) is None:
        return None
    fields, cached, has_dict = layout
    members = {name: getattr(value, name, None) for name in fields}
    if has_dict:
        members |= {name: each for name, each in vars(value).items() if name not in cached}
    return members


@functools.lru_cache(maxsize=256)
def _layout(kind: type) -> tuple[list[str], set[str], bool] | None:
    """For a class that can be looked into: its fields and slots, its cached properties, and whether it has a dict."""
    if not (attrs.has(kind) or issubclass(kind, Model)):
        return None
    members = {name: each for base in kind.__mro__ for name, each in vars(base).items()}
    cached = {name for name, each in members.items() if isinstance(each, functools.cached_property)}
    fields = [field.name for field in attrs.fields(kind)] if attrs.has(kind) else []
    for base in kind.__mro__:
        if "__attrs_attrs__" not in vars(base):  # the other slots of an attrs class hold its caches
            fields += [name for name, each in vars(base).items() if isinstance(each, types.MemberDescriptorType)]
    return fields, cached, "__dict__" in members


def _replaced(value: Any, numbers: Mapping[Place, Any], lift: Callable[[np.ndarray], Any]) -> Any:
    """A copy with other numbers at these places. No constructor runs, so none sees them."""
    if () in numbers:
        return numbers[()]
    if type(value) is np.ndarray:
        array = lift(value)
        for (index,), number in numbers.items():
            array[index] = number
        return array
    below: dict[Any, dict[Place, Any]] = {}
    for place, number in numbers.items():
        below.setdefault(place[0], {})[place[1:]] = number
    members = dict(_members(value) or {})
    members |= {key: _replaced(members[key], inner, lift) for key, inner in below.items()}
    if type(value) is dict:
        return members
    if isinstance(value, list | tuple):
        return getattr(type(value), "_make", type(value))(members.values())
    copy = object.__new__(type(value))
    for name, member in members.items():
        object.__setattr__(copy, name, member)
    return copy
