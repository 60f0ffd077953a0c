"""What a run records: arrays with a row for each step, which grow as it goes."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

Key = tuple[str, ...]
"""Names a record: `("ess",)`, or a stage, a statistic and a component: `("filtered", "mean", "h")`."""


_MOST_WAITING = 1024


@attrs.frozen(eq=False)
class RecordLayout:
    """How to read records that are packed as a row of floats for each step."""

    places: Mapping[Key, int | np.ndarray]
    others: Callable[[np.ndarray], dict[Key, np.ndarray]]
    """Works out the columns that are not floats."""
    stages: dict[str, dict[Key, int | np.ndarray]] = attrs.field(init=False)
    """The same places, by the first part of their keys and then by the rest."""

    @stages.default
    def _by_stage(self) -> dict[str, dict[Key, int | np.ndarray]]:
        firsts = dict.fromkeys(key[0] for key in self.places)
        return {first: {key[1:]: at for key, at in self.places.items() if key[0] == first} for first in firsts}

    def columns(self, records: np.ndarray) -> dict[Key, np.ndarray]:
        return {key: records[:, place] for key, place in self.places.items()} | self.others(records)


class PackedRow(NamedTuple):
    """One step's packed record."""

    numbers: np.ndarray
    layout: RecordLayout

    def number(self, key: Key) -> float:
        return self.numbers.item(self.layout.places[key])

    def under(self, first: str) -> dict[Key, Any]:
        """The values whose keys begin with `first`, by the rest of their keys."""
        numbers = self.numbers
        return {key: numbers[place] for key, place in self.layout.stages.get(first, {}).items()}


class Table:
    """Row t - 1 belongs to step t. A float that was never written is NaN."""

    def __init__(self, capacity: int = 0, columns: Mapping[Key, np.ndarray] | None = None) -> None:
        self._capacity = capacity
        self._columns = {key: array.copy() for key, array in (columns or {}).items()}
        self._waiting: list[tuple[int, np.ndarray, RecordLayout]] = []

    @property
    def columns(self) -> dict[Key, np.ndarray]:
        waiting, self._waiting = self._waiting, []
        for _, group in itertools.groupby(waiting, lambda each: id(each[2])):
            firsts, parts, layouts = zip(*group, strict=True)
            records = np.concatenate(parts)
            self.put_many(firsts[0], layouts[0].columns(records))
        return self._columns

    def put_packed(self, first: int, records: np.ndarray, layout: RecordLayout) -> None:
        """They are unpacked only when they are read, since that takes longer than a small filter's step."""
        waiting = self._waiting
        if waiting and (len(waiting) >= _MOST_WAITING or waiting[-1][0] + len(waiting[-1][1]) != first):
            _ = self.columns
        self._waiting.append((first, records, layout))

    def last_packed(self, row: int) -> PackedRow | None:
        """The record of this row, if nothing else has been written since it alone was."""
        if self._waiting:
            first, records, layout = self._waiting[-1]
            if first == row and len(records) == 1:
                return PackedRow(records[0], layout)
        return None

    def put(self, row: int, record: Mapping[Key, Any]) -> None:
        columns = self.columns
        for key, value in record.items():
            column = columns.get(key)
            if column is None or row >= len(column):
                column = self._grown(key, row + 1, np.asarray(value))
            column[row] = value

    def put_many(self, first: int, columns: Mapping[Key, np.ndarray]) -> None:
        for key, rows in columns.items():
            stop = first + len(rows)
            self.put(stop - 1, {key: rows[-1]})
            self.columns[key][first:stop] = rows

    def erase(self, first: int, stop: int) -> None:
        """Makes these rows as if they had never been written."""
        for column in self.columns.values():
            column[first:stop] = _blank(column)

    def head(self, rows: int) -> dict[Key, np.ndarray]:
        """Views of the first rows."""
        for key, column in self.columns.items():
            if len(column) < rows:
                self._grown(key, rows, column[0])
        return {key: column[:rows] for key, column in self.columns.items()}

    def _grown(self, key: Key, rows: int, like: np.ndarray) -> np.ndarray:
        old = self.columns.get(key, ())
        shape = (max(rows, self._capacity, 2 * len(old)), *like.shape)
        new = np.full(shape, _blank(like), like.dtype)
        if len(old):
            new[: len(old)] = old
        self.columns[key] = new
        return new


def _blank(column: np.ndarray) -> float:
    return np.nan if column.dtype.kind == "f" else 0
