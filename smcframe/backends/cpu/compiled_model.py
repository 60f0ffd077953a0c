"""A model's stages as machine code, with the numbers that they read."""

from __future__ import annotations

import functools
import itertools
import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from smcframe.backends.abstract_graph import AbstractGraph, Layout, lift_constants
from smcframe.backends.cpu import codegen, jit, propagate, routines
from smcframe.backends.cpu.jit import address_of
from smcframe.backends.cpu.schedule import Schedule
from smcframe.backends.cpu.structs import Packed
from smcframe.backends.lowering import lower
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.graph.nodes import Untraceable
from smcframe.graph.recorder import Routine, Stage, Trace, shared_values, with_moments
from smcframe.graph.trace import TraceError, place_of, trace
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Randomness

_FIRST_LEVEL_CACHE = 32 * 1024
MOST_OPERATIONS = 6000
"""For one particle, in all the stages of a step. Each takes about half a millisecond to compile."""
_Entry = tuple[Stage, int, int]
"""A stage, when it runs, and its role."""


class Code(NamedTuple):
    prepare: int
    run: int
    loops: list[int]
    shared_words: int
    spare_rows: int
    samples: bool
    """Whether it has a rejection sampler, which needs a long chunk to keep its vectors full."""
    nanoseconds: int
    """A generous guess at the time that it takes for one particle."""


@functools.lru_cache(maxsize=512)
def _code(abstract_graph: AbstractGraph) -> Code:
    lowered = routines.resolve(lower(abstract_graph))
    schedule = Schedule(lowered)
    description = repr((lowered.nodes, lowered.roots))
    prepare, run = jit.addresses(description, codegen.parts(schedule), ["prepare", "run"])
    loops: list[int] = []
    for loop in lowered.loops:
        loops += (routines.own_loop(loop), 0) if isinstance(loop, str) else routines.numpy_loop(*loop) or ()
    samples = any(node.op == "noise" and node.args for node in abstract_graph.nodes)
    return Code(prepare, run, loops, len(schedule.shared), schedule.row_count, samples, _nanoseconds(lowered))


def _nanoseconds(lowered: routines.Resolved) -> int:
    calls = {lowered.first_loop + 2 * at: routines.nanoseconds(loop) for at, loop in enumerate(lowered.loops)}
    nodes = itertools.compress(lowered.nodes, lowered.varying)
    return math.ceil(sum(calls[node.data[0]] if node.op == "call" else 0.2 for node in nodes))


@attrs.frozen(eq=False)
class CompiledStage:
    code: Code
    environment: np.ndarray
    tables: list[np.ndarray]
    """Kept alive, since the environment has only their addresses."""
    draws: int
    graph: AbstractGraph


def compile_stage(graph: AbstractGraph, parameters: list[float], tables: list[np.ndarray], draws: int) -> CompiledStage:
    code = _code(graph)
    tables = [table.astype(np.int64) if table.dtype == bool else table for table in tables]
    words = [word for table in tables for word in (address_of(table), len(table))] + code.loops
    environment = np.concatenate([np.array(parameters, np.float64).view(np.int64), np.array(words, np.int64)])
    return CompiledStage(code, environment, tables, draws, graph)


