"""numba with smcframe's disk cache, for a package whose models need a fast loop of their own."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from smcframe.kernels import jit

__all__ = ["kernel"]


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles `function` at its first call, and keeps the machine code for later processes.

    The cache is keyed by the contents of the function's own file, so all that it calls must be NumPy's, the standard
    library's, or in that file.
    """
    dispatcher = jit.kernel(function)
    source = Path(function.__code__.co_filename)
    if dispatcher is not function and source.is_file() and not function.__closure__:
        dispatcher._cache = jit._KernelCache(function)
        dispatcher._cache._place += (hashlib.sha256(source.read_bytes()).hexdigest(),)
    return dispatcher
