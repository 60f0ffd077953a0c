"""Pickles for other processes. A user's own code goes by value, so that they run what the caller would."""

from __future__ import annotations

import contextlib
import functools
import importlib.machinery
import io
import pickle
import sys
import sysconfig
import threading
import types
import weakref
from typing import Any

import cloudpickle

from smcframe.errors import UnsupportedError

_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
_sent: weakref.WeakValueDictionary[int, type] = weakref.WeakValueDictionary()
_received: weakref.WeakKeyDictionary[type, int] = weakref.WeakKeyDictionary()
_registering = threading.RLock()


def dumps(value: Any, modules: dict[str, Any] | None = None) -> pickle.PickleBuffer:
    """Pickles a value for a worker. `modules` gains the spec of each module that the worker is to import.

    A transport sends such a buffer apart from its message, so it has no limit of size.
    """
    try:
        with contextlib.suppress(Exception):
            return _pickled(value, {} if modules is None else modules, loose=True)
        # A loose file's globals may hold what cannot be pickled, such as a library. The worker can import it.
        return _pickled(value, {} if modules is None else modules, loose=False)
    except Exception as error:
        raise UnsupportedError(
            f"The work cannot be sent to another process ({type(error).__name__}: {error}): let the model open "
            'files, locks and libraries where it uses them, or use .executor("threads").'
        ) from error


def loads(packed: bytes | pickle.PickleBuffer) -> Any:
    unpickler = pickle.Unpickler(io.BytesIO(packed))
    value = unpickler.load()
    _received.update({kind: token for token, kind in unpickler.load().items()})
    return value


def dumps_reply(value: Any) -> bytes:
    """Packs a value for the process that sent the work, or for one that runs the same script."""
    stream = io.BytesIO()
    ReplyPickler(stream, 5).dump(value)
    return stream.getvalue()


def _pickled(value: Any, modules: dict[str, Any], loose: bool) -> pickle.PickleBuffer:
    stream = io.BytesIO()
    pickler = _Pickler(stream, modules, loose)
    with _registering, pickler.registered:
        pickler.dump(value)
        pickler.dump(dict(pickler.classes))
    _sent.update(pickler.classes)
    return pickle.PickleBuffer(stream.getvalue())


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, modules: dict[str, Any], loose: bool) -> None:
        super().__init__(stream, 5)
        self.classes: dict[int, type] = {}
        self.registered = contextlib.ExitStack()
        """Undoes the registration of the modules that are pickled by value."""
        self._modules = modules
        self._loose = loose

    def reducer_override(self, value: Any) -> Any:
        if type(value) is functools.cached_property:  # under Python 3.11 it holds a lock
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        if isinstance(value, type):
            self.classes[id(value)] = value
        if isinstance(value, type | types.FunctionType):
            self._meet(sys.modules.get(value.__module__))
        elif isinstance(value, types.ModuleType):
            self._meet(sys.modules.get(value.__name__))
        return super().reducer_override(value)

    def _meet(self, module: types.ModuleType | None) -> None:
        if module is None or module.__name__ in ("__main__", *cloudpickle.list_registry_pickle_by_value()):
            return
        file = getattr(module, "__file__", None) or ""
        if not file.endswith(".py") or file.startswith(_INSTALLED) or module.__name__.startswith("smcframe."):
            return
        if not _importable(module.__name__, file) or (self._loose and not module.__package__):
            cloudpickle.register_pickle_by_value(module)
            self.registered.callback(cloudpickle.unregister_pickle_by_value, module)
        else:
            self._modules[module.__name__] = module.__spec__


def _importable(name: str, file: str) -> bool:
    """Whether a fresh interpreter with this `sys.path` would find that file under that name."""
    parent = name.rpartition(".")[0]
    path = getattr(sys.modules.get(parent), "__path__", []) if parent else None
    if parent:
        top = name.partition(".")[0]
        places = getattr(_found(top, None), "submodule_search_locations", None) or ()
        # Another package of that name, such as a stray `tests`, may come first on the path.
        if not set(places) & set(getattr(sys.modules.get(top), "__path__", ())):
            return False
    return getattr(_found(name, path), "origin", None) == file


def _found(name: str, path: list[str] | None) -> importlib.machinery.ModuleSpec | None:
    finders = (finder for finder in sys.meta_path if hasattr(finder, "find_spec"))
    return next(filter(None, (finder.find_spec(name, path) for finder in finders)), None)


class ReplyPickler(cloudpickle.Pickler):
    """Names the classes that the receiver has. A copy would fail its `isinstance`, or overwrite its methods."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and value in _received and value.__module__ != "builtins" and not _named(value):
            return _original, (_received[value],)
        if isinstance(value, type | types.FunctionType) and value.__module__ == "__main__" and _named(value):
            return NotImplemented
        return super().reducer_override(value)


def _named(value: Any) -> bool:
    """Whether its own name leads to it here, so that any process which has the module can find it."""
    return getattr(sys.modules.get(value.__module__), value.__qualname__, None) is value


def _original(token: int) -> type:
    return _sent[token]
