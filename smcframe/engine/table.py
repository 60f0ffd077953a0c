"""What a run records: arrays with a row for each step, which grow as it goes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

Key = tuple[str, ...]
"""Names a record: `("ess",)`, or a stage, a statistic and a component: `("filtered", "mean", "h")`."""


class Table:
    """Row t - 1 belongs to step t. A float that was never written is NaN."""

    def __init__(self, capacity: int = 0, columns: Mapping[Key, np.ndarray] | None = None) -> None:
        self._capacity = capacity
        self.columns: dict[Key, np.ndarray] = {key: array.copy() for key, array in (columns or {}).items()}

    def put(self, row: int, record: Mapping[Key, Any]) -> None:
        for key, value in record.items():
            column = self.columns.get(key)
            if column is None or row >= len(column):
                column = self._grown(key, row + 1, np.asarray(value))
            column[row] = value

    def put_many(self, first: int, columns: Mapping[Key, np.ndarray]) -> None:
        for key, rows in columns.items():
            stop = first + len(rows)
            self.put(stop - 1, {key: rows[-1]})
            self.columns[key][first:stop] = rows

    def head(self, rows: int) -> dict[Key, np.ndarray]:
        """Views of the first rows."""
        for key, column in self.columns.items():
            if len(column) < rows:
                self._grown(key, rows, column[0])
        return {key: column[:rows] for key, column in self.columns.items()}

    def _grown(self, key: Key, rows: int, like: np.ndarray) -> np.ndarray:
        old = self.columns.get(key, ())
        shape = (max(rows, self._capacity, 2 * len(old)), *like.shape)
        new = np.full(shape, np.nan if like.dtype.kind == "f" else 0, like.dtype)
        if len(old):
            new[: len(old)] = old
        self.columns[key] = new
        return new
