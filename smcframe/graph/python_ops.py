"""A copy of a model in which more of plain Python and NumPy takes tracers.

An ordinary array cannot be indexed by a tracer or have one written into it, and `math.cos` cannot take one:
NumPy and Python offer no hook there. So a model that fails to trace is traced once more, as a copy whose fields,
and whose functions' globals, hold equivalents that do have the hooks. The model and its modules are not touched.
"""

from __future__ import annotations

import builtins
import copy
import functools
import inspect
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import Distribution
from smcframe.graph import indexing
from smcframe.graph.origin import global_names, is_the_users
from smcframe.graph.tracer import FUNCTIONS, TraceGraph, Tracer
from smcframe.model.arrays import matrix, matvec, stack
from smcframe.model.base import Model

_SAME_NAME = "exp expm1 exp2 log log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh fabs hypot fmod copysign"
_MATH = {name: name for name in _SAME_NAME.split()} | {
    **{name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    "pow": "float_power",
    "radians": "radians",
    "degrees": "degrees",
}


class Table(np.ndarray):
    """An array that a tracer can index."""

    def __getitem__(self, key: Any) -> Any:
        return indexing.getitem(np.asarray(self), key) if indexing.changes(key) else super().__getitem__(key)

    def take(self, indices: Any, *args: Any, **options: Any) -> Any:
        take = FUNCTIONS[np.take] if isinstance(indices, Tracer) else np.take
        return _hooked(take(np.asarray(self), indices, *args, **options))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar or not array.ndim else array.view(Table)


def _entry(self: Any, key: Any) -> Any:
    if isinstance(key, Tracer):
        entries = np.stack(np.broadcast_arrays(*map(key.graph.lift, self))) if _holds_tracer(self) else np.array(self)
        return _one_of(self, indexing.getitem(entries, key))
    return super(type(self), self).__getitem__(key)


_SEQUENCES = {kind: type(kind.__name__, (kind,), {"__getitem__": _entry}) for kind in (tuple, list)}


def _hooked(value: Any) -> Any:
    return value.view(Table) if type(value) is np.ndarray and value.dtype.kind in "biuf" else value


def _plain(value: Tracer) -> Tracer:
    value.plain, value.narrow = not value.ndim, None
    return value


def _one_of(options: Sequence[Any], chosen: Tracer) -> Tracer:
    """Python's indexing, `min` and `max` give one of the very objects, which may be Python's numbers or NumPy's."""
    kinds = set(map(type, options))
    tracers = [each for each in options if type(each) is Tracer] if Tracer in kinds else []
    kinds = kinds - {Tracer} | {each.real_type for each in tracers}
    if not kinds.isdisjoint((bool, int, float)):
        chosen = _plain(chosen)
        chosen.doubtful = any(each.doubtful for each in tracers) or not kinds <= {bool, int, float}
    return chosen


class _Conversion:
    """`float` or `int`, which may also be called on a tracer."""

    def __init__(self, kind: type) -> None:
        self._kind, self.dtype = kind, np.dtype(kind)

    def __call__(self, *args: Any) -> Any:
        if not (args and isinstance(args[0], Tracer)):
            return self._kind(*args)
        return _plain(_integer(args[0]) if self._kind is int else args[0].astype(float))

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self._kind)


def _either(original: Callable[..., Any], for_tracers: Callable[..., Any]) -> Callable[..., Any]:
    """Python's functions raise an error where NumPy's give NaN, so a float result is demanded to be finite."""

    def function(*args: Any, **options: Any) -> Any:
        if options or not any(isinstance(each, Tracer) for each in args):
            return original(*args, **options)
        result = _plain(for_tracers(*args))
        result.graph.add_guard(abs(result) < math.inf)
        return result

    return function


