"""The grid's axes: one for each number in the state."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import attrs
import numpy as np

from smcframe.exact.problem import require_memory
from smcframe.model.dynamics import Arrays
from smcframe.model.signature import Component


def label(name: str, row: int | None) -> str:
    return name if row is None else f"{name}[{row}]"


@attrs.frozen
class Cells:
    """`size` equal cells from `low` to `high`, each with a node at its centre."""

    low: float
    high: float
    size: int
    integer: bool = False

    @property
    def width(self) -> float:
        return (self.high - self.low) / self.size

    @property
    def nodes(self) -> np.ndarray:
        centres = self.low + self.width * (np.arange(self.size) + 0.5)
        return np.rint(centres).astype(np.int64) if self.integer else centres

    @property
    def edges(self) -> np.ndarray:
        return np.linspace(self.low, self.high, self.size + 1)

    @property
    def bounds(self) -> tuple[float, float]:
        """As the user gives them."""
        return (self.low + 0.5, self.high - 0.5) if self.integer else (self.low, self.high)

    def moves(self) -> Cells:
        """The cells of all the differences between two nodes."""
        reach = (self.size - 0.5) * self.width
        return Cells(-reach, reach, 2 * self.size - 1, self.integer)


@attrs.frozen
class Axis:
    name: str
    row: int | None
    cells: Cells

    @property
    def label(self) -> str:
        return label(self.name, self.row)


@attrs.frozen(eq=False)
class Lattice:
    """An array on the lattice has a dimension for each axis, of length 1 where it does not vary."""

    axes: tuple[Axis, ...]
    forms: Mapping[str, Component]
    """The carried arrays. A hidden one that nothing reads has no axis."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.cells.size for axis in self.axes)

    def of(self, names: Collection[str]) -> tuple[int, ...]:
        """The axes of some components."""
        return tuple(at for at, axis in enumerate(self.axes) if axis.name in names)

    def shape_of(self, axes: Collection[int]) -> tuple[int, ...]:
        return tuple(size if at in axes else 1 for at, size in enumerate(self.shape))

    def state(self, indices: Mapping[int, np.ndarray], size: int) -> Arrays:
        """Particles at the given nodes of some axes, and in the middle of the others."""
        x: Arrays = {name: np.zeros((*form.rows, size), form.dtype) for name, form in self.forms.items()}
        for at, axis in enumerate(self.axes):
            x[axis.name][... if axis.row is None else axis.row] = axis.cells.nodes[
                indices.get(at, axis.cells.size // 2)
            ]
        return x

    def span(self, axes: Sequence[int]) -> tuple[Arrays, int]:
        """A particle for each combination of nodes of some axes, and how many those are."""
        shape = self.shape_of(axes)
        size = math.prod(shape)
        indices = np.unravel_index(np.arange(size), shape)
        return self.state({at: indices[at] for at in axes}, size), size

    def require(self, numbers: float, what: str) -> None:
        """Refuses work that holds more floats than there is memory for."""
        nodes = " x ".join(f"{axis.cells.size:,} ({axis.label})" for axis in self.axes)
        require_memory(numbers, f"On a grid of {nodes} nodes, {what} needs {{}}: give fewer nodes=.")


def marginal(masses: np.ndarray, axes: Iterable[int]) -> np.ndarray:
    """The sum over all other dimensions, which are left with length 1."""
    kept = set(axes)
    others = tuple(at for at, size in enumerate(masses.shape) if size > 1 and at not in kept)
    return masses.sum(axis=others, keepdims=True) if others else masses


def varying(array: np.ndarray) -> set[int]:
    return {at for at, size in enumerate(np.shape(array)) if size > 1}


def reduced(array: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """The array with length 1 in each dimension along which it is constant."""
    for at in varying(array):
        first = array.take([0], axis=at)
        if np.all(np.abs(array - first) <= tolerance):
            array = first
    return array
