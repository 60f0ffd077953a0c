"""Arrays as HDF5 datasets. The file's description lists each one's key, so a dataset's name is for people."""

from __future__ import annotations

import re
from collections.abc import Container, Hashable, Mapping
from typing import Any

import h5py
import numpy as np

from smcframe.engine.table import Key
from smcframe.errors import UnsupportedError

Content = np.ndarray | list[np.ndarray]
"""An array, or the rows of one."""

_LARGE_ROW = 1 << 16
_BUILT_IN_FILTERS = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}


def lay_out(file: h5py.File, arrays: Mapping[Key, Content]) -> dict[Key, str]:
    """Writes each array once, however many keys it has, and gives each key's dataset."""
    places: dict[Key, str] = {}
    written: dict[Hashable, str] = {}
    for key, content in arrays.items():
        identity = tuple(map(id, content)) if isinstance(content, list) else id(content)
        if identity not in written:
            written[identity] = name = free_name(key, file)
            _create(file, name, key, content)
        places[key] = written[identity]
    return places


def _create(file: h5py.File, name: str, key: Key, content: Content) -> None:
    if isinstance(content, list) and content[0].nbytes >= _LARGE_ROW:
        # Stacking these first would copy every byte once more.
        rows = [storable(key, row) for row in content]
        dataset = file.create_dataset(name, (len(rows), *rows[0].shape), rows[0].dtype)
        for position, row in enumerate(rows):
            dataset[position] = row
    else:
        file.create_dataset(name, data=storable(key, np.asarray(content)))


def free_name(key: Key, taken: Container[str]) -> str:
    """The key's parts as one name that is valid in HDF5 and netCDF."""
    name = stem = re.sub(r"\W", "_", "_".join(filter(None, key)))[:60] or "_"
    count = 1
    while name in taken or name == "smcframe":
        count += 1
        name = f"{stem}_{count}"
    return name


def dtype_of(content: Content) -> np.dtype:
    dtype = (content[0] if isinstance(content, list) else content).dtype
    return np.dtype(str) if dtype.kind == "U" else dtype


def storable(key: Key, array: np.ndarray) -> np.ndarray:
    """The array in a type that netCDF has too."""
    match array.dtype.kind:
        case "i" | "u" | "f" | "c":
            return array
        case "b":
            return array.view(np.int8)
        case "M" | "m":
            return array.view(np.int64)
        case "U":
            encoded = np.asarray(np.strings.encode(array, "utf-8", "surrogatepass"))
            return encoded.astype(h5py.string_dtype("utf-8", max(encoded.itemsize, 1)))
    raise UnsupportedError(
        f"{'/'.join(key)} is an array of {array.dtype}, which cannot be stored: use numbers, dates or text."
    )


def read(file: h5py.File, place: str, dtype: str, part: Any) -> np.ndarray:
    array = np.asarray(find(file, place)[part])
    wanted = np.dtype(dtype)
    if wanted.kind == "U":
        return np.asarray(np.strings.decode(array, "utf-8", "surrogatepass"), str)
    if wanted.kind not in "iufcbMm":
        raise ValueError(f"{place} has the type {dtype}")
    return array.astype(wanted, copy=False)


def find(file: h5py.File, place: str) -> h5py.Dataset:
    """A dataset that lies wholly in this file. HDF5 would otherwise open other files, and load filters' code."""
    found = file
    for name in place.split("/"):
        if found.id.links.get_info(name.encode()).type != h5py.h5l.TYPE_HARD:
            raise ValueError(f"{place} is a link")
        found = found[name]
    if not isinstance(found, h5py.Dataset):
        raise ValueError(f"{place} is not a dataset")
    properties = found.id.get_create_plist()
    filters = {properties.get_filter(position)[0] for position in range(properties.get_nfilters())}
    if found.is_virtual or properties.get_external_count() or filters - _BUILT_IN_FILTERS:
        raise ValueError(f"{place} depends on another file")
    return found


def under(prefix: Key, arrays: Mapping[Key, Any]) -> dict[Key, Any]:
    """The arrays with `prefix` before each key."""
    return {(*prefix, *key): array for key, array in arrays.items()}


def below(prefix: Key, arrays: Mapping[Key, Any]) -> dict[Key, Any]:
    """Undoes `under`, and leaves out the other arrays."""
    return {key[len(prefix) :]: array for key, array in arrays.items() if key[: len(prefix)] == prefix}
