"""One launch of the kernel: how its threads are grouped, what it is told, and the wait for it."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smcframe.backends.cpu.loop_codegen import RECORD
from smcframe.backends.cpu.structs import Packed
from smcframe.backends.cuda import loop_codegen
from smcframe.backends.cuda.device import Buffer, Device
from smcframe.backends.cuda.lines import Lines
from smcframe.backends.cuda.loop_codegen import DONE, LOG_LIKELIHOOD, OUTCOME, Job, Workspace
from smcframe.backends.cuda.tables import Programs
from smcframe.engine.interfaces import Context
from smcframe.errors import DeviceError
from smcframe.support.interrupts import check_cancelled

_LONGEST_PAUSE = 0.01
_MOST_MEMORY = 0.8
"""The share of a card's free memory that the workspaces of many filters may take."""


class Filters(NamedTuple):
    """A row of free parameters and of keys for each filter, and a row of inputs for each step."""

    thetas: np.ndarray
    keys: np.ndarray
    start_inputs: np.ndarray
    inputs: np.ndarray


class Outcome(NamedTuple):
    """For each filter: how many steps went well, their log-likelihood, and any records."""

    done: np.ndarray
    log_likelihoods: np.ndarray
    records: np.ndarray


class Scratch:
    """Memory that the launches of one model use in turn, since a card is slow to allocate."""

    def __init__(self, device: Device) -> None:
        self.device = device
        self._buffer: Buffer | None = None

    @property
    def words(self) -> int:
        return self._buffer.words if self._buffer else 0

    def of(self, words: int) -> Buffer:
        if self._buffer is None or self._buffer.words < words:
            self._buffer = None
            self._buffer = Buffer(self.device, words + 2**16)
        return self._buffer


class Kernel:
    """The code of some programs on a card, with their tables."""

    def __init__(self, scratch: Scratch, programs: Programs, summarises: bool) -> None:
        self.programs, self._summarises, self._scratch, self.device = programs, summarises, scratch, scratch.device
        write = functools.partial(loop_codegen.write, programs, summarises)
        self._code = self.device.kernel(f"{summarises}{programs.description}", len(Job.kinds), write)
        self._tables: list[Buffer] = []
        self._environments = programs.environments(self._kept)
        self._capacity = functools.cache(functools.partial(self.device.capacity, self._code))

    def run(
        self,
        filters: Filters,
        context: Context,
        *,
        lines: Lines | None = None,
        records: bool = False,
        check: Callable[[], None] = check_cancelled,
        **clouds: Buffer | None,
    ) -> Outcome:
        """`clouds` are `first`, `last` and `ancestors`, as `Job` has them. `check` may raise to end the launch."""
        share, count, steps = context.share, len(filters.keys), len(filters.inputs)
        by_step, by_substep = self.programs.by_step(filters.inputs, filters.thetas[0])
        told = {"keys": filters.keys, "by_step": by_step, "by_substep": by_substep, "stop": np.zeros(1)}
        told["by_filter"] = self.programs.by_filter(self._environments, filters.thetas, filters.start_inputs)
        told |= lines.arrays() if lines else {}
        width = lines.record_width if lines else RECORD
        shape = (count, max(steps, 1) if records else 0, width)
        cloud_words = share.size * (
            self.programs.rows + 1 + self.programs.derived_rows + (lines.window if lines else 0)
        )
        places = Workspace.of(share.size, share.block, cloud_words, self._summarises)
        with self.device.lock:
            groups, blocks, shared, work = self._arranged(count, share.size, places, clouds.get("last") is not None)
            told["control"] = np.zeros(groups * loop_codegen.control_words(blocks, self._summarises))
            sizes = {name: each.size for name, each in told.items()}
            sizes |= {"outcomes": count * OUTCOME, "records": int(np.prod(shape)), "work": groups * work}
            starts = dict(zip(sizes, np.cumsum([0, *sizes.values()]).tolist(), strict=False))
            buffer = self._scratch.of(sum(sizes.values()))
            buffer.write(0, np.concatenate([each.ravel().view(np.int64) for each in told.values()]))
            job = Job.pack(
                filters=count,
                group=blocks,
                steps=steps,
                size=share.size,
                block=share.block,
                scale=share.scale,
                threshold=float(context.threshold),
                offset=context.resampler.scheme and context.resampler.scheme[1],
                copies=context.proposal.offspring,
                key_count=filters.keys.shape[1],
                record_width=width,
                work_words=work,
                **(lines.counts() if lines else {}),
                **{name: buffer.address + 8 * start for name, start in starts.items() if sizes[name]},
                **{name: each.address for name, each in clouds.items() if each},
            )
            self._launch(job, groups * blocks, shared, check)
            found = buffer.read(starts["outcomes"], sizes["outcomes"] + sizes["records"])
        outcomes = found[: count * OUTCOME].reshape(count, OUTCOME)
        return Outcome(
            outcomes[:, DONE].view(np.int64), outcomes[:, LOG_LIKELIHOOD], found[outcomes.size :].reshape(shape)
        )

    def _arranged(self, filters: int, size: int, places: Workspace, gives_last: bool) -> tuple[int, int, int, int]:
        """The groups, the blocks of each, a block's shared memory, and a group's workspace outside that."""
        device, shared = self.device, loop_codegen.shared_words(self._summarises)
        blocks = max(min(-(-size // device.particles_for_a_block), self._capacity(shared) // filters), 1)
        if blocks == 1 and shared + places.end <= device.shared_words:
            return min(filters, self._capacity(shared + places.end)), 1, shared + places.end, 0
        groups, work = min(filters, self._capacity(shared) // blocks), places.turn if gives_last else places.end
        if groups * work > self._scratch.words:
            groups = max(min(groups, int(_MOST_MEMORY * (device.free_words() + self._scratch.words)) // work), 1)
        return groups, blocks, shared, work

    def _launch(self, job: Packed, blocks: int, shared: int, check: Callable[[], None]) -> None:
        """Python stays awake to Ctrl-C while it waits, in pauses that are a small share of the time so far."""
        began, arguments = time.perf_counter(), np.frombuffer(bytes(job.fields), np.int64)
        try:
            self.device.launch(self._code, blocks, shared, arguments, job.fields.group > 1)
            while not self.device.is_idle():
                check()
                time.sleep(min((time.perf_counter() - began) / 16, _LONGEST_PAUSE))
        except BaseException:
            with contextlib.suppress(DeviceError):  # after a fault of the kernel this fails too
                self.device.interrupt(job.fields.stop)
            raise

    def _kept(self, table: np.ndarray) -> int:
        self._tables.append(Buffer.of(self.device, table))
        return self._tables[-1].address
