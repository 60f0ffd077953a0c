"""Vectors and matrices from any mix of constants and per-particle values."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from smcframe.errors import ModelError


def _listed(values: Any, function: str) -> list[Any]:
    try:
        items = iter(values)
    except TypeError:
        raise ModelError(f"smc.{function} was given {values!r} where it takes a list.") from None
    return list(items)


def stack(values: Iterable[Any]) -> Any:
    """A vector: `(d, m)`, or `(d, 1)` if every value is a constant. A vector among the values adds its rows."""
    rows = []
    for position, value in enumerate(_listed(values, "stack")):
        if isinstance(value, list | tuple) or np.ndim(value) > 2:
            raise ModelError(
                f"smc.stack: value {position} is neither a number, a per-particle array nor a vector. "
                "For a list of rows, use smc.matrix."
            )
        rows.extend([value[row] for row in range(value.shape[0])] if np.ndim(value) == 2 else [value])
    if not rows:
        raise ModelError("smc.stack was given no values: a vector needs at least one.")
    sizes = {np.shape(row)[0] for row in rows if np.ndim(row)} - {1}
    if len(sizes) > 1:
        raise ModelError(
            f"smc.stack was given arrays of lengths {sorted(sizes)}: a 1-D array is per particle, so give a "
            "constant vector as separate numbers or with shape (d, 1)."
        )
    shape = (sizes.pop() if sizes else 1,)
    return np.stack([np.broadcast_to(row, shape) for row in rows])


def matrix(rows: Iterable[Iterable[Any]]) -> Any:
    """A matrix: `(r, c)` if every entry is a constant, and otherwise `(r, c, m)`."""
    entries = [_listed(row, "matrix") for row in _listed(rows, "matrix")]
    lengths = [len(row) for row in entries]
    flat = [entry for row in entries for entry in row]
    if len(set(lengths)) != 1 or any(np.ndim(entry) > 1 for entry in flat):
        raise ModelError(
            f"smc.matrix was given rows of lengths {lengths}: give rows of one length, "
            "each entry a number or a per-particle array."
        )
    stacked = stack(flat)
    particles = stacked.shape[1:] if any(np.ndim(entry) for entry in flat) else ()
    return np.reshape(stacked, (len(entries), lengths[0], *particles))


def matvec(left: Any, vector: Any) -> Any:
    """A matrix times a vector, for each particle: `(r, c)` or `(r, c, m)`, times `(c, m)` or `(c, 1)`."""
    if isinstance(left, list | tuple) or isinstance(vector, list | tuple):
        raise ModelError("smc.matvec was given a list: build its arguments with smc.matrix and smc.stack.")
    if np.ndim(left) not in (2, 3) or np.ndim(vector) != 2 or left.shape[1] != vector.shape[0]:
        raise ModelError(
            f"smc.matvec was given shapes {np.shape(left)} and {np.shape(vector)}: "
            "give (r, c) or (r, c, m), and (c, m) or (c, 1)."
        )
    return left @ vector if np.ndim(left) == 2 else np.sum(left * vector, axis=1)
