"""Parameters by dotted path: `trend.tau2`, `ar.coefficients[2]`."""

from __future__ import annotations

import functools
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import attrs
import numpy as np

from smcframe.errors import OptionError, SmcError, UnknownNameError, suggest
from smcframe.support.validation import is_number

T = TypeVar("T")
_Key = str | int
_Path = tuple[_Key, ...]


def _children(value: Any) -> dict[Any, Any] | None:
    """What a path can name inside `value`, or `None` for a leaf."""
    if attrs.has(type(value)):
        return {field.alias: getattr(value, field.name) for field in attrs.fields(type(value)) if field.init}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple | list):
        return dict(enumerate(value))
    return None


def _join(path: str, key: _Key) -> str:
    return f"{path}[{key}]" if isinstance(key, int) else f"{path}.{key}" if path else str(key)


def leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every setting inside `value` with its path, nested ones included. An array is one leaf."""
    children = _children(value)
    if children is None or (path and not children):
        yield path, value
        return
    for key, child in children.items():
        yield from leaves(child, _join(path, key))


def parameters(model: Any) -> dict[str, Any]:
    """The numeric parameters of a model, by path."""
    return {path: value for path, value in leaves(model) if is_number(value)}


def _locate(root: Any, path: str) -> tuple[_Path, Any]:
    """The keys that lead to `path`, and the value there.

    A wrapper may name, in `_transparent`, fields whose own names can be left out of a path.
    """
    if not isinstance(path, str) or (keys := _keys(path)) is None:
        raise OptionError(f"{path!r} is not a parameter's path, such as 'trend.tau2' or 'coefficients[2]'.")
    found = _follow(root, keys)
    if found is None:
        known = [each for each, _ in leaves(root) if each]
        hint = suggest(path, known) if attrs.has(type(root)) else "Parameters are fields: use @attrs.frozen on it."
        raise UnknownNameError(f"{type(root).__name__} has no parameter {path!r}. {hint}")
    return found


@functools.lru_cache(maxsize=4096)
def _keys(path: str) -> list[_Key] | None:
    if not re.fullmatch(r"[^.\[\]]+(\.[^.\[\]]+|\[\d+\])*", path):
        return None
    return [int(index) if index else name for name, index in re.findall(r"([^.\[\]]+)|\[(\d+)\]", path)]


def _follow(value: Any, keys: list[_Key]) -> tuple[_Path, Any] | None:
    if not keys:
        return (), value
    is_table = isinstance(value, np.ndarray) and value.ndim > 0
    children = dict(enumerate(value)) if is_table else _children(value) or {}
    # A mapping's key may itself be a path.
    joined = [(functools.reduce(_join, keys[:n], ""), keys[n:]) for n in range(2, len(keys) + 1)]
    routes = [(keys[0], keys[1:]), *joined, *((field, keys) for field in getattr(value, "_transparent", ()))]
    for key, rest in routes:
        if key in children and (found := _follow(children[key], rest)):
            return (key, *found[0]), found[1]
    return None


def lookup(model: Any, path: str) -> Any:
    """The value at `path`."""
    return _locate(model, path)[1]


def bind(model: T, values: Mapping[str, Any]) -> T:
    """A copy of `model` with new values at some paths.

    A number may be replaced by a per-particle array. Derived fields are computed again. Converters and
    validators see concrete values only.
    """
    if not hasattr(values, "items"):
        raise OptionError(f"bind was given {values!r}: give values by path, such as {{'tau2': 0.1}}.")
    changes = {}
    for path, value in values.items():
        keys, old = _locate(model, path)
        varies = hasattr(value, "__array_ufunc__") and not isinstance(value, np.generic)
        replaces_table = isinstance(value, np.ndarray) and not (old is None or isinstance(old, numbers.Real))
        changes[keys] = _Change(value, varies and not replaces_table)
    try:
        with np.errstate(all="ignore"):  # a derived field is computed before the validators run
            return _rebuild(model, changes) if changes else model
    except SmcError:
        raise
    except (ValueError, TypeError) as error:
        if any(change.varies for change in changes.values()):
            raise
        given = ", ".join(f"{path}={value!r}" for path, value in values.items())
        raise OptionError(f"{type(model).__name__} refuses {given}: {error}") from error


@attrs.frozen
class _Change:
    value: Any
    varies: bool


def _rebuild(value: Any, changes: dict[_Path, _Change]) -> Any:
    if () in changes:
        inner = {keys: change for keys, change in changes.items() if keys}
        return _rebuild(changes[()].value, inner) if inner else changes[()].value
    children = _children(value) or dict(enumerate(value))
    varying = {keys[0] for keys, change in changes.items() if change.varies}
    changed = dict.fromkeys(keys[0] for keys in changes)
    for key in changed:
        below = {keys[1:]: change for keys, change in changes.items() if keys[0] == key}
        children[key] = _rebuild(children[key], below)
    if attrs.has(type(value)):
        return _construct(value, children, set(changed), varying)
    if isinstance(value, Mapping):
        return children
    items = list(children.values())
    if isinstance(value, np.ndarray):
        if varying:
            raise OptionError("An entry of an array cannot vary by particle: make the field a tuple of floats.")
        return np.array(items)
    return type(value)._make(items) if hasattr(value, "_make") else type(value)(items)


def _construct(old: Any, arguments: dict[str, Any], changed: set[_Key], varying: set[_Key]) -> Any:
    """Does what the class's own `__init__` does, but keeps per-particle values from its checks."""
    cls = type(old)
    fields = attrs.fields(cls)
    for field in fields:
        if field.init and field.alias not in changed and _follows_others(old, field):
            del arguments[field.alias]
    if not varying and not any(_holds_particles(field, arguments) for field in fields):
        return cls(**arguments)
    new = object.__new__(cls)
    for field in fields:
        if field.init and field.alias in arguments:
            object.__setattr__(new, field.name, arguments[field.alias])
        elif isinstance(field.default, attrs.Factory):  # type: ignore[arg-type]
            make = field.default.factory
            object.__setattr__(new, field.name, make(new) if field.default.takes_self else make())
        elif field.default is not attrs.NOTHING:
            object.__setattr__(new, field.name, field.default)
    if hasattr(new, "__attrs_post_init__"):
        new.__attrs_post_init__()
    return new


def _holds_particles(field: attrs.Attribute, arguments: dict[str, Any]) -> bool:
    """Whether an earlier binding left a per-particle value in a float field, as nested wrappers do."""
    value = arguments.get(field.alias or field.name)
    declared_float = field.type in (float, "float", float | None, "float | None")
    return declared_float and hasattr(value, "__array_ufunc__") and not isinstance(value, np.generic)


def _follows_others(old: Any, field: attrs.Attribute) -> bool:
    """Whether a field was left to a default that is computed from the other fields."""
    default: Any = field.default
    if not (isinstance(default, attrs.Factory) and default.takes_self):  # type: ignore[arg-type]
        return False
    current = getattr(old, field.name)
    computed = default.factory(old)
    if not isinstance(current, numbers.Real | np.ndarray | tuple):
        return False
    return bool(np.array_equal(current, computed))  # type: ignore[arg-type]


def describe(model: Any) -> str:
    """The parameters, briefly, for a message."""
    shown = []
    for path, value in leaves(model):
        if isinstance(value, np.ndarray):
            shown.append(f"{path}=<array {value.shape}>")
        elif path and isinstance(value, numbers.Real | str):
            shown.append(f"{path}={value:.6g}" if isinstance(value, float) else f"{path}={value}")
    return ", ".join(shown[:20]) + (", ..." if len(shown) > 20 else "")
