"""Paths drawn back through stored clouds by Metropolis steps: `smoothers.backward_simulation`, many steps a call."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu import jit, propagate
from smcframe.backends.cpu.dynamics import CompiledDynamics, row_addresses
from smcframe.backends.cpu.routine_code import RoutineCode
from smcframe.backends.cpu.structs import Float, Int, Struct
from smcframe.engine.cloud import Arrays
from smcframe.engine.history import Entry
from smcframe.engine.interfaces import Context
from smcframe.kernels import ir
from smcframe.kernels.ancestry import emit_metropolis
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.philox import emit_fill_uniform, emit_pick, emit_uniforms
from smcframe.kernels.resampling import UniformGrid, emit_ancestors
from smcframe.kernels.weights import emit_exponentiate, emit_maximum
from smcframe.model.rng import Randomness

_PURPOSES = ("resample", "deal", "accept")
_VALUES, _SORTED, _PROPOSED, _UNIFORMS, _NEW, _OLD, _MARKS, _SCRATCH = range(8)


class _Job(Struct):
    propagate: Int
    work: Memory
    keys: Memory
    theta: Memory
    programs: Memory
    inputs: Memory
    """This and the next two have a row for each step, the latest first."""
    clouds: Memory
    """The addresses of the rows of the cloud before the step, of its log-weights, and of any ancestors."""
    distinct: Memory
    input_width: Int
    steps: Int
    rows: Int
    size: Int
    scale: Float
    moves: Int
    move_keys: Memory
    sources: Memory
    """The addresses of a cloud's rows, and then of the paths' own."""
    parents: Memory
    states: Memory
    scratch: Memory


def sample(
    dynamics: CompiledDynamics,
    density: RoutineCode,
    x: Arrays,
    parents: np.ndarray,
    t: int,
    entries: Sequence[Entry],
    streams: Sequence[Randomness],
    context: Context,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The paths' rows at each earlier step, their last parents, and how many were distinct. See `Backend.paths`."""
    code, size, rows = dynamics.code, context.share.size, len(dynamics.code.layout.rows)
    inputs = code.all_inputs(context.series, t - len(entries), t)[::-1].copy()
    programs = np.array(density.addresses(inputs), np.int64)
    clouds = [dynamics.readable(arrays, size) for arrays in (x, *(entry[0] for entry in entries))]
    if not programs.all() or None in clouds:
        return None
    table = np.empty((len(entries), rows + 2), np.int64)
    table[:, :rows] = row_addresses(*clouds[1:]).reshape(-1, rows)  # type: ignore[arg-type]
    table[:, rows:] = [[0 if each is None else jit.address_of(each) for each in entry[1:]] for entry in entries]
    states, parents, distinct = np.empty((len(entries), rows, size)), parents.copy(), np.empty(len(entries), np.int64)
    job = _Job.pack(
        propagate=propagate.native.address,
        work=propagate.workspace(max(each.fields.workspace for each in density.programs.values() if each)),
        keys=code.keys(context.randomness),
        theta=dynamics.theta,
        programs=programs,
        inputs=inputs,
        clouds=table,
        distinct=distinct,
        input_width=code.layout.width,
        steps=len(entries),
        rows=rows,
        size=size,
        scale=context.share.scale,
        moves=len(streams),
        move_keys=np.array([[each.key(purpose) for purpose in _PURPOSES] for each in streams], np.int64),
        sources=row_addresses(clouds[0], clouds[0]),  # type: ignore[arg-type]
        parents=parents,
        states=states,
        scratch=np.empty((_SCRATCH, size)),
    )
    return (states, parents, distinct) if native.call(job.address) == len(entries) else None


def _write(address: Value) -> Value:
    job, zero = _Job.at(Memory(address)), address.constant(0)
    with ir.loop(zero, job.steps) as step:
        inputs, cloud = job.inputs + step * job.input_width, job.clouds + step * (job.rows + 2)
        with ir.loop(zero, job.rows) as row:
            job.sources.store(row, cloud.load(row))
        log = Memory(cloud.load(job.rows)).column(job.size)
        *_, total = emit_exponentiate(log, emit_maximum(log), job.scale, _row(job, _VALUES).column(job.size))
        # Where no time passes there may be no noise, and so no density.
        with ir.loop(zero, where(inputs.load(Layout.DT, "f") == 0.0, 0, job.moves)) as move:
            _move(job, step, inputs, total, job.move_keys + move * len(_PURPOSES))
        _arrive(job, step, cloud)
    return job.steps


