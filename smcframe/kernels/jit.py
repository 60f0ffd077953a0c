"""The `kernel` decorator: numba with the project's options, and the project's disk cache.

numba's own `cache=True` is not used, for four reasons. It serves stale code after an edit to another file. It raises
on a damaged entry. It fails on import where no folder can be written. And two processes that compile at once may give
one file name to different signatures. numba has no public way to supply another cache, so `_KernelCache` takes the
place of a dispatcher's private one, and stores each signature in the same cache as the compiled models.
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
from numba.core.codegen import CPUCodegen
from numba.core.cpu import CPUContext
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

from smcframe.kernels import cache
from smcframe.support.interrupts import signals_put_off_in

_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "ENABLE_AVX")
_CALLBACKS = ("_raw_object_cache_notify", "_raw_object_cache_getbuffer", "__del__")
"""Those of llvmlite, in which a signal that came during LLVM's work is first heard."""


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """Compile `function` at its first call, without the GIL and with NumPy's rules for division by zero.

    `options` go to `numba.njit`. A function is cached only if the package's sources decide all of it.
    """
    if function is None:
        return lambda function: kernel(function, **options)
    dispatcher = numba.njit(**{"nogil": True, "error_model": "numpy", **options})(function)
    if isinstance(dispatcher, Dispatcher):
        dispatcher.compile = signals_put_off_in(*_CALLBACKS)(dispatcher.compile)  # type: ignore[method-assign]
        if function.__module__.startswith("smcframe.") and not function.__closure__:
            dispatcher._cache = _KernelCache(function)  # type: ignore[attr-defined]
    return dispatcher


class _KernelCache(caching.NullCache):
    """One kernel's entries. numba calls `load_overload` before it compiles, and `save_overload` after."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._label = function.__name__.strip("<>")
        self._place = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)

    def _entry_name(self, signature: object, codegen: CPUCodegen) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
        settings = [getattr(config, name, None) for name in _SETTINGS]
        description = repr((self._place, str(signature), codegen.magic_tuple(), versions, settings))
        return cache.entry_name(self._label, description)

    def load_overload(self, sig: object, target_context: CPUContext) -> compiler.CompileResult | None:
        code = cache.load(self._entry_name(sig, target_context.codegen()))
        if code is None:
            return None
        # `refresh` imports all of numba's compiler, in half a second. Stored code needs only the symbols that it
        # defines: those of the runtime, and for code that hashes, the secret.
        rtsys.initialize(target_context)
        if b"_numba_hashsecret" in code:
            target_context.refresh()
        try:
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        except (ImportError, AttributeError):  # it names a module or class that this process lacks
            return None

    def save_overload(self, sig: object, cres: Any) -> None:
        if not (cres.lifted or cres.library.has_dynamic_globals):
            cache.save(self._entry_name(sig, cres.codegen), serialize.dumps(cres._reduce()))
