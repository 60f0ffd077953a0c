"""The rows of parameters and streams that `Pipeline.log_likelihoods` is given."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from smcframe.data.frames import columns_of
from smcframe.engine.settings import plain
from smcframe.errors import OptionError
from smcframe.model.rng import Stream
from smcframe.pipeline.jobs.likelihoods import Row
from smcframe.support.validation import whole


def as_rows(values: Any, streams: Any, current: Callable[[str], Any]) -> list[Row]:
    """`current` gives the value that a path has now, or raises an error if there is no such path."""
    pairs = values.items() if isinstance(values, Mapping) else columns_of(values)
    if pairs is None:
        raise OptionError(f"values is a {type(values).__name__}: give values by path, such as {{'phi': [0.9, 0.95]}}.")
    columns, paths = {}, _listed(streams)
    for name, each in pairs:
        if not isinstance(name, str):
            raise OptionError(f"{name!r} is not a path: name a parameter in text, such as 'tau2'.")
        columns[name] = _listed(each, isinstance(current(name), np.ndarray))
    lengths = {name: len(each) for name, each in (columns | {"streams": paths}).items() if isinstance(each, list)}
    if len(set(lengths.values())) != 1:
        given = f"have the lengths {lengths}" if lengths else "hold no list"
        raise OptionError(f"The values and streams {given}: give each a value for every row, or one for all.")
    (count,) = set(lengths.values())

    def column(given: Any) -> Sequence[Any]:
        return given if isinstance(given, list) else [given] * count

    points = zip(*map(column, columns.values()), strict=True) if columns else [()] * count
    own = [(at,) for at in range(count)] if paths is None else map(_stream, column(paths))
    return [(dict(zip(columns, point, strict=True)), stream) for point, stream in zip(points, own, strict=True)]


def digest_of(rows: Sequence[Row]) -> str:
    return hashlib.sha256(json.dumps(plain(rows)).encode()).hexdigest()


def _listed(given: Any, as_arrays: bool = False) -> Any:
    """A list with a value for each row, or else the one value for all. A table's rows are tuples or arrays."""
    if isinstance(given, list | tuple | range):
        return [each.item() if isinstance(each, np.generic) else each for each in given]
    if hasattr(given, "__array__"):
        array = np.asarray(given)
        if array.ndim < 2:
            return array.tolist()
        return list(array.copy()) if as_arrays else [tuple(row) for row in array.tolist()]
    return given


def _stream(given: Any) -> Stream:
    path = given if isinstance(given, tuple) else (given,)
    return tuple(each if isinstance(each, str) else whole("A stream's number", each, 0) for each in path)