class CompiledModel:
    """The model's own programs. Raises `TraceError` for a model that does not compile.

    `whole` takes a particle through a step and scores it. `moving` and `scoring` are its two halves.
    """

    def __init__(self, dynamics: Dynamics, moment: Moment) -> None:
        self._dynamics, self._moment = dynamics, moment
        shared = shared_values(with_moments(dynamics, moment))
        self.layout = Layout(dynamics.signature, shared)
        self._forms = _forms(shared)
        self._width = dynamics.signature.width
        self._format = "=qddqqq" + "d" * dynamics.signature.width
        self._format += "".join("qd"[kind == "f"] * int(np.prod(shape)) for _, shape, kind in self._forms)
        self._stages: dict[Stage, CompiledStage | None] = {}
        self._allowance = MOST_OPERATIONS
        self.calls = 0
        """How many operations on whole arrays the traces took."""
        self.single_precision = False
        self._traces: dict[Stage, Trace] = {name: self._trace(name) for name in ("transition", "score")}
        sequence, rows = self._sequence(), len(self.layout.rows)
        self.whole = self._program(sequence, rows, rows)
        self.moving = self._program(sequence[:-2], rows, rows)
        self.scoring = self._program(sequence[-2:], rows, 0)

    def deriving(self) -> Packed:
        """Raises `TraceError` if the derived values do not compile."""
        self._allowance = MOST_OPERATIONS
        targets = sum(form.width for form in self._dynamics.signature.derived.values())
        return self._program([("derived", propagate.ALWAYS, propagate.MOVE)], len(self.layout.rows), targets)

    def of_routine(self, routine: Routine, rows: int, limit: int = MOST_OPERATIONS) -> Packed:
        """The program for a routine that reads so many rows, at one pattern of step. It may raise `TraceError`."""
        self._allowance = limit
        self._stages.pop(routine, None)
        targets = sum(form.width for form in routine.gives.values())
        return self._program([(routine, propagate.ALWAYS, propagate.MOVE)], rows, targets, routine.weighs)

    @property
    def identity(self) -> tuple[int, ...]:
        """The same for all models that share their machine code."""
        return tuple(self.whole.held["stages"][:, propagate.RUN].tolist())

    def keys(self, randomness: Randomness) -> np.ndarray:
        """The key of each kind of noise that the programs so far draw."""
        return np.array(randomness.keys(list(self.layout.purposes)), np.int64)

    def inputs(self, moment: Moment, substeps: int) -> np.ndarray | None:
        """What the stages are told of a step, or None if its covariates are not of the form that they read."""
        dynamics, width = self._dynamics, self._width
        restarts = not (dynamics.accumulate_over_missing and moment.after_missing)
        values = [moment.t, moment.time, moment.dt, substeps, restarts, moment.present]
        values += moment.y.tolist() if moment.present else [np.nan] * width
        if self._forms:
            shared = shared_values(moment)
            if _forms(shared) != self._forms:
                return None
            values += [number for value in shared.values() for number in np.ravel(value).tolist()]
        return np.frombuffer(bytearray(struct.pack(self._format, *values)), np.int64)

    def write_inputs(self, series: Series, row: int, out: np.ndarray) -> bool:
        """Writes the `inputs` of one row of a series, if they are of the form that the stages read."""
        dynamics = self._dynamics
        if (
            self._forms
            or dynamics.max_substep is not None
            or dynamics.accumulate_over_missing
            or not series.values.size
        ):
            moment = series.moment(series.offset + row + 1)
            inputs = self.inputs(moment, dynamics.substeps(moment))
            out[0] = 0 if inputs is None else inputs
            return inputs is not None
        time = series.times.item(row)  # making a moment would take a tenth of a small online step
        head = series.offset + row + 1, time, time - (series.times.item(row - 1) if row else series.t0), 1, 1
        struct.pack_into(self._format, out.data, 0, *head, series.present.item(row), *series.values[row].tolist())
        return True

    def reads(self, series: Series) -> bool:
        """Whether `all_inputs` can serve this series."""
        forms = _forms(shared_values(series.moment(0)))
        return forms == self._forms and series.values.shape[1] == self._dynamics.signature.width

    def all_inputs(self, series: Series, first: int, stop: int) -> np.ndarray:
        """`inputs` for the rows of a series from `first` up to `stop`."""
        rows = slice(first, stop)
        table = np.empty((stop - first, self.layout.width), np.int64)
        floats, column = table.view(np.float64), Layout.Y
        table[:, Layout.T] = np.arange(first, stop) + (series.offset + 1)
        floats[:, Layout.TIME] = series.times[rows]
        floats[:, Layout.DT] = gaps = np.diff(
            series.times[rows], prepend=series.times[first - 1] if first else series.t0
        )
        table[:, Layout.SUBSTEPS] = self._dynamics.substeps_over(gaps)
        table[:, Layout.PRESENT] = series.present[rows]
        table[:, Layout.RESTARTS] = 1
        if self._dynamics.accumulate_over_missing:
            table[not first :, Layout.RESTARTS] = series.present[max(first - 1, 0) : stop - 1] > 0
            if not first:
                table[0, Layout.RESTARTS] = not series.after_missing
        for array in (series.values, *series.covariates.values()):
            part = array[rows].reshape(stop - first, -1)
            (floats if part.dtype.kind == "f" else table)[:, column : column + part.shape[1]] = part
            column += part.shape[1]
        return table

    def _sequence(self) -> list[_Entry]:
        dynamics, uses = self._dynamics, self._dynamics.signature.uses
        vectors = any(output.rows for output in dynamics.signature.outputs.values())
        possible = [
            (uses & {"previous", "previous_y"}, "remember", propagate.ALWAYS, propagate.MOVE),
            (dynamics.accumulators, "restart", propagate.RESTARTING, propagate.MOVE),
            (True, "transition", propagate.ALWAYS, propagate.SUBSTEP),
            ("previous_y" in uses, "known_y", propagate.COMPLETE, propagate.MOVE),
            ("previous_y" in uses, "last_y", propagate.GAP, propagate.MOVE),
            (True, "score", propagate.COMPLETE, propagate.SCORE),
            (True, "masked_score" if vectors else "score", propagate.PARTIAL, propagate.SCORE),
        ]
        return [(name, when, role) for needed, name, when, role in possible if needed]

    def _stage(self, name: Stage) -> CompiledStage | None:
        if name not in self._stages:
            try:
                self._stages[name] = self._compiled(name)
            except TraceError:
                if name != "masked_score":
                    raise
                self._stages[name] = None  # NumPy scores the rows that are partly missing
        return self._stages[name]

    def _trace(self, name: Stage) -> Trace:
        traced = trace(self._dynamics, name, self._moment, limit=self._allowance)
        self._allowance -= traced.graph.operations
        self.calls += traced.graph.calls
        self.single_precision |= traced.graph.single_precision
        return traced

    def _compiled(self, name: Stage) -> CompiledStage:
        traced = self._traces.pop(name, None) or self._trace(name)
        try:
            return compile_stage(*lift_constants(traced, self.layout, name), traced.draws)
        except Untraceable as error:
            raise TraceError(f"{place_of(self._dynamics, name)} cannot be compiled: {error}.") from None

    def _program(self, sequence: Sequence[_Entry], rows: int, targets: int, weighs: bool = False) -> Packed:
        table, stages, words = [], [], 0
        for name, when, role in sequence:
            if stage := self._stage(name):
                code = stage.code
                table.append((code.prepare, code.run, address_of(stage.environment), words, stage.draws, when, role))
                stages.append(stage)
                words += code.shared_words
            else:
                table.append((0, 0, 0, 0, 0, when, role))
        codes = {stage.code.run: stage.code for stage in stages}.values()
        held, chunk = 2 * max(rows, targets + weighs) + max(code.spare_rows for code in codes), jit.CHUNK
        while chunk > 64 and 8 * chunk * held > _FIRST_LEVEL_CACHE and not any(code.samples for code in codes):
            chunk //= 2
        has_substeps = self._dynamics.max_substep is not None and any(name == "transition" for name, _, _ in sequence)
        substep_words = self._stages["transition"].code.shared_words if has_substeps else 0  # type: ignore[union-attr]
        program = propagate.Program.pack(
            stages=np.array(table, np.int64),
            count=len(table),
            chunk=jit.CHUNK if has_substeps else chunk,
            rows=rows,
            picked=min(rows, len(self.layout.rows)),
            targets=targets,
            weighs=weighs,
            shared_words=words,
            substep_words=substep_words,
            width=self._dynamics.signature.width,
            inputs=self.layout.width,
            workspace=16 + self.layout.width + words + propagate.KEPT_SUBSTEPS * substep_words + jit.ROW * held,
            nanoseconds=2 * rows + sum(code.nanoseconds for code in codes),
        )
        program.held["sequence"] = [(self._stages[name], when, role) for name, when, role in sequence]
        return program


def _forms(shared: Mapping[Any, Any]) -> list[tuple[Any, tuple[int, ...], str]]:
    return [(key, np.shape(value), np.asarray(value).dtype.kind) for key, value in shared.items()]
