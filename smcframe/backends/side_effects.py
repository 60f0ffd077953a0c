"""Notices what the user's code does besides arithmetic: a kernel would never do it again."""

from __future__ import annotations

import collections
import dis
import itertools
import operator
import random
import sys
from collections.abc import Callable, Collection, Iterator
from types import CodeType, FrameType, FunctionType, GeneratorType, ModuleType
from typing import Any

import attrs
import numpy as np

from smcframe.graph.origin import at_line, is_the_users
from smcframe.model.base import Model
from smcframe.model.validate import global_generator

_OUTSIDE = {"time", "posix", "nt", "io", "_io", "_socket"}
_IMPURE = {"datetime.now", "datetime.utcnow", "datetime.today", "date.today", "print", "input"}
# NumPy and pandas read the clock in compiled code, which a profiler does not see.
_DATES, _CLOCKS = {"Timestamp", "datetime64", "to_datetime"}, {"now", "today", "utcnow"}
# What these do on the way has no bearing on a model's numbers.
_HARMLESS = ("smcframe.", "importlib", "logging", "warnings", "numba")
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator)
_OWN_NOISE = "it draws random numbers of its own (step.draw compiles)"
_DEEPEST, _MOST_ITEMS, _LARGEST_ARRAY = 5, 64, 2**16


class SideEffectDetector:
    """`found` says where and how the code reads a clock, a file or a generator, or keeps anything between calls."""

    def __init__(self) -> None:
        self.found: str | None = None
        self.has_handlers = False
        self._frames: dict[CodeType, tuple[dict[str, Any], dict[str, Any]]] = {}

    def twice(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Code that keeps nothing leaves all that it can reach the same after each of two equal calls."""
        generator, left = global_generator(), []
        for _ in range(2):
            before = sys.getprofile()
            sys.setprofile(self._event)
            try:
                result = function(*arguments)
            finally:
                sys.setprofile(before)
            left.append({(code, name): _state(value, code, _DEEPEST) for code, name, value in self._reached()})
        for (code, name), state in left[0].items():
            if left[1].get((code, name), state) != state:
                kept = f"it changes {name} from call to call, which a kernel would not do"
                self._note(code, {name}, _OWN_NOISE if "bit_generator" in repr(state) else kept)
        if global_generator() != generator:
            for code in sorted(self._frames, key=lambda code: {"random", "rvs"}.isdisjoint(code.co_names)):
                self._note(code, {"random", "rvs"}, _OWN_NOISE)
        for code in self._frames:
            self.has_handlers |= bool(code.co_exceptiontable)
            if _DATES.intersection(code.co_names) and _CLOCKS.intersection((*code.co_names, *code.co_consts)):
                self._note(code, _DATES, "it reads a clock, which a kernel would never do again")
        return result

    def line_calling(self, names: Collection[str]) -> str | None:
        """The first line, of the code that ran, which calls one of these built-ins on something other than `self`."""
        for code, (globals_, _) in self._frames.items():
            if not set(names).isdisjoint(code.co_names) and not globals_["__name__"].startswith("smcframe_models."):
                loads = (each for each in dis.get_instructions(code) if each.opname.startswith("LOAD"))
                for call, argument in itertools.pairwise(loads):
                    if call.opname == "LOAD_GLOBAL" and call.argval in names and argument.argval != "self":
                        return _line(code, {call.argval})
        return None

    def _event(self, frame: FrameType, event: str, called: Any) -> None:
        if event == "c_call":
            if _is_impure(called) and not self.found and (user := _on_behalf_of(frame)):
                place = at_line(user.f_code.co_filename, user.f_lineno)
                self.found = f"{place}: it calls {called.__qualname__}, which a kernel would never call again"
        elif event == "return" and is_the_users(frame.f_globals.get("__name__")):
            self._frames[frame.f_code] = frame.f_globals, dict(frame.f_locals)

    def _reached(self) -> Iterator[tuple[CodeType, str, Any]]:
        """Globals, the variables of enclosing functions, and arguments other than arrays."""
        for code, (globals_, locals_) in self._frames.items():
            yield from ((code, name, globals_[name]) for name in code.co_names if name in globals_)
            yield from ((code, name, locals_.get(name)) for name in code.co_freevars)
            for name in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]:
                if not isinstance(locals_.get(name), np.ndarray):
                    yield code, name, locals_.get(name)

    def _note(self, code: CodeType, names: Collection[str], what: str) -> None:
        self.found = self.found or f"{_line(code, names)}: {what}"


def _line(code: CodeType, names: Collection[str]) -> str:
    uses = (each.positions for each in dis.get_instructions(code) if each.argrepr.split(" ")[-1] in names)
    return at_line(code.co_filename, next((use.lineno for use in uses if use and use.lineno), code.co_firstlineno))


def _state(value: Any, code: CodeType, depth: int) -> Any:
    """What may change in a value. Of a module or a class, only the names that `code` uses are looked at."""
    if isinstance(value, int | float | str | np.number | itertools.count):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.tobytes() if value.nbytes <= _LARGEST_ARRAY and not value.dtype.hasobject else None
    if isinstance(value, _GENERATORS):
        return _generator_state(value)
    parts = _parts(value, code) if depth else ()
    size = len(value) if isinstance(value, dict | list | set | collections.deque) else None
    size = operator.length_hint(value) if isinstance(value, Iterator) else size
    return size, [_state(part, code, depth - 1) for part in itertools.islice(parts, _MOST_ITEMS)]


def _parts(value: Any, code: CodeType) -> Collection[Any]:
    kind = type(value)
    if isinstance(value, dict):
        return value.values()
    if isinstance(value, list | tuple | collections.deque):
        return value
    if kind is GeneratorType:
        return value.gi_frame.f_locals.values() if value.gi_frame else ()
    if isinstance(value, ModuleType | type | FunctionType):
        own = vars(value) if is_the_users(value.__name__ if kind is ModuleType else value.__module__) else {}
        return [own[name] for name in code.co_names if name in own]
    if not (is_the_users(kind.__module__) or isinstance(value, Model) or kind.__name__ == "SimpleNamespace"):
        return ()
    fields = [getattr(value, field.name, None) for field in attrs.fields(kind)] if attrs.has(kind) else []
    own = vars(value) if any("__dict__" in vars(each) for each in kind.__mro__) else {}
    return [*fields, *own.values(), *kind.__mro__[:-1]]


def _generator_state(generator: Any) -> str:
    if isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
    else:
        state = getattr(generator, "bit_generator", generator).state
    inner = {key: np.asarray(each).tolist() for key, each in state["state"].items()}
    return repr({**state, "state": inner})


def _is_impure(called: Any) -> bool:
    own = isinstance(getattr(called, "__self__", None), random.Random)
    return own or called.__module__ in _OUTSIDE or called.__qualname__ in _IMPURE


def _on_behalf_of(frame: FrameType | None) -> FrameType | None:
    while frame and not str(frame.f_globals.get("__name__")).startswith(_HARMLESS):
        if is_the_users(frame.f_globals.get("__name__")):
            return frame
        frame = frame.f_back
    return None
