"""Lays a result out so that xarray and other netCDF readers open it: each axis has a named dimension."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.table import Key
from smcframe.result.data import ResultData
from smcframe.result.io.datasets import free_name, storable
from smcframe.result.io.series import digest

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable.{:10d}"
_LAST_AXES = {"quantile": "probability", "density": "point", "range": "end"}
_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_CHUNK_BYTES = 1 << 20


def lay_out(result: ResultData, file: h5py.File, arrays: Mapping[Key, np.ndarray]) -> dict[Key, str]:
    """The summaries and the data are at the root, and the rest in groups."""
    file.attrs["log_likelihood"] = result.log_likelihood
    if result.seed is not None:
        file.attrs["seed"] = result.seed if result.seed < 2**63 else np.bytes_(str(result.seed))
    file.attrs["data_sha256"] = np.bytes_(digest(result.series))
    groups = {"": _Group(file)}
    _coordinates(groups[""], result)
    places = {}
    for key, array in arrays.items():
        group, name, axes = placed(key, array.ndim)
        if group not in groups:
            groups[group] = _Group(file.create_group(group), groups[""])
        if key == ("data", "values") and array.shape[1] == 1:
            groups[""].add(("observations",), array[:, 0], ["time"])
        elif key == ("data", "values"):
            groups[""].add(("observations",), array, ["time", "column"])
        places[key] = groups[group].add(name, array, axes).name.removeprefix("/")
    return places


def placed(key: Key, count: int) -> tuple[str, Key, list[str]]:
    """An array's group, its name there, and the names of its `count` axes."""
    kind = key[0]
    name = key[1:] or key
    if key[:2] == ("data", "covariates"):
        return "", ("covariate", key[2]), ["time", *_axes(key[2], count - 1)]
    if kind == "columns":
        last = [_LAST_AXES[name[1]]] if len(name) == 3 and name[1] in _LAST_AXES else []
        return "", name, ["time", *_axes(name[-1], count - 1 - len(last)), *last]
    if kind == "particles":
        own = name[3:] if name[2] == "values" else name[2:3]
        return f"particles/{name[0]}_{name[1]}", own, [*_axes(own[0], count - 1), "particle"]
    return (kind if len(key) > 1 else ""), name, [f"{free_name(name, ())[:50]}_dim_{n}" for n in range(count)]


def _axes(name: str, count: int) -> list[str]:
    return [f"{name}_{axis}" for axis in ("row", "column", *range(3, count + 1))][:count]


def time_labels(series: Series) -> Any:
    """The `time` coordinate: a `DatetimeIndex`, or an array of numbers or text."""
    index = series.labels
    if type(index).__name__ == "PeriodIndex" and len(index) and 1678 < index[0].year <= index[-1].year < 2262:
        index = index.to_timestamp()
    if index is None or (
        not isinstance(index.dtype, np.dtype) and series.clock is None and index.inferred_type != "string"
    ):
        return series.times
    if type(index).__name__ == "DatetimeIndex":
        return index
    return index.to_numpy() if index.dtype.kind in "iuf" else np.array(list(map(str, index)), str)


def _coordinates(root: _Group, result: ResultData) -> None:
    labels = time_labels(result.series)
    if type(labels).__name__ == "DatetimeIndex":
        time = root.coordinate("time", labels.asi8)
        time.attrs["units"] = np.bytes_(f"{_UNITS[labels.unit]} since 1970-01-01")
        time.attrs["calendar"] = np.bytes_("proleptic_gregorian")
    else:
        root.coordinate("time", labels)
    if result.probabilities:
        root.coordinate("probability", np.array(result.probabilities))
    if result.series.values.shape[1] > 1:
        root.coordinate("column", np.array(result.series.columns))


class _Group:
    """An HDF5 group whose datasets have netCDF dimensions."""

    def __init__(self, group: h5py.Group, root: _Group | None = None) -> None:
        self._group = group
        self._root = root
        self._dimensions: dict[tuple[str, int], h5py.Dataset] = {}

    def coordinate(self, name: str, values: np.ndarray) -> h5py.Dataset:
        if values.dtype.kind == "U":  # netCDF readers give text only for strings of varying length
            texts = [each.encode(errors="replace").replace(b"\0", b"") for each in values.tolist()]
            scale = self._group.create_dataset(name, (len(texts),), h5py.string_dtype(), texts)
        else:
            scale = self._group.create_dataset(name, data=values)
        scale.make_scale(name)
        self._dimensions[name, len(values)] = scale
        return scale

    def add(self, key: Key, array: np.ndarray, axes: list[str]) -> h5py.Dataset:
        scales = [self._dimension(name, size) for name, size in zip(axes, array.shape, strict=True)]
        data = storable(key, array)
        guard = {"chunks": _chunks(data), "fletcher32": True} if data.ndim and data.size else {}
        dataset = self._group.create_dataset(free_name(key, self._group), data=data, **guard)
        for axis, scale in zip(dataset.dims, scales, strict=True):
            axis.attach_scale(scale)
        if array.dtype.kind == "b":
            dataset.attrs["dtype"] = np.bytes_("bool")
        return dataset

    def _dimension(self, name: str, size: int) -> h5py.Dataset:
        if (name, size) not in self._dimensions:
            # xarray takes a dimension with the name of one at the root for that one.
            others = self._root._dimensions.items() if self._root else ()
            taken = {*self._group, *(scale.name[1:] for (_, length), scale in others if length != size)}
            scale = self._group.create_dataset(free_name((name,), taken), (size,), np.float32)
            scale.make_scale(_BARE_DIMENSION.format(size))
            self._dimensions[name, size] = scale
        return self._dimensions[name, size]


def _chunks(array: np.ndarray) -> tuple[int, ...]:
    """Runs of about a megabyte that are contiguous in memory."""
    room = max(_CHUNK_BYTES // array.itemsize, 1)
    chunks = []
    for size in reversed(array.shape):
        pieces = math.ceil(size / room)
        chunks.append(math.ceil(size / pieces))
        room = max(room // size, 1)
    return tuple(reversed(chunks))
