"""One call of an equation as a linear map of masses on the lattice.

The whole transition matrix is never formed. The new axes are brought in one at a time, and each old one is
summed out as soon as nothing more depends on it. A static component or a lag is only a change of name.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from smcframe.exact.conditionals import Conditional, EquationReader, LocationMixture
from smcframe.exact.lattice import marginal
from smcframe.exact.tables import Shift, Table, tabulated


@attrs.frozen(eq=False)
class _Stage:
    """Brings in the dimension `new` and sums out `old`, for each node of `batches` and of `rows`."""

    table: Table
    batches: list[int]
    rows: list[int]
    old: list[int]
    new: int


class Operator:
    """A chain of `_Stage`s. With `initial`, there is no old state, and `forward` starts from a single mass of 1."""

    def __init__(self, reader: EquationReader, *, initial: bool = False, lasting: bool = True) -> None:
        self._reader = reader
        self._count = reader.count
        self._lasting = lasting
        waiting = reader.conditionals()
        self._copies = {} if initial else self._take_copies(waiting)
        self._stages: list[_Stage] = []
        held = set() if initial else set(range(self._count))
        while waiting:
            held &= self._needed(waiting)
            ready = [at for at, each in waiting.items() if each.parents <= held]
            at = min(ready, key=lambda at: self._size_after(at, waiting, held))
            self._stages.append(self._stage(at, waiting.pop(at), held, self._needed(waiting)))
            held = held - set(self._stages[-1].old) | {self._count + at}
        self._ends = [self._copies.get(at, self._count + at) for at in range(self._count)]

    @property
    def nbytes(self) -> int:
        return sum(stage.table.nbytes for stage in self._stages)

    def forward(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masses one step on, and those that passed below and above each axis's bounds."""
        masses = masses.reshape(masses.shape + (1,) * self._count)
        lost = np.zeros((self._count, 2))
        for stage in self._stages:
            before = [stage.batches, stage.rows, stage.old]
            folded = self._folded(marginal(masses, (at for group in before for at in group)), before)
            lost[stage.new - self._count] = folded.sum(axis=1).ravel() @ stage.table.leaving
            masses = self._unfolded(stage.table.forward(folded), [*stage.batches, *stage.rows, stage.new])
        ends = self._folded(marginal(masses, self._ends), [[at] for at in self._ends])
        return np.ascontiguousarray(ends), lost

    def backward(self, values: np.ndarray) -> np.ndarray:
        """For each old node, the expectation of a function of the new ones."""
        values = self._unfolded(values, self._ends)
        for stage in reversed(self._stages):
            folded = stage.table.backward(self._folded(values, [stage.batches, stage.rows, [stage.new]]))
            values = self._unfolded(folded, [*stage.batches, *stage.rows, *stage.old])
        return self._folded(values, [[at] for at in range(self._count)])

    def _take_copies(self, waiting: dict[int, Conditional]) -> dict[int, int]:
        """The new axes that are old ones under another name."""
        copies: dict[int, int] = {}
        for at, conditional in list(waiting.items()):
            for old in conditional.parents & (set(range(self._count)) - set(copies.values())):
                alike = isinstance(conditional, LocationMixture) and conditional.is_copy_of(self._reader.nodes(old))
                if alike and self._reader.lattice.axes[old].cells == self._reader.lattice.axes[at].cells:
                    copies[at] = old
                    del waiting[at]
        return copies

    def _needed(self, waiting: dict[int, Conditional]) -> set[int]:
        new = range(self._count, 2 * self._count)
        return {*new, *self._copies.values()}.union(*(each.parents for each in waiting.values()))

    def _size(self, dimensions: set[int] | list[int]) -> int:
        return math.prod(self._reader.sizes[at] for at in dimensions)

    def _size_after(self, at: int, waiting: dict[int, Conditional], held: set[int]) -> int:
        needed = self._needed({other: each for other, each in waiting.items() if other != at})
        return self._size(held & needed | {self._count + at})

    def _stage(self, at: int, conditional: Conditional, held: set[int], needed: set[int]) -> _Stage:
        reader = self._reader
        parents = conditional.parents
        axis = reader.lattice.axes[at]
        rows = sorted(held - parents)
        moves = None
        if isinstance(conditional, LocationMixture) and at in parents - needed:
            moves = conditional.moves(at, reader.nodes(at))
        old = [at] if moves else sorted(parents - needed)
        batches = sorted(parents - set(old))
        shape = self._size(batches), self._size(old), axis.cells.size
        working = 3 * self._size(rows) * shape[0] * max(shape[1:])

        def weights(numbers: np.ndarray) -> np.ndarray:
            indices = reader.indices(batches if moves else batches + old, numbers)
            cells = axis.cells.moves() if moves else axis.cells
            return reader.weights(at, moves or conditional, indices, len(numbers), cells)

        def require(numbers: float) -> None:
            reader.lattice.require(working + numbers, f"the transition of {axis.label!r}")

        if moves:
            require(24 * shape[0] * shape[2])
        table = Shift(weights(np.arange(shape[0]))) if moves else tabulated(weights, shape, require, self._lasting)
        return _Stage(table, batches, rows, old, self._count + at)

    def _folded(self, array: np.ndarray, groups: list[list[int]]) -> np.ndarray:
        """The array with one dimension for each group of its own."""
        order = [at for group in groups for at in group]
        shape = self._reader.shape(order)
        if array.shape != shape:
            array = np.broadcast_to(array, shape)
        rest = [at for at in range(array.ndim) if at not in order]
        return array.transpose(order + rest).reshape([self._size(group) for group in groups])

    def _unfolded(self, array: np.ndarray, order: list[int]) -> np.ndarray:
        sizes = self._reader.sizes
        whole = order + [at for at in range(len(sizes)) if at not in order]
        array = array.reshape([sizes[at] if at in order else 1 for at in whole])
        return array.transpose([whole.index(at) for at in range(len(sizes))])