def _row(job: _Job, row: int) -> Memory:
    return job.scratch + row * job.size


def _move(job: _Job, step: Value, inputs: Memory, total: Value, keys: Memory) -> None:
    zero, t = step.constant(0), inputs.load(Layout.T)
    offset = emit_pick(emit_uniforms, keys.load(0), t, zero + 1, zero)
    grid = UniformGrid._make((job.scale, total, job.size, zero + 1, offset, keys.load(0), t))
    emit_ancestors(
        grid, _row(job, _VALUES).column(job.size), zero, zero, zero, _row(job, _SORTED).column(job.size, ir.INTEGER)
    )
    _deal(job, *((each * job.size.to_float()).to_integer() for each in emit_uniforms(keys.load(1), t, zero, zero)))
    shared = {"work": job.work, "keys": job.keys, "theta": job.theta, "inputs": inputs, "sources": job.sources}
    for picks, scores in ((_row(job, _PROPOSED), _NEW), (job.parents, _OLD)):
        told = {"program": job.programs.load(step), "picks": picks, "scores": _row(job, scores), "high": job.size}
        top = propagate.emit_run(job.propagate, **shared, **told)  # type: ignore[arg-type]
        ir.return_if(top != top, step)
    uniforms, new, old, proposed = (_row(job, row).column(job.size) for row in (_UNIFORMS, _NEW, _OLD, _PROPOSED))
    emit_fill_uniform(keys.load(2), t, zero, zero, uniforms)
    emit_metropolis(uniforms, new, old, proposed, job.parents.column(job.size), job.parents.column(job.size))


def _deal(job: _Job, first: Value, least_stride: Value) -> None:
    """Deals out the sorted draws from a start, by the first stride from this one on that reaches them all."""
    stride, divisor = Variable(least_stride - 1), Variable(first.constant(0))
    with ir.loop_while(first.builder, lambda: divisor.get() != 1):
        stride.add(1)
        divisor.set(job.size)
        rest = Variable(stride.get())
        with ir.loop_while(first.builder, lambda: rest.get() > 0):
            remainder = divisor.get() - divisor.get() // rest.get() * rest.get()
            divisor.set(rest.get())
            rest.set(remainder)
    place = Variable(first)
    with ir.loop(first.constant(0), job.size) as at:
        _row(job, _PROPOSED).store(at, _row(job, _SORTED).load(place.get()))
        ahead = place.get() + stride.get()
        place.set(where(ahead >= job.size, ahead - job.size, ahead))


def _arrive(job: _Job, step: Value, cloud: Memory) -> None:
    """Moves the paths to their parents, counts those, and finds the parents' own."""
    zero, marks, count = step.constant(0), _row(job, _MARKS), Variable(step.constant(0))
    with ir.loop(zero, job.rows) as row:
        source, target = Memory(cloud.load(row)), job.states + (step * job.rows + row) * job.size
        job.sources.store(job.rows + row, target.address)
        for at in ir.unrolled(zero, job.size):
            target.store(at, source.load(job.parents.load(at)))
    for at in marks.column(job.size).sweep():
        marks.column(job.size, ir.INTEGER).store(at, zero.spread(ir.REGISTER))
    for at in ir.unrolled(zero, job.size):
        marks.store(job.parents.load(at), zero + 1)
    for at in ir.unrolled(zero, job.size):
        count.add(marks.load(at))
    job.distinct.store(step, count.get())
    ancestors = cloud.load(job.rows + 1)
    with ir.when(ancestors != 0):
        for at in ir.unrolled(zero, job.size):
            job.parents.store(at, Memory(ancestors).load(job.parents.load(at)))


native = jit.Native(_write, ir.INTEGER)
