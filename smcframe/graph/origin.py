"""Whose code is running, and at which line."""

from __future__ import annotations

import functools
import linecache
import sys
from collections.abc import Iterable
from pathlib import Path
from types import CodeType, FrameType

_LIBRARIES = {"smcframe", "numpy", "scipy", "pandas", "numba", "llvmlite", "attr", "attrs", *sys.stdlib_module_names}


@functools.cache
def is_the_users(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] not in _LIBRARIES


def may_be_edited(module: str | None) -> bool:
    """Libraries and plugin packages stay as they are while a program runs."""
    return is_the_users(module) and not str(module).startswith("smcframe")


def package_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


@functools.lru_cache(maxsize=4096)
def global_names(code: CodeType) -> frozenset[str]:
    """The names that a function, or one defined inside it, may look up."""
    inner = (global_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


def at_line(path: str, line: int) -> str:
    text = linecache.getline(path, line).strip()
    return f" at line {line} of {Path(path).name}{text and f', `{text}`'}"


def at_users_line(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The place of the first of these frames that runs the user's code, if any does."""
    for frame, line in frames:
        if is_the_users(frame.f_globals.get("__name__")):
            return at_line(frame.f_code.co_filename, line)
    return ""
