"""Tells a model that only does arithmetic from one that may call a costly simulator, without calling either.

The first kind can be tried out and traced at little cost. The answer comes from what the code refers to, and not from
a clock, so it is the same on every worker and in every run. In doubt it is no, which costs only speed and some checks.
"""

from __future__ import annotations

import dis
import functools
import inspect
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType

import attrs
import numpy as np

_LIBRARIES = {
    "numpy",
    "scipy",
    "math",
    "cmath",
    "operator",
    "itertools",
    "typing",
    "smcframe",
    "smcframe_models",
}
_STANDARD = sys.stdlib_module_names - {"__main__", "abc"}
"""A model's class that is made by `type(...)` claims to be from `abc`."""
_CHANGES = {"STORE_GLOBAL", "STORE_ATTR", "IMPORT_NAME"}
_OUTWARD = {"open", "print", "input", "exec", "eval", "setattr", "next", "__import__"}


def is_arithmetic(model: object) -> bool:
    """Whether all that the model can reach is constants, NumPy, SciPy and functions that change nothing."""
    seen: dict[int, object] = {}
    waiting = [model]
    while waiting:
        value = waiting.pop()
        if id(value) not in seen:
            seen[id(value)] = value
            if (inside := _reached(value)) is None:
                return False
            waiting.extend(inside)
    return True


def mentions(model: object, name: str) -> bool:
    """Whether a method of the model, or of one that it wraps, has this name in its code."""
    methods = (getattr(each, "__func__", each) for kind in type(model).__mro__ for each in vars(kind).values())
    codes = (code for each in methods if isinstance(each, FunctionType) for code in _nested(each.__code__))
    inner = getattr(model, "_models", ())
    return any(name in code.co_names for code in codes) or any(mentions(each, name) for each in inner)


def _reached(value: object) -> Iterable[object] | None:
    """What can be reached from a value in one step, or None if it may itself do more than arithmetic."""
    if value is None or value is object or isinstance(value, int | float | complex | str | slice | range | np.ndarray):
        return ()
    if isinstance(value, ModuleType):
        return () if _is_library(value.__name__) else None
    if isinstance(value, tuple | frozenset):
        return value
    if isinstance(value, functools.partial):
        return value.func, value.args, *value.keywords.values()
    if isinstance(value, property):
        return (value.fget,)
    if isinstance(value, functools.cached_property):
        return (value.func,)
    if isinstance(value, staticmethod | classmethod) or inspect.ismethod(value):
        return value.__func__, getattr(value, "__self__", None)
    if inspect.isroutine(value) or isinstance(value, type):
        return () if _is_library(getattr(value, "__module__", None) or "") else _of_code(value)
    if inspect.ismemberdescriptor(value):
        return ()
    kind: type = type(value)
    names = [field.name for field in attrs.fields(kind)] if attrs.has(kind) else []
    fields = [*(getattr(value, name, None) for name in names), *getattr(value, "__dict__", {}).values()]
    if not _is_library(type(value).__module__):
        return type(value), *fields  # a list or a mapping ends here, since it may be a record of the calls
    if not attrs.has(type(value)):
        return ()
    return (
        tuple(each.values()) if isinstance(each, dict) else tuple(each) if type(each) is list else each
        for each in fields
    )


def _of_code(value: object) -> Iterable[object] | None:
    if isinstance(value, type):
        if value.__module__.partition(".")[0] in _STANDARD:
            return None
        own = (each for name, each in vars(value).items() if name == "__call__" or not name.startswith(("__", "_abc")))
        return *value.__bases__, *own
    if not isinstance(value, FunctionType) or (names := _globals_read(value.__code__)) is None:
        return None
    read = (value.__globals__[name] for name in names if name in value.__globals__)
    return *read, *(cell.cell_contents for cell in value.__closure__ or ()), value.__defaults__


@functools.lru_cache(maxsize=512)
def _globals_read(code: CodeType) -> frozenset[str] | None:
    """None if the code changes anything outside itself."""
    steps = [step for each in _nested(code) for step in dis.get_instructions(each)]
    if any(
        step.opname in _CHANGES or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars) for step in steps
    ):
        return None
    names = frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL")
    return None if names & _OUTWARD else names


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
