"""The mean, the deviation and the quantiles of equally weighted members, which may be few and have many rows."""

from __future__ import annotations

import numpy as np

from smcframe.engine.by_rows import Chunks, Transpose, joined
from smcframe.engine.partition import Share


def described(values: np.ndarray, share: Share, probabilities: np.ndarray) -> np.ndarray:
    """A table with a line for each row. Each worker describes some of the rows, from all their members."""
    rows = values.reshape(-1, share.size)
    chunks = Chunks(len(rows), share.communicator)
    places = np.clip(np.ceil(probabilities * share.total - 1e-9).astype(np.int64) - 1, 0, None)
    return joined(_table(Transpose.of_chunks(chunks, share).to_rows(rows), places, chunks), share.communicator)


def _table(own: np.ndarray, places: np.ndarray, chunks: Chunks) -> np.ndarray:
    table = np.empty((len(own), 2 + len(places)))

    def describe(part: slice) -> None:
        members = np.ascontiguousarray(own[part], np.float64)
        # About the first member, so that equal members have exactly their own value and no spread.
        deviations = members - members[:, :1]
        shifts = deviations.mean(axis=1)
        deviations -= shifts[:, None]
        table[part, 0] = members[:, 0] + shifts
        table[part, 1] = np.sqrt(np.square(deviations).mean(axis=1))
        if len(places):
            table[part, 2:] = np.sort(members, axis=1)[:, places]

    chunks.each(describe)
    return table
