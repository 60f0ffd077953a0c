"""Which rows of a cloud the kernel summarises, and where it writes each summary."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from smcframe.backends.cpu.loop_codegen import RECORD
from smcframe.backends.cuda.loop_codegen import LINE
from smcframe.model.signature import Component


class Place(NamedTuple):
    """Where an array is in a cloud."""

    row: int
    form: Component

    @property
    def rows(self) -> range:
        return range(self.row, self.row + self.form.width)


def places_from(row: int, forms: Mapping[str, Component]) -> dict[str, Place]:
    """Those of arrays that follow one another."""
    rows = itertools.accumulate((form.width for form in forms.values()), initial=row)
    return {name: Place(first, form) for (name, form), first in zip(forms.items(), rows, strict=False)}


class Lines:
    """A line is one row under one set of weights. `followed` are the rows that a window of `lag + 1` steps holds."""

    def __init__(self, probabilities: Sequence[float], followed: Sequence[int] = (), lag: int = 0) -> None:
        self._probabilities, self._followed = np.array(probabilities, np.float64), np.array(followed, np.int64)
        self.window = len(followed) * (lag + 1)
        self.record_width = RECORD
        self._lines: list[tuple[int, ...]] = []
        self._predicted = 0

    def add(self, place: Place, is_predicted: bool = False, earliest: int = 0) -> np.ndarray:
        """Gives the columns of a record that then hold an array's table, as `statistics` takes it."""
        width = 2 + len(self._probabilities)
        columns = self.record_width + np.arange(place.form.width * width).reshape(-1, width)
        at = self._predicted if is_predicted else len(self._lines)
        firsts = zip(place.rows, columns[:, 0].tolist(), strict=True)
        self._lines[at:at] = [(row, place.form.integer, column, earliest) for row, column in firsts]
        self._predicted += place.form.width * is_predicted
        self.record_width += columns.size
        return columns.reshape(*place.form.rows, width)

    def arrays(self) -> dict[str, np.ndarray]:
        """This and `counts` are its fields of a `Job`."""
        lines = np.array(self._lines, np.int64).reshape(-1, LINE)
        return {"lines": lines, "probabilities": self._probabilities, "followed": self._followed}

    def counts(self) -> dict[str, int]:
        return {
            "predicted_lines": self._predicted,
            "line_count": len(self._lines),
            "points": len(self._probabilities),
            "window": self.window,
            "followed_count": len(self._followed),
        }
