"""The rows of a series at which a graph is compared with its model, when all would cost too much."""

from __future__ import annotations

import math

import numpy as np

from smcframe.data.series import Series

_FEWEST_FOR_A_COLUMN = 4
_FIRST_VALUES, _FIRST_FRACTIONS = 32, 4
"""How many new values of a column are compared online. Whole numbers may be codes, each with its own effect."""


def telling_rows(series: Series, most: int) -> list[int]:
    """Every row, if there are at most `most`. Otherwise a spread, and those where something unusual happens."""
    if len(series) <= most:
        return list(range(len(series)))
    columns = _columns(series).T
    each = max(_FEWEST_FOR_A_COLUMN, most // len(columns))
    picks = [_spread(len(series), most // 2)]
    for column in columns:
        whole = column == np.rint(column)
        picks += [_records(column, each), _records(-column, each)]
        picks += [_rare(column, each), _rare(np.sign(column) * (1 + whole), each)]
    if series.values.size:
        picks += [_records(np.fmax.reduce(sign * series.values, axis=1), each) for sign in (1, -1)]
    return np.unique(np.concatenate(picks)).tolist()


def _columns(series: Series) -> np.ndarray:
    """`(rows, columns)`: each step's length, how many of its values are present, and its covariates."""
    gaps = np.diff(series.times, prepend=series.t0).astype(np.float32)  # rounding makes even gaps unequal
    return np.column_stack([gaps, series.present, *series.covariates.values()]).astype(float)


def _spread(count: int, most: int) -> np.ndarray:
    """The first, the last, and others by the golden ratio, which keeps in step with no season."""
    fractions = np.arange(max(most - 1, 1)) * ((math.sqrt(5) - 1) / 2) % 1
    return np.append((fractions * count).astype(int), count - 1)


def _records(column: np.ndarray, most: int) -> np.ndarray:
    """The rows that are higher than all before them. In a rising column that is every row, so they are thinned."""
    rows = np.flatnonzero(np.diff(np.fmax.accumulate(np.nan_to_num(column, nan=-1e308)), prepend=-math.inf) > 0)
    return rows if len(rows) <= most else rows[_spread(len(rows), most)]


def _rare(column: np.ndarray, most: int) -> np.ndarray:
    """The first row of each value, and then all the rows of values that few rows have, the rarest first."""
    _, firsts, which, counts = np.unique(column, return_index=True, return_inverse=True, return_counts=True)
    if len(firsts) == len(column):
        return firsts[:0]
    by_rarity = np.argsort(counts[which], kind="stable")[:most]
    firsts = firsts if len(firsts) <= most else firsts[_spread(len(firsts), most)]
    return np.append(firsts, by_rarity[counts[which[by_rarity]] <= most])


class ArrivingRows:
    """The same choice for a series that grows a row at a time."""

    def __init__(self) -> None:
        self._seen: list[set[float]] = []
        self._ranges: list[tuple[float, float]] = []
        self._chosen: list[int] = []

    def is_telling(self, series: Series) -> bool:
        """Whether the last row is number 1, 2, 4 and so on, or has a new value or extreme in some column."""
        count = len(series.times)
        telling = not count & (count - 1)
        row = [series.times.item(-1) - (series.times.item(-2) if count > 1 else series.t0), series.present.item(-1)]
        for array in series.covariates.values():
            row += array[-1].ravel().tolist()
        if len(row) != len(self._seen):
            self._seen = [set() for _ in row]
            self._ranges = [(a, a) for a in row]
            self._chosen = [0] * len(row)
        for at, value in enumerate(row):
            seen, (low, high) = self._seen[at], self._ranges[at]
            if value not in seen and len(seen) < (_FIRST_FRACTIONS if value % 1 else _FIRST_VALUES):
                seen.add(value)
                telling = True
            if not low <= value <= high:
                self._ranges[at] = min(low, value), max(high, value)
                # A rising column has its turn now and then.
                if self._chosen[at] < _FIRST_VALUES + 4 * count.bit_length():
                    self._chosen[at] += 1
                    telling = True
        return telling
