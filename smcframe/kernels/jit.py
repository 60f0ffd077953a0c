"""The `kernel` decorator: numba with the project's options, and the project's disk cache.

numba's own cache goes by a file's path and time, misses an edit to a function in another file, and lets two
processes give one file name to different signatures. Here each signature has a file of its own.
"""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, config, serialize
from numba.core.dispatcher import Dispatcher

from smcframe.kernels import cache

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "ENABLE_AVX")


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile `function` at its first call, without the GIL and with NumPy's rules for division by zero.

    `options` go to `numba.njit`. A function is cached only if the package's sources decide all of it.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    if isinstance(dispatcher, Dispatcher) and function.__module__.startswith("smcframe.") and not function.__closure__:
        dispatcher._cache = _KernelCache(function)  # type: ignore[attr-defined]
    return dispatcher


class _KernelCache(caching.NullCache):
    """One kernel's entries, as numba asks for them."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._label = function.__name__.strip("<>")
        self._place = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)

    def _entry_name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
        settings = [getattr(config, name, None) for name in _SETTINGS]
        description = repr((self._place, str(signature), codegen.magic_tuple(), versions, settings))
        return cache.entry_name(self._label, description)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        code = cache.load(self._entry_name(sig, target_context.codegen()))
        if code is None:
            return None
        try:
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        except (ImportError, AttributeError):  # it names a module or class that this process lacks
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not (cres.lifted or cres.library.has_dynamic_globals):
            cache.save(self._entry_name(sig, cres.codegen), serialize.dumps(cres._reduce()))
