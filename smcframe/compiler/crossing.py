"""How processes that run the same machine code share their sums, and the parents that cross between them.

Each is given the sums of every block, and so knows who has parents for whom. Python only carries the bytes: after
a kernel has emptied the caches it runs at a fifth of its speed, and the engine's part in a step would add a tenth.
"""

from __future__ import annotations

import ctypes
import operator
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from smcframe.compiler import machine
from smcframe.engine.share import Share, block_count
from smcframe.kernels import ir
from smcframe.kernels.ir import Memory, Value, Variable, where
from smcframe.kernels.resampling import Comb, emit_families, emit_to_ends

MOST_BLOCKS = 4096
"""Beyond that the sums of all the blocks are a long message, and the engine's collectives are better."""
# A block's sums: of its weights, of their squares and of their integers.
TOTAL, SQUARES, INTEGERS, SUMS = range(4)
# What the machine code asks for.
TOPS, TOTALS, _PARENTS = range(3)
# What it is answered: the function to call, whether that succeeded, and where the parents that arrived are.
_CALLBACK, _DONE, _ARRIVED, _ARRIVED_WORDS = range(4)
# A parent as it travels. Its rows follow.
_NUMBER, _COUNT, _ROWS = range(3)


class _Job(NamedTuple):
    desk: Any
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


class Post:
    """Serves one stride of one process. `tops` and `sums` have a row for each worker and for each block."""

    def __init__(self, share: Share, rows: int, tops: np.ndarray, sums: np.ndarray) -> None:
        workers, blocks = share.communicator, block_count(share.total, share.block)
        self.error: BaseException | None = None
        """What ended the stride, if it was not the model."""
        self.desk, self._share = np.zeros(4, np.int64), share
        self._job = _Job(
            self.desk, workers.rank, workers.size, np.array(share.edges, np.int64), share.block, rows, sums,
            np.empty(blocks + 1, np.int64), np.empty(blocks + 1, np.int64),
            np.empty((share.size + workers.size) * (_ROWS + rows), np.int64), np.empty((workers.size, 2), np.int64),
        )  # fmt: skip
        self.words = machine.words_of(self._job)
        first = share.start // share.block
        tables = (tops, tops[workers.rank :][:1]), (sums, sums[first : first + share.blocks])
        self._server = self._serve([(whole.data.cast("B"), own.data) for whole, own in tables])
        next(self._server)
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64)(self._server.send)
        self.desk[_CALLBACK] = ctypes.cast(self._callback, ctypes.c_void_p).value or 0

    def close(self) -> None:
        """Raises any error that the machine code could not."""
        self._server.close()
        error, self.error = self.error, None
        try:
            if error:
                raise error
        finally:
            del error  # or the traceback's frames, and their particles, would wait for the collector

    def _serve(self, tables: list[tuple[memoryview, memoryview]]) -> Generator[None, int, None]:
        """A generator resumes inside its `try`. A function would lose a Ctrl-C, which is raised as it is entered."""
        workers, desk = self._share.communicator, self.desk.data
        try:
            while True:
                request = yield
                if request == _PARENTS:
                    arrived = self._exchanged()
                    desk[_ARRIVED], desk[_ARRIVED_WORDS] = machine.address_of(arrived), len(arrived)
                else:
                    whole, own = tables[request]
                    whole[:] = workers.reduce(own.tobytes(), operator.add)
                desk[_DONE] = 1
        except GeneratorExit:
            return
        except BaseException as error:
            self.error = error
        yield

    def _exchanged(self) -> np.ndarray:
        outbox, outgoing, senders, start = self._job.outbox, {}, [], 0
        for rank, (stop, sends) in enumerate(self._job.mail.tolist()):
            if start < stop:
                outgoing[rank], start = [outbox[start:stop]], stop
            if sends:
                senders.append(rank)
        parcels = self._share.communicator.exchange(outgoing, senders)
        return np.concatenate([parcels[rank][0] for rank in senders]) if senders else outbox[:0]


def ask(desk: Value, request: int) -> Value:
    """Writes a call of `Post`, unless `desk` is 0. Gives whether it failed."""
    done = Variable(desk.constant(1))
    with ir.when(desk != 0):
        Memory(desk).store(_DONE, desk.constant(0))
        machine.call(Memory(desk).load(_CALLBACK), desk.constant(request))
        done.set(Memory(desk).load(_DONE))
    return done.get() == 0


def _write(
    address: Value, scale: Value, offset: Value, key: Value, t: Value, values: Value, source: Value, target: Value,
    ancestors: Value, own: Value,
) -> Value:  # fmt: skip
    """Puts the parents that come from other processes in their offspring's places of `target` and `ancestors`.

    Writes to `own` where the places that are left begin and end. Gives whether the exchange failed.
    """
    job, zero = machine.read(_Job, address, floats=()), address.constant(0)
    particles, total = Memory(job.edges).load(job.workers), Variable(zero)
    blocks = (particles + job.block - 1) // job.block
    with ir.loop(zero, blocks + 1) as block:
        Memory(job.running).store(block, total.get())
        Memory(job.ends).store(block, total.get())
        with ir.when(block < blocks):
            total.add(Memory(job.sums).load(SUMS * block + INTEGERS))
    comb = Comb._make((scale.from_bits(), total.get(), particles, zero + 1, offset.from_bits(), key, t))
    emit_to_ends(comb, Memory(job.ends).column(blocks + 1, ir.INTEGER))
    _pack(job, comb, Memory(values), Memory(source))
    with ir.when(ask(job.desk, _PARENTS)):
        address.builder.ret((zero + 1).raw)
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


def _pack(job: _Job, comb: Comb, values: Memory, source: Memory) -> None:
    zero, (start, stop) = job.rank.constant(0), _held(job, job.rank)
    words = Variable(zero)
    with ir.loop(zero, job.workers) as other:
        places, foreign = _held(job, other), other != job.rank
        with ir.loop(zero, stop - start, job.block) as first:
            block = (start + first) // job.block
            with ir.when(foreign & _overlap([Memory(job.ends).load(block + side) for side in range(2)], places)):
                weights = values.column(stop - start).part(first, first + job.block)
                for at, count in emit_families(comb, weights, Memory(job.running).load(block), *places):
                    parent = Memory(job.outbox) + words.get()
                    parent.store(_NUMBER, start + first + at)
                    parent.store(_COUNT, count)
                    with ir.loop(zero, job.rows) as row:
                        parent.store(_ROWS + row, Memory(source.load(row)).load(first + at))
                    words.add(_ROWS + job.rows)
        Memory(job.mail).store(2 * other, words.get())
        Memory(job.mail).store(2 * other + 1, foreign & _overlap(_offspring(job, other), [start, stop]))


def _unpack(job: _Job, after_own: Value, target: Memory, ancestors: Memory) -> None:
    zero, desk, start = job.rank.constant(0), Memory(job.desk), _held(job, job.rank)[0]
    place = Variable(zero)
    with ir.loop(zero, desk.load(_ARRIVED_WORDS), _ROWS + job.rows) as word:
        parent = Memory(desk.load(_ARRIVED)) + word
        first = where(parent.load(_NUMBER) > start, ir.greatest(place.get(), after_own), place.get())
        place.set(first + parent.load(_COUNT))
        with ir.loop(first, place.get()) as at:
            ancestors.store(at, parent.load(_NUMBER))
            with ir.loop(zero, job.rows) as row:
                Memory(target.load(row)).store(at, parent.load(_ROWS + row))


native = machine.Native(_write, ir.INTEGER)
