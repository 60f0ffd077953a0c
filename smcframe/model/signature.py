"""The names, shapes and types of what a model takes and gives."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.scans import ScanForm, with_full_scans
from smcframe.data.series import Series

HIDDEN = "~"
"""Begins the name of an array that travels with the particles but is not a component of the model."""

PREVIOUS = "~previous."
"""With a component's name: its value before the transition. Carried only if the model reads it."""

LAST_Y, PREVIOUS_Y = "~y.", "~previous_y."
"""With an output's name: the observation at this step, and the one before. Carried only if they are read."""
NEW = "~new."
"""Marks the later state, for a function of two consecutive ones."""


@attrs.frozen
class Component:
    """An array with one value, a vector or a field of any shape for each particle."""

    rows: tuple[int, ...] = ()
    integer: bool = False

    @property
    def dtype(self) -> type:
        return np.int64 if self.integer else np.float64

    @property
    def width(self) -> int:
        """The numbers that one particle holds."""
        return math.prod(self.rows)

    @classmethod
    def of(cls, array: np.ndarray) -> Component:
        return cls(array.shape[:-1], array.dtype.kind != "f")


@attrs.frozen
class Output:
    """One distribution of `observation`, and the columns of the data that it matches."""

    first: int
    rows: tuple[int, ...] = ()
    discrete: bool = False
    axes: tuple[int, ...] = ()
    """The shape of its value, if that has several axes. Its columns are then the flattened value."""
    circular: bool = attrs.field(default=False, kw_only=True)
    scan: ScanForm | None = attrs.field(default=None, kw_only=True)
    """Its form, if it is a set of detections."""

    @property
    def width(self) -> int:
        return self.rows[0] if self.rows else 1

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.width)

    def pick(self, row: np.ndarray) -> Any:
        """Its part of a row of data: a number, or a constant vector."""
        return row[self.columns, None] if self.rows else row.item(self.first)


@attrs.define
class Signature:
    """What the trial before a run found out about a model."""

    components: dict[str, Component] = attrs.Factory(dict)
    derived: dict[str, Component] = attrs.Factory(dict)
    outputs: dict[str, Output] = attrs.Factory(dict)
    named_outputs: bool = False
    """Whether `observation` gives a mapping. If not, `outputs` has one entry."""
    uses: set[str] = attrs.Factory(set)
    """Which of `rng`, `previous`, `previous_y` and `backward` the model uses or has."""
    angles: tuple[str, ...] = ()
    """The components and derived values that are angles."""
    drawn_on_circle: set[str] = attrs.Factory(set)
    """The components that the model draws from a circular distribution, whether or not it calls them angles."""

    @property
    def carried(self) -> dict[str, Component]:
        """The components, and the hidden arrays that `step.previous` and `step.previous_y` need."""
        arrays = dict(self.components)
        if "previous" in self.uses:
            arrays |= {PREVIOUS + name: component for name, component in self.components.items()}
        if "previous_y" in self.uses:
            for prefix in (LAST_Y, PREVIOUS_Y):
                arrays |= {prefix + name: Component(output.rows) for name, output in self.outputs.items()}
        return arrays

    @property
    def circular_outputs(self) -> tuple[str, ...]:
        """The outputs that are angles."""
        return tuple(name for name, output in self.outputs.items() if output.circular)

    @property
    def circular_columns(self) -> np.ndarray:
        """For each observed column, whether it is an angle."""
        return np.array([output.circular for output in self.outputs.values() for _ in range(output.width)], bool)

    @property
    def ordered_columns(self) -> np.ndarray:
        """For each observed column, whether it has a meaning alone. Of a set of detections, only the number has."""
        ordered = np.ones(self.width, bool)
        for output in self.outputs.values():
            if output.scan:
                ordered[output.columns][1:] = False
        return ordered

    @property
    def output_widths(self) -> dict[str, int]:
        """How many columns of the data each output covers."""
        return {name: output.width for name, output in self.outputs.items()}

    @property
    def width(self) -> int:
        """The number of observed columns."""
        return max((output.columns.stop for output in self.outputs.values()), default=0)

    def with_full_scans(self, series: Series) -> Series:
        """The data with any sets of detections checked, and made as wide as their outputs."""
        forms = {name: output.scan for name, output in self.outputs.items() if output.scan}
        if not (forms and series.values.shape[1]):
            return series
        return with_full_scans(series, forms, len(self.outputs) == 1 and not (self.named_outputs and series.names))


def visible(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays that are not hidden."""
    return {name: array for name, array in arrays.items() if not name.startswith(HIDDEN)}
