"""The parents that cross between processes in a batch of steps.

Each process has the sums of every block, and so knows who has parents for whom. They travel as in
`resamplers.ordered`: each once, with a count.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from smcframe.backends.cpu import callbacks, jit
from smcframe.engine.partition import Share
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.resampling import UniformGrid, emit_families, emit_to_ends

# A block's sums: of its weights, of their squares and of their integers.
TOTAL, SQUARES, INTEGERS, SUMS = range(4)
# A parent as it travels. Its rows follow.
_NUMBER, _COUNT, _ROWS = range(3)


class _Job(NamedTuple):
    callbacks: Any
    rank: Any
    workers: Any
    edges: Any
    block: Any
    rows: Any
    sums: Any
    running: Any
    ends: Any
    outbox: Any
    mail: Any
    """For each worker: where its parents end in the outbox, and whether it has some for this one."""
    inbox: Any
    """The address of the parents that have arrived, and their count of words."""


class ParticleExchange:
    """Holds the arrays of `native`, which a batch of steps calls before it resamples."""

    def __init__(self, share: Share, rows: int, sums: np.ndarray, runner: callbacks.HostCallbacks) -> None:
        self._workers = workers = share.communicator
        self._job = _Job(
            runner.words, workers.rank, workers.size, np.array(share.edges, np.int64), share.block, rows, sums,
            running=np.empty(len(sums) + 1, np.int64), ends=np.empty(len(sums) + 1, np.int64),
            outbox=np.empty((share.size + workers.size) * (_ROWS + rows), np.int64),  # mostly untouched
            mail=np.empty((workers.size, 2), np.int64), inbox=np.empty(2, np.int64),
        )  # fmt: skip
        self.words = jit.words_of(self._job)
        runner.known[callbacks.PARENTS] = self._exchange

    def _exchange(self) -> None:
        job, outgoing, senders, start = self._job, {}, [], 0
        for rank, (stop, sends) in enumerate(job.mail.tolist()):
            if start < stop:
                outgoing[rank], start = [job.outbox[start:stop]], stop
            if sends:
                senders.append(rank)
        parcels = self._workers.exchange(outgoing, senders)
        self._arrived = np.concatenate([parcels[rank][0] for rank in senders]) if senders else job.outbox[:0]
        job.inbox[0], job.inbox[1] = jit.address_of(self._arrived), len(self._arrived)


def _write(
    address: Value, scale: Value, offset: Value, key: Value, t: Value, values: Value, source: Value, target: Value,
    ancestors: Value, own: Value,
) -> Value:  # fmt: skip
    """Puts the parents that come from other processes in their offspring's places of `target` and `ancestors`.

    Writes to `own` where the places that are left begin and end. Gives whether the exchange failed.
    """
    job = jit.read(_Job, address, floats=())
    zero = address.constant(0)
    particles = Memory(job.edges).load(job.workers)
    total = Variable(zero)
    blocks = (particles + job.block - 1) // job.block
    with ir.loop(zero, blocks + 1) as block:
        Memory(job.running).store(block, total.get())
        Memory(job.ends).store(block, total.get())
        with ir.when(block < blocks):
            total.add(Memory(job.sums).load(SUMS * block + INTEGERS))
    grid = UniformGrid._make((scale.from_bits(), total.get(), particles, zero + 1, offset.from_bits(), key, t))
    emit_to_ends(grid, Memory(job.ends).column(blocks + 1, ir.INTEGER))
    _pack(job, grid, Memory(values), Memory(source))
    ir.return_if(callbacks.emit_callback(job.callbacks, callbacks.PARENTS), zero + 1)
    start, stop = _held(job, job.rank)
    for at, edge in enumerate(_offspring(job, job.rank)):
        Memory(own).store(at, ir.least(ir.greatest(edge, start), stop) - start)
    _unpack(job, Memory(own).load(1), Memory(target), Memory(ancestors))
    return zero


def _held(job: _Job, rank: Value) -> list[Value]:
    return [Memory(job.edges).load(rank + side) for side in range(2)]


def _offspring(job: _Job, rank: Value) -> list[Value]:
    return [Memory(job.ends).load((edge + job.block - 1) // job.block) for edge in _held(job, rank)]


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
            with ir.when(foreign & _overlap([Memory(job.ends).load(block + side) for side in range(2)], places)):
                weights = values.column(stop - start).part(first, first + job.block)
                for at, count in emit_families(grid, weights, Memory(job.running).load(block), *places):
                    parent = Memory(job.outbox) + words.get()
                    parent.store(_NUMBER, start + first + at)
                    parent.store(_COUNT, count)
                    with ir.loop(zero, job.rows) as row:
                        parent.store(_ROWS + row, Memory(source.load(row)).load(first + at))
                    words.add(_ROWS + job.rows)
        Memory(job.mail).store(2 * other, words.get())
        Memory(job.mail).store(2 * other + 1, foreign & _overlap(_offspring(job, other), [start, stop]))


def _unpack(job: _Job, after_own: Value, target: Memory, ancestors: Memory) -> None:
    zero = job.rank.constant(0)
    inbox = Memory(job.inbox)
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
