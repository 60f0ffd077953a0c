"""A digest of a model with the code and the values that it can reach, to tell whether it was compared before."""

from __future__ import annotations

import functools
import os
import pickle
from collections.abc import Sequence
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import attrs
import numpy as np
import xxhash

from smcframe.data.series import Series
from smcframe.graph.origin import global_names, may_be_edited
from smcframe.model.base import Model

_OF_PYTHON = ("__", "_abc_")


def fingerprint(model: Model, series: Series, parts: Sequence[Any] = ()) -> tuple[bytes, bytes]:
    """A digest of the series and of all the model but the sizes of its floats, and a digest of those."""
    pickler = _Pickler()
    pickler.dump((series.values, series.times, series.t0, series.covariates, series.offset))
    pickler.dump([(name, grid.times, grid.values, grid.kind) for name, grid in series.grids.items()])
    pickler.dump(type(model).__qualname__)
    try:
        pickler.dump((model, parts))
        pickler.dump([vars(module).get(name) for module in list(pickler.modules) for name in sorted(pickler.names)])
    except Exception:  # what cannot be read, such as an open file, counts as a float that has changed
        pickler.floats.update(os.urandom(16))
    return pickler.digest.digest(), pickler.floats.digest()


class _Pickler(pickle.Pickler):
    """Hashes the user's functions and classes by their contents, where `pickle` would write their names."""

    def __init__(self) -> None:
        self.digest, self.floats = xxhash.xxh3_128(), xxhash.xxh3_128()
        super().__init__(SimpleNamespace(write=self.digest.update), protocol=5)
        self.names: set[str] = set()
        self.modules: list[ModuleType] = []

    def reducer_override(self, value: Any) -> Any:
        contents = self._contents(value)
        # As its state, the contents are written after the object is known, so they may refer back to it.
        return NotImplemented if contents is None else (list, (), contents)

    def _contents(self, value: Any) -> tuple[Any, ...] | None:
        if isinstance(value, CodeType):
            return (hash(value),)
        if isinstance(value, ModuleType):
            self.modules += [value] if may_be_edited(value.__name__) else []
            return (value.__name__,)
        if isinstance(value, FunctionType):
            if not may_be_edited(value.__globals__.get("__name__")):
                return value.__module__, value.__qualname__, getattr(value, "__wrapped__", None)
            names = sorted(global_names(value.__code__))
            self.names.update(names)
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
            reached = [value.__globals__.get(name) for name in names]
            return value.__code__, value.__defaults__, value.__kwdefaults__, cells, reached
        if isinstance(value, type) and may_be_edited(value.__module__):
            own = [each for name, each in vars(value).items() if name == "__call__" or not name.startswith(_OF_PYTHON)]
            return value.__qualname__, value.__bases__, own
        if isinstance(value, property | functools.cached_property):
            return (value.fget if isinstance(value, property) else value.func,)
        if isinstance(value, staticmethod | classmethod):
            return (value.__func__,)
        if attrs.has(type(value)):
            return type(value), self._zeros([getattr(value, field.name, None) for field in attrs.fields(type(value))])
        return (type(value), self._zeros(vars(value))) if isinstance(value, Model) else None

    def _zeros(self, value: Any) -> Any:
        """A parameter of zero can hide a faulty term, so the places of zeros stay."""
        if isinstance(value, float) or (type(value) is np.ndarray and value.dtype.kind == "f"):
            self.floats.update(np.ascontiguousarray(value).data)
            return np.shape(value), np.equal(value, 0).tobytes()
        if type(value) in (list, tuple, dict):
            return [self._zeros(each) for each in (value.items() if type(value) is dict else value)]
        return value
