"""A kernel's stages, and the tables of shared values that they read: a row for each filter, step and sub-step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import jit
from smcframe.backends.cpu.compiled_model import CompiledStage
from smcframe.backends.cpu.propagate import SUBSTEP
from smcframe.backends.cpu.structs import Packed
from smcframe.backends.cuda.stages import SplitStage, Tabled, split
from smcframe.kernels import ir
from smcframe.kernels.ir import Value

FIRST_SUBSTEP = Layout.Y
"""A step's row begins as its inputs do, up to this column, which holds the row of its first sub-step."""


class Slot(NamedTuple):
    """A stage's place in a kernel."""

    compiled: CompiledStage
    stage: SplitStage
    when: int
    """A bit for each kind of step at which it runs, as in `propagate`."""
    role: int
    filter_column: int
    step_column: int
    """Where its words begin in a filter's row, and in the row of a step or a sub-step."""


class Programs:
    """What a kernel runs on a particle: x0's stage, a step's stages, and then `extras`, which give further rows."""

    def __init__(self, rows: int, start: Packed | None, step: Packed | None, extras: Sequence[Packed] = ()) -> None:
        self.rows = rows
        self.columns = step.fields.width if step else 0
        """Those of a row of the data."""
        self.filter_width, self.step_width, self.substep_width = 0, FIRST_SUBSTEP + 1, 0
        self.lacking = 0
        """The kinds of step for which a stage has no code."""
        self.start = self._slots(start, at_x0=True)
        self.step = self._slots(step)
        self.extras = [slot for program in extras for slot in self._slots(program)]
        self.derived_rows = sum(slot.stage.outputs for slot in self.extras)

    @property
    def description(self) -> str:
        """All that decides the code."""
        programs = self.start, self.step, self.extras
        slots = [[(each.compiled.graph, each.compiled.draws, *each[2:]) for each in slots] for slots in programs]
        return repr((self.rows, self.columns, self.lacking, slots))

    def __iter__(self) -> Iterator[Slot]:
        return iter((*self.start, *self.step, *self.extras))

    def environments(self, upload: Callable[[np.ndarray], int]) -> np.ndarray:
        """A filter's row with each stage's constants, and the addresses that `upload` gives its tables."""
        row = np.zeros(self.filter_width, np.int64)
        for slot in self:
            own = row[slot.filter_column :][: slot.stage.lowered.words]
            own[:] = slot.compiled.environment[: len(own)]
            own[slot.compiled.graph.parameters :: 2] = list(map(upload, slot.compiled.tables))
        return row

    def by_filter(self, environments: np.ndarray, thetas: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """`inputs` are those of x0, which are the same for all filters."""
        table = np.tile(environments, (len(thetas), 1))
        for slot in self:
            out = table[:, slot.filter_column + slot.stage.lowered.words :]
            _fill(out, slot, slot.stage.by_filter, np.broadcast_to(inputs, (len(thetas), len(inputs))), thetas)
        return table

    def by_step(self, inputs: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tables of these steps and of their sub-steps. Any `theta` will do, since nothing in them reads it."""
        counts = inputs[:, Layout.SUBSTEPS]
        steps = np.zeros((len(inputs), self.step_width), np.int64)
        steps[:, :FIRST_SUBSTEP] = inputs[:, :FIRST_SUBSTEP]
        steps[:, FIRST_SUBSTEP] = np.cumsum(counts) - counts
        parts = np.repeat(inputs, counts, axis=0)
        floats, ahead = parts.view(np.float64), np.repeat(np.cumsum(counts), counts) - 1 - np.arange(len(parts))
        floats[:, Layout.DT] /= parts[:, Layout.SUBSTEPS]
        floats[:, Layout.TIME] -= ahead * floats[:, Layout.DT]
        substeps = np.zeros((len(parts), self.substep_width), np.int64)
        for slot in (*self.step, *self.extras):
            table, told = (substeps, parts) if slot.role == SUBSTEP else (steps, inputs)
            thetas = np.broadcast_to(theta, (len(told), len(theta)))
            _fill(table[:, slot.step_column :], slot, slot.stage.by_step, told, thetas)
        return steps, substeps

    def _slots(self, program: Packed | None, at_x0: bool = False) -> list[Slot]:
        slots: list[Slot] = []
        for compiled, when, role in program.held["sequence"] if program else ():
            if compiled is None:
                self.lacking |= 1 << when
            elif slots and slots[-1].compiled is compiled:
                slots[-1] = slots[-1]._replace(when=slots[-1].when | 1 << when)
            else:
                stage, column = split(compiled.graph, at_x0), self.substep_width if role == SUBSTEP else self.step_width
                slots.append(Slot(compiled, stage, 1 << when, role, self.filter_width, column))
                self.filter_width += stage.filter_width
                self.substep_width += stage.by_step.width * (role == SUBSTEP)
                self.step_width += stage.by_step.width * (role != SUBSTEP)
        return slots


def _fill(out: np.ndarray, slot: Slot, tabled: Tabled, inputs: np.ndarray, thetas: np.ndarray) -> None:
    """Has the CPU's code work out a stage's shared values, for each row of inputs and of parameters."""
    if not (tabled.values or tabled.checks):
        return
    compiled, words = slot.compiled, slot.stage.words
    shared = np.empty((len(out), compiled.code.shared_words), np.int64)
    arrays = [number for each in (inputs, thetas, shared) for number in (jit.address_of(each), each.strides[0])]
    _prepare_each.call(compiled.code.prepare, jit.address_of(compiled.environment), len(out), *arrays)
    out[:, 0] = -1 * shared[:, [words[number] for number in tabled.checks]].all(axis=1)
    out[:, 1 : tabled.width] = shared[:, [words[number] for number in tabled.values]]


def _write(
    prepare: Value,
    environment: Value,
    count: Value,
    inputs: Value,
    input_pitch: Value,
    thetas: Value,
    theta_pitch: Value,
    out: Value,
    out_pitch: Value,
) -> Value:
    with ir.loop(count.constant(0), count) as row:
        rows = inputs + row * input_pitch, thetas + row * theta_pitch, out + row * out_pitch
        jit.call(prepare, environment, *rows, result=ir.INTEGER)
    return count


_prepare_each = jit.Native(_write, ir.INTEGER)
