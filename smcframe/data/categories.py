"""Categorical covariates. Each becomes a covariate of zeros and ones for every level, named `<covariate>:<level>`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from smcframe.data.frames import Columns, is_pandas, labels_of
from smcframe.data.lazy import pd
from smcframe.errors import DataError, suggest


def with_indicators(columns: Columns) -> Iterator[tuple[Any, Any]]:
    """The columns, with each one of text or of a categorical type replaced by its levels' indicators."""
    for name, column in columns:
        if not _is_categorical(column):
            yield name, column
            continue
        cells = pd.Categorical(column.array if is_pandas(column, "Series") else column)
        for code, level in enumerate(cells.categories):
            ones = np.where(cells.codes < 0, np.nan, cells.codes == code)
            yield f"{name}:{level}", ones if labels_of(column) is None else pd.Series(ones, column.index)


def _is_categorical(column: Any) -> bool:
    """Text among numbers is a mistake, and so are numbers written as text."""
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "name", "") == "category":
        return True
    if not (isinstance(column, list | tuple) or (getattr(dtype, "kind", "f") in "OUT" and column.ndim == 1)):
        return False
    if not any(isinstance(cell, str) for cell in column):
        return False
    cells = pd.Series(list(column), dtype=object).dropna()
    return all(isinstance(cell, str) for cell in cells) and pd.to_numeric(cells, errors="coerce").isna().mean() > 0.5


def categories_of(covariates: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    """For each categorical covariate, the names of its indicators."""
    groups: dict[str, list[str]] = {}
    for name, values in covariates.items():
        if ":" in name and values.ndim == 1 and np.isin(values, (0, 1)).all():
            groups.setdefault(name.partition(":")[0], []).append(name)
    return {name: own for name, own in groups.items() if np.all(sum(covariates[each] for each in own) == 1)}


def with_levels_of(past: Mapping[str, np.ndarray], rows: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Later rows, which may lack some of the levels that the past has, and must have no others."""
    for name, levels in categories_of(past).items():
        given = [each for each in rows if each.startswith(f"{name}:")]
        if new := [each.partition(":")[2] for each in given if each not in levels and rows[each].any()]:
            known = [each.partition(":")[2] for each in levels]
            raise DataError(
                f"The covariate {name!r} is {new[0]!r}, a level that the data before it lack. {suggest(new[0], known)}"
            )
        if given:
            zeros = np.zeros(len(rows[given[0]]))
            rows = {key: rows[key] for key in rows if key not in given} | {key: rows.get(key, zeros) for key in levels}
    return rows
