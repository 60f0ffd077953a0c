"""The parents that cross between processes in a batch of steps.

Each process has the sums of every block, and so knows who has parents for whom. They travel as in
`resamplers.systematic`: each once, with a count.
"""

from __future__ import annotations

import numpy as np

from smcframe.backends.cpu import callbacks, jit
from smcframe.backends.cpu.structs import Float, Int, Struct
from smcframe.engine.partition import Share
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.resampling import UniformGrid, emit_families, emit_to_ends

# A block's sums: of its weights, of their squares and of their integers.
TOTAL, SQUARES, INTEGERS, SUMS = range(4)
# A parent as it travels. Its rows follow.
_NUMBER, _COUNT, _ROWS = range(3)


class _Job(Struct):
    callbacks: Memory
    rank: Int
    workers: Int
    edges: Memory
    block: Int
    rows: Int
    sums: Memory
    running: Memory
    ends: Memory
    outbox: Memory
    mail: Memory
    """For each worker: where its parents end in the outbox, and whether it has some for this one."""
    inbox: Memory
    """The address of the parents that have arrived, and their count of words."""


class Step(Struct):
    """One resampling. `own` receives where the places that are left for this process's own parents begin and end."""

    scale: Float
    offset: Float
    key: Int
    t: Int
    values: Memory
    source: Memory
    target: Memory
    ancestors: Memory
    own: Memory


class ParticleExchange:
    """Holds the arrays of `native`, which the loop calls before it resamples."""

    def __init__(self, share: Share, rows: int, sums: np.ndarray, runner: callbacks.HostCallbacks) -> None:
        self._workers = workers = share.communicator
        self._outbox = np.empty((share.size + workers.size) * (_ROWS + rows), np.int64)  # mostly untouched
        self._mail = np.empty((workers.size, 2), np.int64)
        self._inbox = np.empty(2, np.int64)
        self.job = _Job.pack(
            callbacks=runner.words,
            rank=workers.rank,
            workers=workers.size,
            edges=np.array(share.edges, np.int64),
            block=share.block,
            rows=rows,
            sums=sums,
            running=np.empty(len(sums) + 1, np.int64),
            ends=np.empty(len(sums) + 1, np.int64),
            outbox=self._outbox,
            mail=self._mail,
            inbox=self._inbox,
        )
        runner.known[callbacks.PARENTS] = self._exchange

    def _exchange(self) -> None:
        outgoing, senders, start = {}, [], 0
        for rank, (stop, sends) in enumerate(self._mail.tolist()):
            if start < stop:
                outgoing[rank], start = [self._outbox[start:stop]], stop
            if sends:
                senders.append(rank)
        parcels = self._workers.exchange(outgoing, senders)
        self._arrived = np.concatenate([parcels[rank][0] for rank in senders]) if senders else self._outbox[:0]
        self._inbox[0], self._inbox[1] = jit.address_of(self._arrived), len(self._arrived)


def _write(address: Value, told: Value) -> Value:
    """Puts the parents that come from other processes in their offspring's places. Gives whether that failed."""
    job, step, zero = _Job.at(Memory(address)), Step.at(Memory(told)), address.constant(0)
    particles = job.edges.load(job.workers)
    total = Variable(zero)
    blocks = (particles + job.block - 1) // job.block
    with ir.loop(zero, blocks + 1) as block:
        job.running.store(block, total.get())
        job.ends.store(block, total.get())
        with ir.when(block < blocks):
            total.add(job.sums.load(SUMS * block + INTEGERS))
    grid = UniformGrid._make((step.scale, total.get(), particles, zero + 1, step.offset, step.key, step.t))
    emit_to_ends(grid, job.ends.column(blocks + 1, ir.INTEGER))
    _pack(job, grid, step.values, step.source)
    ir.return_if(callbacks.emit_callback(job.callbacks.address, callbacks.PARENTS), zero + 1)
    start, stop = _held(job, job.rank)
    for at, edge in enumerate(_offspring(job, job.rank)):
        step.own.store(at, ir.least(ir.greatest(edge, start), stop) - start)
    _unpack(job, step.own.load(1), step.target, step.ancestors)
    return zero


def _held(job: _Job, rank: Value) -> list[Value]:
    return [job.edges.load(rank + side) for side in range(2)]


def _offspring(job: _Job, rank: Value) -> list[Value]:
    return [job.ends.load((edge + job.block - 1) // job.block) for edge in _held(job, rank)]


def _overlap(one: list[Value], other: list[Value]) -> Value:
    return ir.greatest(one[0], other[0]) < ir.least(one[1], other[1])


def _pack(job: _Job, grid: UniformGrid, values: Memory, source: Memory) -> None:
    zero = job.rank.constant(0)
    (start, stop) = _held(job, job.rank)
    words = Variable(zero)
    with ir.loop(zero, job.workers) as other:
        places, foreign = _held(job, other), other != job.rank
        with ir.loop(zero, stop - start, job.block) as first:
            block = (start + first) // job.block
            with ir.when(foreign & _overlap([job.ends.load(block + side) for side in range(2)], places)):
                weights = values.column(stop - start).part(first, first + job.block)
                for at, count in emit_families(grid, weights, job.running.load(block), *places):
                    parent = job.outbox + words.get()
                    parent.store(_NUMBER, start + first + at)
                    parent.store(_COUNT, count)
                    with ir.loop(zero, job.rows) as row:
                        parent.store(_ROWS + row, Memory(source.load(row)).load(first + at))
                    words.add(_ROWS + job.rows)
        job.mail.store(2 * other, words.get())
        job.mail.store(2 * other + 1, foreign & _overlap(_offspring(job, other), [start, stop]))


def _unpack(job: _Job, after_own: Value, target: Memory, ancestors: Memory) -> None:
    zero = job.rank.constant(0)
    inbox = job.inbox
    start = _held(job, job.rank)[0]
    place = Variable(zero)
    with ir.loop(zero, inbox.load(1), _ROWS + job.rows) as word:
        parent = Memory(inbox.load(0)) + word
        first = where(parent.load(_NUMBER) > start, ir.greatest(place.get(), after_own), place.get())
        place.set(first + parent.load(_COUNT))
        with ir.loop(first, place.get()) as at:
            ancestors.store(at, parent.load(_NUMBER))
            with ir.loop(zero, job.rows) as row:
                Memory(target.load(row)).store(at, parent.load(_ROWS + row))


native = jit.Native(_write, ir.INTEGER)