def _extreme(original: Callable[..., Any], beats: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    def function(*values: Any, **options: Any) -> Any:
        if options or len(values) < 2 or not any(isinstance(each, Tracer) for each in values):
            return original(*values, **options)
        return _one_of(values, functools.reduce(lambda a, b: np.where(beats(b, a), b, a), values))

    return function


def _type(value: Any, *definition: Any) -> type:
    """The type of what a tracer or a hooked container stands for."""
    kind = type(value, *definition)
    if kind is Tracer:
        return value.real_type
    return kind.__bases__[0] if kind is Table or kind in _SEQUENCES.values() else kind


def _hasattr(value: Any, name: str) -> bool:
    return hasattr(_type(value) if isinstance(value, Tracer) else value, name)


def _getattr(value: Any, name: str, *default: Any) -> Any:
    return default[0] if default and not _hasattr(value, name) else getattr(value, name)


def _rounding(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda value: _integer(ufunc(value))


def _integer(value: Tracer) -> Tracer:
    """Python's integers have no limit."""
    if value.kind == "f":
        value.graph.add_guard(abs(value) < 2.0**62)
    return value.astype(int)


_EQUIVALENTS: dict[Any, Any] = {
    **{getattr(math, name): _either(getattr(math, name), getattr(np, twin)) for name, twin in _MATH.items()},
    math.log: _either(math.log, lambda x, *base: np.log(x) / np.log(*base) if base else np.log(x)),
    math.floor: _either(math.floor, _rounding(np.floor)),
    math.ceil: _either(math.ceil, _rounding(np.ceil)),
    round: _either(round, _rounding(np.rint)),
    min: _extreme(min, np.less),
    max: _extreme(max, np.greater),
}
INTROSPECTION = {"type": _type, "hasattr": _hasattr, "getattr": _getattr}
"""The built-ins that can tell a tracer from the real thing."""
_BUILTINS = vars(builtins) | INTROSPECTION | {each.__name__: _EQUIVALENTS[each] for each in (round, min, max)}
_CONVERSIONS = {"float": _Conversion(float), "int": _Conversion(int)}


class _Module:
    def __init__(self, module: types.ModuleType, adapter: Adapter) -> None:
        self.__parts = module, adapter

    def __getattr__(self, name: str) -> Any:
        module, adapter = self.__parts
        return adapter.adapted(getattr(module, name))


class Adapter:
    """Makes the copies. `graph` is the one that is being recorded."""

    graph: TraceGraph

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}

    def adapted(self, value: Any) -> Any:
        if id(value) not in self._made:
            self._made[id(value)] = value, value  # what a cycle finds
            self._made[id(value)] = value, self._copy(value)
        return self._made[id(value)][1]

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return _hooked(value)
        if kind in _SEQUENCES:
            return _SEQUENCES[kind](value if set(map(type, value)) <= {int, float} else map(self.adapted, value))
        if kind is dict:
            return {key: self.adapted(each) for key, each in value.items()}
        if kind is types.ModuleType:
            wanted = value in (np, math) or value.__name__ == "smcframe" or is_the_users(value.__name__)
            return _Module(value, self) if wanted else value
        if kind is property:
            return property(self.adapted(value.fget), value.fset)
        if kind in (staticmethod, classmethod):
            return kind(self.adapted(value.__func__))
        if isinstance(value, Model | Distribution) or attrs.has(kind):
            return self._instance(value)
        return self._callable(value) if callable(value) else value

    def _callable(self, value: Any) -> Any:
        if type(value) is types.FunctionType and is_the_users(value.__globals__.get("__name__")):
            return self._function(value)
        if type(value) is types.MethodType and is_the_users(getattr(value.__func__, "__module__", None)):
            return types.MethodType(self.adapted(value.__func__), self.adapted(value.__self__))
        if type(value) is types.BuiltinFunctionType and value in _EQUIVALENTS:
            return _EQUIVALENTS[value]
        if any(value is each for each in (stack, matrix, matvec)):
            return lambda *args, **options: _hooked(value(*args, **options))
        numpys = getattr(np, str(getattr(value, "__name__", "")), None) is value
        return functools.partial(self._numpy, value) if numpys and not isinstance(value, type | np.ufunc) else value

    def _numpy(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if function is np.take and _holds_tracer((*args, *options.values())):
            return FUNCTIONS[np.take](*args, **options)
        if function in (np.array, np.asarray, np.asanyarray, np.ascontiguousarray) and _holds_tracer(args[0]):
            value = self.graph.lift(args[0])
            dtype = options.get("dtype", args[1] if args[1:] else None)
            copies = options.get("copy", function is np.array) or not value.ndim
            return value.astype(value.dtype if dtype is None else dtype, copy=copies)
        if function is np.full and _holds_tracer(args):
            return np.full_like(self.graph.lift(args[1]), args[1], shape=args[0], **options)
        made = (np.zeros if function is np.empty else function)(*args, **options)
        per_particle = function in (np.zeros, np.ones, np.empty, np.full) and made.shape[-1:] == (self.graph.size,)
        return self.graph.lift(made) if per_particle else _hooked(made)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        names = global_names(function.__code__)
        # `type(a) is float` needs the real `float`.
        own = function.__globals__ | {"__builtins__": _BUILTINS if "type" in names else _BUILTINS | _CONVERSIONS}
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        new = types.FunctionType(function.__code__, own, function.__name__, None, cells)
        self._made[id(function)] = function, new
        new.__defaults__, new.__kwdefaults__ = map(self.adapted, (function.__defaults__, function.__kwdefaults__))
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.adapted(original.cell_contents)
        own.update({name: self.adapted(function.__globals__[name]) for name in names & function.__globals__.keys()})
        return new

    def _instance(self, value: Any) -> Any:
        """The same fields, adapted, in a subclass that has the adapted methods."""
        kind = type(value)
        members = {name: inspect.getattr_static(kind, name) for name in dir(kind) if not name.startswith("__")}
        slots = [name for name, each in members.items() if isinstance(each, types.MemberDescriptorType)]
        if is_the_users(kind.__module__):
            changed = {name: new for name, old in members.items() if (new := self.adapted(old)) is not old}
            metaclass: Any = type(kind)
            new = object.__new__(metaclass(kind.__name__, (kind,), {"__slots__": (), **changed}))
        else:
            new = copy.copy(value)
        for name in (*slots, *getattr(value, "__dict__", ())):
            if hasattr(value, name):
                object.__setattr__(new, name, self.adapted(getattr(value, name)))
        return new


def _holds_tracer(value: Any) -> bool:
    return isinstance(value, Tracer) or (isinstance(value, list | tuple) and any(map(_holds_tracer, value)))
