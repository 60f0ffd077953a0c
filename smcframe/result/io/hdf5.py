"""A result as one file."""

from __future__ import annotations

import functools
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from smcframe.engine.table import Key
from smcframe.errors import StorageError
from smcframe.result.data import ResultData
from smcframe.result.io import files, netcdf
from smcframe.result.io.datasets import below, storable, under
from smcframe.result.io.samples import Clouds, by_place, flattened, particles_of
from smcframe.result.io.series import pack_series, unpack_series
from smcframe.result.particles import read_only
from smcframe.support.paths import checked_path
from smcframe.support.validation import flag


def save(result: ResultData, path: str | os.PathLike[str], *, overwrite: bool = False, particles: bool = True) -> None:
    """Writes a result as one HDF5 file, which `load` and xarray read.

    Args:
        result: The result of a run, or of an exact method.
        path: The file. Saving the very same result there again does nothing.
        overwrite: Whether to replace any other file that is there.
        particles: False leaves out the kept clouds, and with them forecasts. A stored history stays in its folder.
    """
    target = checked_path(path)
    overwrite = flag("overwrite", overwrite)
    data, arrays = pack_series(result.series)
    arrays["log_likelihood",] = np.array(result.log_likelihood, np.float64)
    for kind, records in (("columns", result.columns), ("extras", result.extras)):
        arrays |= under((kind,), {key: np.asarray(array) for key, array in records.items()})
    description: dict[str, Any] = {
        "settings": dict(result.settings),
        "probabilities": [float(each) for each in result.probabilities],
        "data": data,
    }
    if flag("particles", particles):
        kept = result.clouds.kept if isinstance(result.clouds, Clouds) else result.clouds
        for (stage, t), cloud in kept.items():
            flat = flattened(cloud.arrays, cloud.unnormalised, cloud.gaussian)
            arrays |= under(("particles", stage, str(t)), flat)
    description["contents"] = _digest(description, arrays)
    with files.writing(target):
        if target.is_dir():
            raise StorageError(f"{target} is a folder: give a file's name, such as {target / 'result.h5'}.")
        if target.exists() and not overwrite:
            if _contents(target) == description["contents"]:
                return
            raise StorageError(f"{target} exists: choose another name, or pass overwrite=True to replace it.")
    files.write(target, "result", description, arrays, lay_out=functools.partial(netcdf.lay_out, result))


def read_fields(path: Path) -> dict[str, Any]:
    """The fields of the result in a file."""
    with files.opened(path, "result") as stored:
        arrays = stored.arrays()
        places = by_place(below(("particles",), arrays))
        return {
            "log_likelihood": arrays["log_likelihood",].item(),
            "series": unpack_series(stored.description["data"], arrays),
            "columns": {key: read_only(column) for key, column in below(("columns",), arrays).items()},
            "probabilities": tuple(stored.description["probabilities"]),
            "settings": stored.description["settings"],
            "extras": below(("extras",), arrays),
            "clouds": {place: particles_of(place[1], flat) for place, flat in places.items()},
        }


def _digest(description: Mapping[str, Any], arrays: Mapping[Key, np.ndarray]) -> str:
    settings = {**description["settings"], "environment": None}
    checksum = xxhash.xxh3_128(json.dumps({**description, "settings": settings}, sort_keys=True).encode())
    for key in sorted(arrays):
        checksum.update(json.dumps([key, arrays[key].shape]).encode())
        checksum.update(np.ascontiguousarray(storable(key, arrays[key])).reshape(-1).view(np.uint8).data)
    return checksum.hexdigest()


def _contents(path: Path) -> str | None:
    try:
        with files.opened(path, "result") as stored:
            return stored.description["contents"]
    except StorageError:
        return None
