"""A copy of a model in which more of plain Python and NumPy takes stand-ins.

An ordinary array cannot be indexed by a stand-in or have one written into it, and `math.cos` cannot take one:
NumPy and Python offer no hook there. So a model that fails to trace is traced once more, as a copy whose fields,
and whose functions' globals, hold equivalents that do have the hooks. The model and its modules are not touched.
"""

from __future__ import annotations

import builtins
import copy
import functools
import inspect
import math
import sys
import types
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import Distribution
from smcframe.model.base import Model
from smcframe.tracing import indexing
from smcframe.tracing.standin import FUNCTIONS, Recording, Traced

_LIBRARIES = {"smcframe", "numpy", "scipy", "pandas", "numba", "llvmlite", "attr", "attrs", *sys.stdlib_module_names}
_SAME_NAME = "exp expm1 exp2 log log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh fabs hypot fmod copysign"
_MATH = {name: name for name in _SAME_NAME.split()} | {
    **{name: f"arc{name[1:]}" for name in ("asin", "acos", "atan", "atan2", "asinh", "acosh", "atanh")},
    "pow": "float_power",
    "radians": "radians",
    "degrees": "degrees",
}


@functools.cache
def is_the_users(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] not in _LIBRARIES


class Table(np.ndarray):
    """An array that a stand-in can index."""

    def __getitem__(self, key: Any) -> Any:
        return indexing.getitem(np.asarray(self), key) if indexing.changes(key) else super().__getitem__(key)

    def take(self, indices: Any, *args: Any, **options: Any) -> Any:
        take = FUNCTIONS[np.take] if isinstance(indices, Traced) else np.take
        return _hooked(take(np.asarray(self), indices, *args, **options))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar or not array.ndim else array.view(Table)


def _entry(self: Any, key: Any) -> Any:
    if isinstance(key, Traced):
        return _plain(indexing.getitem(np.array(self), key))
    return super(type(self), self).__getitem__(key)


_SEQUENCES = {kind: type(kind.__name__, (kind,), {"__getitem__": _entry}) for kind in (tuple, list)}


def _hooked(value: Any) -> Any:
    return value.view(Table) if type(value) is np.ndarray and value.dtype.kind in "biuf" else value


def _plain(value: Traced) -> Traced:
    value.plain = not value.ndim
    return value


class _Conversion:
    """`float` or `int`, which may also be called on a stand-in."""

    def __init__(self, kind: type) -> None:
        self._kind, self.dtype = kind, np.dtype(kind)

    def __call__(self, *args: Any) -> Any:
        return _plain(args[0].astype(self.dtype)) if args and isinstance(args[0], Traced) else self._kind(*args)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self._kind)


def _either(original: Callable[..., Any], for_stand_ins: Callable[..., Any]) -> Callable[..., Any]:
    """Python's functions raise an error where NumPy's give NaN, so a float result is demanded to be finite."""

    def function(*args: Any, **options: Any) -> Any:
        if options or not any(isinstance(each, Traced) for each in args):
            return original(*args, **options)
        result = _plain(for_stand_ins(*args))
        result.graph.demand(abs(result) < math.inf)
        return result

    return function


def _rounding(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda value: ufunc(value).astype(int)


_EQUIVALENTS: dict[Any, Any] = {
    **{getattr(math, name): _either(getattr(math, name), getattr(np, twin)) for name, twin in _MATH.items()},
    math.log: _either(math.log, lambda x, *base: np.log(x) / np.log(*base) if base else np.log(x)),
    math.floor: _either(math.floor, _rounding(np.floor)),
    math.ceil: _either(math.ceil, _rounding(np.ceil)),
    round: _either(round, _rounding(np.rint)),
    min: _either(min, lambda *values: functools.reduce(lambda a, b: np.where(b < a, b, a), values)),
    max: _either(max, lambda *values: functools.reduce(lambda a, b: np.where(b > a, b, a), values)),
    float: _Conversion(float),
    int: _Conversion(int),
}
_BUILTINS = vars(builtins) | {
    name: _EQUIVALENTS[vars(builtins)[name]] for name in ("round", "min", "max", "float", "int")
}


class _Module:
    def __init__(self, module: types.ModuleType, adapter: Adapter) -> None:
        self.__parts = module, adapter

    def __getattr__(self, name: str) -> Any:
        module, adapter = self.__parts
        return adapter.adapted(getattr(module, name))


class Adapter:
    """Makes the copies. `graph` is the one that is being recorded."""

    graph: Recording

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}
        self._globals: dict[int, dict[str, Any]] = {}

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
            return _SEQUENCES[kind](map(self.adapted, value))
        if kind is dict:
            return {key: self.adapted(each) for key, each in value.items()}
        if kind is types.ModuleType:
            wanted = value in (np, math) or is_the_users(value.__name__)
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
        if type(value) is types.BuiltinFunctionType and value in _EQUIVALENTS:
            return _EQUIVALENTS[value]
        numpys = getattr(np, str(getattr(value, "__name__", "")), None) is value
        return functools.partial(self._numpy, value) if numpys and not isinstance(value, type | np.ufunc) else value

    def _numpy(self, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
        if function is np.take and _holds_stand_in((*args, *options.values())):
            return FUNCTIONS[np.take](*args, **options)
        if function in (np.array, np.asarray) and _holds_stand_in(args[0]):
            value, dtype = self.graph.lift(args[0]), options.get("dtype", args[1] if args[1:] else None)
            return value.astype(value.dtype if dtype is None else dtype, copy=function is np.array)
        if function is np.full and _holds_stand_in(args):
            return np.full_like(self.graph.lift(args[1]), args[1], shape=args[0], **options)
        made = (np.zeros if function is np.empty else function)(*args, **options)
        per_particle = function in (np.zeros, np.ones, np.empty, np.full) and made.shape[-1:] == (self.graph.size,)
        return self.graph.lift(made) if per_particle else _hooked(made)

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        own = self._globals.setdefault(id(function.__globals__), function.__globals__ | {"__builtins__": _BUILTINS})
        cells = tuple(types.CellType() for _ in function.__closure__ or ())
        new = types.FunctionType(function.__code__, own, function.__name__, None, cells)
        self._made[id(function)] = function, new
        new.__defaults__, new.__kwdefaults__ = map(self.adapted, (function.__defaults__, function.__kwdefaults__))
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self.adapted(original.cell_contents)
        own.update(
            {
                name: self.adapted(function.__globals__[name])
                for name in global_names(function.__code__) & function.__globals__.keys()
            }
        )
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


def global_names(code: types.CodeType) -> set[str]:
    """The names that a function, or one defined inside it, may look up."""
    inner = (global_names(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return set(code.co_names).union(*inner)


def _holds_stand_in(value: Any) -> bool:
    return isinstance(value, Traced) or (isinstance(value, list | tuple) and any(map(_holds_stand_in, value)))
