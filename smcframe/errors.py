"""Every error and warning that the framework raises.

Each error is an `SmcError` and also the built-in that a caller would expect. A message gives the place, the
fact and the remedy.
"""

from __future__ import annotations

import contextlib
import contextvars
import difflib
import os
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

__all__ = [
    "DataError",
    "DeviceError",
    "ImpossibleObservationError",
    "MissingDependencyError",
    "ModelError",
    "NotKeptError",
    "OptionError",
    "PluginError",
    "SmcError",
    "SmcWarning",
    "StorageError",
    "TooLargeError",
    "TooLateError",
    "UnknownNameError",
    "UnsupportedError",
    "WorkerError",
    "suggest",
    "warn",
]


_MOST_CHARACTERS, _MOST_LINES, _LONGEST_VALUE = 900, 8, 280


def _shortened(message: str) -> str:
    """A message of a few lines, however large the values that it quotes.

    What stands in brackets is cut first, and then the middle, since the ends hold the place and the remedy.
    """
    if len(message) <= _MOST_CHARACTERS * 2 // 3 and message.count("\n") < _MOST_LINES:
        return message
    pieces, depth, start, done = [], 0, 0, 0
    for bracket in re.finditer(r"[][(){}]", message):
        if bracket[0] in "[({":
            start, depth = start if depth else bracket.start(), depth + 1
        elif depth and not (depth := depth - 1) and bracket.end() - start > _LONGEST_VALUE:
            pieces += [message[done:start], _ends(message[start : bracket.end()], 90, 20)]
            done = bracket.end()
    message = "".join(pieces) + message[done:]
    if len(message) <= _MOST_CHARACTERS and message.count("\n") < _MOST_LINES:
        return message
    return _ends(message, _MOST_CHARACTERS // 3, _MOST_CHARACTERS // 3)


def _ends(text: str, first: int, last: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= first + last else f"{text[:first]} ... {text[-last:]}"


class SmcError(Exception):
    """The base of every error that smcframe raises. Its text is a few lines, and `args` holds the whole of it."""

    def __str__(self) -> str:
        # KeyError would show the message in quotes.
        return _shortened(str(self.args[0]) if len(self.args) == 1 else super().__str__())


class ModelError(SmcError, ValueError):
    """A model breaks one of the rules, or gave a value that cannot be used."""


class DataError(SmcError, ValueError):
    """Observations, times or covariates cannot be used as they are."""


class TooLateError(DataError):
    """An online filter cannot go back to the time of this measurement. It is as it was before."""


class OptionError(SmcError, ValueError, TypeError):
    """An option or argument is unknown, missing, of the wrong type or out of range."""


class UnknownNameError(SmcError, KeyError, ValueError):
    """No part, parameter, component or column has this name."""


class UnsupportedError(SmcError, ValueError, NotImplementedError):
    """A part needs something that the model, or another part, does not have."""


class NotKeptError(SmcError, LookupError, ValueError):
    """The run was not asked to keep this."""


class PluginError(SmcError, RuntimeError):
    """A plugin broke its interface."""


class MissingDependencyError(SmcError, ImportError):
    """An optional package is not installed."""


class TooLargeError(SmcError, MemoryError):
    """The work would not fit in memory."""


class StorageError(SmcError, OSError):
    """A file or folder cannot be read or written."""


class WorkerError(SmcError, RuntimeError):
    """A worker died, or the workers do not make the same calls."""


class DeviceError(WorkerError):
    """The GPU cannot be reached, cannot run this filter, or has failed."""


class ImpossibleObservationError(SmcError, ValueError, ArithmeticError):
    """Every particle has weight zero at `step`. `result` holds the steps before it."""

    step: int = 0
    result: Any = None


class SmcWarning(UserWarning):
    """The run went on, but its results may mislead."""


_heard: contextvars.ContextVar[list[str]] = contextvars.ContextVar("heard")


@contextlib.contextmanager
def listening() -> Iterator[list[str]]:
    """Gives a list that gains each message that this thread passes to `warn`. They are still issued."""
    token = _heard.set([])
    try:
        yield _heard.get()
    finally:
        _heard.reset(token)


def warn(message: str) -> None:
    """Issue an `SmcWarning` that points at the caller's own line."""
    message = _shortened(str(message))
    _heard.get([]).append(message)
    package = os.path.dirname(__file__) + os.sep  # noqa: PTH120 - frames hold plain strings
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SmcWarning, stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest valid names, then all of them."""
    names = [str(each) for each in known]
    if not names:
        return "There are none."
    by_lower_case = {each.lower(): each for each in names}
    near = difflib.get_close_matches(str(name).lower(), by_lower_case, n=3, cutoff=0.6)
    near = near or [each for each in by_lower_case if str(name) and each.endswith(f".{name}".lower())][:3]
    guess = f"Did you mean {' or '.join(repr(by_lower_case[each]) for each in near)}? " if near else ""
    more = f" and {len(names) - 30} more" if len(names) > 30 else ""
    return f"{guess}Choose from: {', '.join(names[:30])}{more}."
