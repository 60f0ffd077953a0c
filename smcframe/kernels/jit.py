"""The `kernel` decorator: numba with the project's options, and a disk cache that is keyed by content.

numba's own cache goes by a file's path and time, misses an edit to a function in another file, and lets two
processes give one file name to different signatures. Here each signature has a file of its own, named by a
hash of all that decides its machine code, and written under another name first.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, config, serialize
from numba.core.dispatcher import Dispatcher
from numba.extending import _Intrinsic

_PACKAGE = "smcframe.kernels"
_COMPILED = (Dispatcher, _Intrinsic)
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "ENABLE_AVX")
_sources: dict[str, tuple[object, bytes]] = {}


def kernel(function: Callable[..., Any] | None = None, /, *, key: str | None = None, **options: Any) -> Any:
    """Compile `function` at its first call, without the GIL and with NumPy's rules for division by zero.

    `options` go to `numba.njit`. A closure, or a function with no source file, is cached only if `key` holds
    all that sets it apart (for generated code, its source).
    """
    if function is None:
        return lambda function: kernel(function, key=key, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    dispatcher = numba.njit(**options)(function)
    # Hashed now, not at the first call, by when the files may no longer be what was imported.
    identity = _identity(function, key, options)
    if identity is not None and isinstance(dispatcher, Dispatcher):
        dispatcher._cache = _ContentCache(function.__name__, identity)  # type: ignore[attr-defined]
    return dispatcher


def cache_folder() -> Path | None:
    """The folder of compiled kernels, made if need be, or None if it cannot be written."""
    try:
        folder = _location()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK | os.X_OK) else None


def _location() -> Path:
    chosen = os.environ.get("SMCFRAME_CACHE")
    # expanduser raises RuntimeError for a user with no home, who must not get a folder named "~".
    return Path(chosen or platformdirs.user_cache_dir("smcframe", appauthor=False)).expanduser()


class _ContentCache(caching.NullCache):
    """One kernel's entries. Each is a checksum and then the pickled machine code."""

    def __init__(self, name: str, identity: str) -> None:
        self._name = "".join(filter(str.isidentifier, name))[:40]
        self._identity = identity

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__)
        settings = [getattr(config, name, None) for name in _SETTINGS]
        text = repr((self._identity, str(signature), codegen.magic_tuple(), versions, settings))
        return f"{self._name}-{hashlib.sha256(text.encode()).hexdigest()[:32]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        name = self._file_name(sig, target_context.codegen())
        try:
            entry = (_location() / name).read_bytes()
        except (OSError, RuntimeError):
            return None
        payload = entry[_CHECKSUM_SIZE:]
        if entry[:_CHECKSUM_SIZE] != _checksum(name, payload):
            return None
        try:
            return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        except (ImportError, AttributeError):  # it names a module or class that this process lacks
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        folder = cache_folder()
        if folder is None or cres.lifted or cres.library.has_dynamic_globals:
            return
        name = self._file_name(sig, cres.codegen)
        payload = serialize.dumps(cres._reduce())
        partial = folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(_checksum(name, payload) + payload)
            partial.replace(folder / name)
        except OSError:  # a full disk costs the next process a compilation, and nothing else
            with contextlib.suppress(OSError):
                partial.unlink()


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def _identity(function: Any, key: str | None, options: dict[str, Any]) -> str | None:
    """A hash of the function's source and of all it is compiled from, or None if that cannot be known."""
    namespace = function.__globals__
    has_file = function.__code__.co_filename == namespace.get("__file__")
    if key is None and (function.__closure__ or not has_file):
        return None
    settings = sorted((k, sorted(v) if isinstance(v, set | frozenset) else v) for k, v in options.items())
    place = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
    digest = hashlib.sha256(repr((place, key, settings, function.__defaults__)).encode())
    digest.update(_constants(namespace, function.__code__.co_names))
    modules = _dependencies(namespace)
    try:
        if has_file:
            digest.update(_source(namespace))
        for name in sorted(modules):
            digest.update(_source(modules[name]) + _constants(modules[name]))
    except (OSError, KeyError):
        return None
    return digest.hexdigest()


def _source(namespace: dict[str, Any]) -> bytes:
    """The hash of a module's file, as it was when first seen after its import."""
    path, spec = namespace["__file__"], namespace.get("__spec__")
    if spec is None or _sources.get(path, (None,))[0] is not spec:
        _sources[path] = (spec, hashlib.sha256(Path(path).read_bytes()).digest())
    return _sources[path][1]


def _constants(namespace: dict[str, Any], used: tuple[str, ...] = ()) -> bytes:
    """The constants that numba would freeze into the code. They may come from a module with no kernels."""
    parts = []
    for name, value in list(namespace.items()):
        if name.isupper() or name in used:
            if isinstance(value, np.ndarray):
                parts.append(f"{name}{value.dtype}{value.shape}".encode() + value.tobytes())
            elif _is_plain(value):
                parts.append(f"{name}={value!r}".encode())
    return b"\n".join(parts)


def _is_plain(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | np.number)


def _dependencies(namespace: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The namespaces of the modules from which compiled code reaches `namespace`, at any remove."""
    found: dict[str, dict[str, Any]] = {}
    seen, waiting = {namespace.get("__name__")}, [namespace]
    while waiting:
        for name in set(map(_home, list(waiting.pop().values()))) - seen:
            seen.add(name)
            module = sys.modules.get(name)
            if module is not None and _holds_compiled_code(name, vars(module)):
                found[name] = vars(module)
                # A package also holds whichever of its modules happen to be imported so far.
                if name != _PACKAGE:
                    waiting.append(vars(module))
    return found


def _home(value: Any) -> str:
    """The name of the module that defines a module, function, class or kernel."""
    kind = type(value)
    if issubclass(kind, ModuleType):
        return value.__name__
    return str(value.__module__) if issubclass(kind, (FunctionType, type, *_COMPILED)) else ""


def _holds_compiled_code(name: str, namespace: dict[str, Any]) -> bool:
    if name.startswith(_PACKAGE):
        return True
    if name.partition(".")[0] in {"numba", "numpy", "llvmlite", "__main__", *sys.stdlib_module_names}:
        return False
    return name != "smcframe" and any(
        issubclass(type(value), _COMPILED) or _home(value).startswith(_PACKAGE) for value in list(namespace.values())
    )
