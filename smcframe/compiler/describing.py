"""The usual summaries of each step of a stride, made without a return to Python.

Each thread works out the derived values of its own particles, and then they share out the rows to summarise.
"""

from __future__ import annotations

import collections
from typing import Any, NamedTuple

import numpy as np

from smcframe.compiler import driver, machine
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.engine.context import Context
from smcframe.engine.summaries import Summaries, statistics
from smcframe.engine.table import Key
from smcframe.kernels import ir, quantiles
from smcframe.kernels.ir import Memory, Value, Variable, where


class _Job(NamedTuple):
    advance: Any
    stages: Any
    """The stage of the derived values, or None if there are none."""
    sizes: Any
    key: Any
    derived: Any
    """The addresses of the derived rows."""
    chosen: Any
    """For each row to summarise: whether it is a derived one, its number, and whether it holds integers."""
    count: Any
    size: Any
    block: Any
    scale: Any
    equal: Any
    probabilities: Any
    points: Any
    threads: Any
    rooms: Any
    """For each thread, the addresses of its workspace for the derived values, of a row as floats, and of a room."""
    predicted: Any
    filtered: Any


class Describer:
    """Holds the arrays of `deriving` and `native`, which a stride calls after each of its steps."""

    def __init__(self, dynamics: CompiledDynamics, steps: int, options: Summaries, context: Context) -> None:
        share, signature, names = context.share, dynamics.signature, context.summarised
        self._forms = {name: (signature.carried | signature.derived)[name] for name in names}
        tables = dynamics.deriving if signature.derived else None
        self._derived = dynamics.empty(share.size, signature.derived)
        places = collections.defaultdict(list)
        for is_derived, forms in enumerate((signature.carried, signature.derived)):
            rows = [(name, form) for name, form in forms.items() for _ in range(form.width)]
            for number, (name, form) in enumerate(rows):
                places[name].append((is_derived, number, form.integer))
        chosen, points = np.array([row for name in names for row in places[name]], np.int64), len(options.quantiles)
        wanted = [stage for stage in ("predicted", "filtered") if getattr(options, stage)]
        self._tables = {stage: np.empty((steps, len(chosen), 2 + points)) for stage in wanted}
        stages, sizes = tables or (None, dynamics.program.sizes)
        threads = len(share.runs)
        # A thread that is left without a row needs no room for one.
        needs = [share.size * (thread < len(chosen) * len(wanted)) for thread in range(threads)]
        self._rooms = [(np.empty(sizes[driver.WORKSPACE]), np.empty(n), quantiles.room_for(n)) for n in needs]
        self._job = _Job(
            driver.native.address, stages, sizes, context.randomness.key("derived"), dynamics.addresses(self._derived),
            chosen, len(chosen), share.size, share.block, share.scale, context.equal.values,
            np.array(options.quantiles, float), points, threads, np.stack(list(map(machine.words_of, self._rooms))),
            self._tables.get("predicted"), self._tables.get("filtered"),
        )  # fmt: skip
        self.words = machine.words_of(self._job)

    @staticmethod
    def serves(dynamics: CompiledDynamics, options: Summaries) -> bool:
        usual = not (options.covariance or options.density or options.residuals)
        return usual and (not dynamics.signature.derived or dynamics.deriving is not None)

    def columns(self) -> dict[Key, np.ndarray]:
        columns: dict[Key, np.ndarray] = {}
        for stage, table in self._tables.items():
            first = 0
            for name, form in self._forms.items():
                own = table[:, first : first + form.width]
                columns |= statistics(stage, name, own.reshape(len(table), *form.rows, -1))
                first += form.width
        return columns


def _write_derived(address: Value, thread: Value, inputs: Value, rows: Value, low: Value, high: Value) -> Value:
    """Gives whether a derived value failed its check."""
    job, zero = machine.read(_Job, address, floats=("scale",)), address.constant(0)
    with ir.when(job.stages == 0):
        address.builder.ret(zero.raw)
    top = machine.call(
        job.advance, job.stages, zero + 1, job.sizes, Memory(job.rooms).load(3 * thread), zero, job.key, inputs, rows,
        job.derived, *[zero] * 5, low, high, result=ir.FLOAT,
    )  # fmt: skip
    return where(top != top, zero + 1, zero)


def _write(
    address: Value, thread: Value, step: Value, rows: Value, prior: Value, prior_total: Value, weights: Value,
    total: Value,
) -> Value:  # fmt: skip
    """`prior` is the weights before, or 0 if they were resampled."""
    job, zero = machine.read(_Job, address, floats=("scale",)), address.constant(0)
    floats, room = (Memory(job.rooms).load(3 * thread + at) for at in (1, 2))
    prior_total = where(prior == 0, job.size.to_float(), prior_total.from_bits())
    prior, width, turn = where(prior == 0, job.equal, prior), job.points + 2, Variable(zero)
    with ir.loop(zero, job.count) as row, ir.loop(zero, zero + 2) as stage:
        table = where(stage == 0, job.predicted, job.filtered)
        with ir.when((table != 0) & (turn.get() == thread)):
            quantiles.emit_describe(
                _floats(job, Memory(job.chosen) + 3 * row, rows, floats).column(job.size),
                Memory(where(stage == 0, prior, weights)).column(job.size),
                where(stage == 0, prior_total, total.from_bits()), job.scale, job.block,
                Memory(job.probabilities).column(job.points), Memory(room),
                Memory(table) + (step * job.count + row) * width,
            )  # fmt: skip
        with ir.when(table != 0):
            turn.set(where(turn.get() + 1 == job.threads, zero, turn.get() + 1))
    return zero


def _floats(job: _Job, chosen: Memory, rows: Value, floats: Value) -> Memory:
    own, is_integer = Memory(where(chosen.load(0) != 0, job.derived, rows)).load(chosen.load(1)), chosen.load(2) != 0
    with ir.when(is_integer):
        integers = Memory(own).column(job.size, ir.INTEGER)
        for at in integers.sweep():
            Memory(floats).column(job.size).store(at, integers.load(at, ir.REGISTER).to_float())
    return Memory(where(is_integer, floats, own))


deriving, native = machine.Native(_write_derived, ir.INTEGER), machine.Native(_write, ir.INTEGER)
