"""Lets a search or a chain, which runs one model at thousands of values, skip the checks that it has passed.

Only checks are skipped. The model is still called and traced at every new value, so nothing can be stale.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Hashable, Iterator
from typing import Any

_passed: contextvars.ContextVar[set[Hashable] | None] = contextvars.ContextVar("passed", default=None)


class PassedChecks(dict[Any, set[Any]]):
    """Sets for `use_cache`, by whatever tells a job's models and series apart. Another process gets an empty one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return PassedChecks, ()


@contextlib.contextmanager
def use_cache(checks: set[Hashable]) -> Iterator[None]:
    """Within this, `checks` holds those that have been passed. The model's floats alone may differ between uses."""
    token = _passed.set(checks)
    try:
        yield
    finally:
        _passed.reset(token)


def is_proven(model: object) -> bool:
    """Whether a model is made of the library's own code alone, whose traces the tests compare with it once for all."""
    return getattr(model, "_is_proven", False) is True


def current() -> set[Hashable] | None:
    """The checks that need not be made again, to which more may be added; or None if all must be made."""
    return _passed.get()
