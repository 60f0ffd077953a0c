"""The derivatives of a compiled model as machine code, for one series."""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from smcframe.backends.abstract_graph import Layout, lift_constants
from smcframe.backends.cpu import jit, sweeps
from smcframe.backends.cpu.compiled_model import CompiledStage, compile_stage
from smcframe.backends.cpu.dynamics import CompiledDynamics, row_addresses
from smcframe.backends.cpu.jit import ROW, address_of
from smcframe.backends.cpu.propagate import LONG_CALL
from smcframe.backends.cpu.structs import Packed
from smcframe.data.series import Series
from smcframe.engine.history import Entry
from smcframe.graph.gradients import Differentiated
from smcframe.graph.recorder import Trace
from smcframe.kernels.lazy import weighing
from smcframe.model.rng import Randomness
from smcframe.support.interrupts import check_cancelled

_WEIGHTS_AT_ONCE = 2**17
_CHUNK = 128


class CompiledGradient:
    """Step 0 draws x0. A list of `entries` holds the cloud before step `first`, and then that after each step."""

    def __init__(self, dynamics: CompiledDynamics, series: Series) -> None:
        self._dynamics, self._moment = dynamics, series.moment(1)
        start = dynamics.code.inputs(series.moment(0), 1)
        assert start is not None
        steps = np.vstack([start, dynamics.code.all_inputs(series, 0, len(series))])
        self._names, self._stage_of, self._done, self._firsts, self._inputs = _calls(dynamics, steps)
        self._layout = layout = copy.copy(dynamics.code.layout)
        self._rows = len(layout.rows)
        self.model = Differentiated(dynamics.plain, self._moment, self._names, list(layout.rows))
        layout.rows = layout.rows | {row: at for at, row in enumerate(self.model.extra_rows, self._rows)}
        layout.purposes = dict(layout.purposes)
        self._plain = [self._replaying(name) for name in self._names]
        adjoints = [self.model.adjoint(name) for name in self._names]
        self._adjoints = [self._unchecked(traced) for traced, _ in adjoints]
        self._positions = [np.array(positions, np.int64) for _, positions in adjoints]

    def carried(self, size: int) -> np.ndarray:
        """What a sweep in either direction starts from."""
        return np.zeros((len(self.model.active) + 1, size))

    def backward(
        self,
        first: int,
        entries: Sequence[Entry],
        discounts: np.ndarray,
        theta: np.ndarray,
        randomness: Randomness,
        carried: np.ndarray,
    ) -> np.ndarray:
        """These steps' share of the derivative by each free parameter. It updates `carried` for the steps before."""
        totals = np.zeros(len(theta))
        job = self._job(self._adjoints, randomness, carried.shape[1]).set(theta=theta, carried=carried, totals=totals)
        for _ in self._batches(job, first, entries, discounts, reverse=True):
            sweeps.backward.call(job.address)
        return totals

    def forward(
        self,
        first: int,
        entries: Sequence[Entry],
        discounts: np.ndarray,
        thetas: np.ndarray,
        randomness: Randomness,
        carried: np.ndarray,
    ) -> np.ndarray:
        """The derivative of each step's log-likelihood, `(directions, steps)`. It updates `carried` for those after.

        Each row of `thetas` holds the free parameters and then a direction, and `carried` has an entry for each.
        """
        slopes = np.empty((len(thetas), len(entries) - 1))
        job = self._job(self._tangents, randomness, carried.shape[2])
        for low in self._batches(job, first, entries, discounts, reverse=False):
            for theta, own, totals in zip(thetas, carried, slopes[:, low:], strict=True):
                sweeps.forward.call(job.set(theta=theta, carried=own, totals=totals).address)
                check_cancelled()
        return slopes

    @functools.cached_property
    def _tangents(self) -> list[CompiledStage]:
        return [self._unchecked(self.model.tangent(name)) for name in self._names]

    def _replaying(self, name: str) -> CompiledStage:
        """The stage itself, whose noise is at the keys of this layout."""
        return self._unchecked(self.model.plain(name))

    def _unchecked(self, traced: Trace) -> CompiledStage:
        abstract_graph, parameters, tables = lift_constants(traced, self._layout, "derived")
        return compile_stage(abstract_graph._replace(checked=False), parameters, tables, traced.draws)

    def _job(self, derivatives: list[CompiledStage], randomness: Randomness, size: int) -> Packed:
        stages = [
            [*_addresses(plain), *_addresses(derivative), len(positions), address_of(positions)]
            for plain, derivative, positions in zip(self._plain, derivatives, self._positions, strict=True)
        ]
        codes = [stage.code for stage in (*self._plain, *derivatives)]
        draws = np.array([stage.draws for stage in self._plain])[self._stage_of]
        most_calls, words = int(np.diff(self._firsts).max()), max(code.shared_words for code in codes)
        buffer_rows = len(self._layout.rows) + max(map(len, self._positions))
        return sweeps.Sweep.pack(
            stages=np.array(stages, np.int64),
            calls=np.column_stack([self._stage_of, self._done * draws]),
            inputs=self._inputs,
            width=self._layout.width,
            rows=self._rows,
            active=len(self.model.active),
            size=size,
            chunk=jit.CHUNK if any(code.samples for code in codes) else _CHUNK,
            keys=np.array(randomness.keys(self._layout.purposes), np.int64),
            next_carried=self.carried(size),
            shared=np.empty(2 * most_calls * words),
            shared_words=words,
            buffers=_aligned_rows(2 * buffer_rows),
            buffer_rows=buffer_rows,
            frames=_aligned_rows(most_calls * self._rows),
            spare=_aligned_rows(max(code.spare_rows for code in codes)),
        )

    def _batches(
        self, job: Packed, first: int, entries: Sequence[Entry], discounts: np.ndarray, reverse: bool
    ) -> Iterator[int]:
        """Sets the job to a few of the steps at a time, so that Ctrl-C is heard. Gives their place in `entries`."""
        size = job.fields.size
        nanoseconds = 4 * self._dynamics.code.whole.fields.nanoseconds * size * int(np.diff(self._firsts).max())
        count = max(min(_WEIGHTS_AT_ONCE // size, int(LONG_CALL / nanoseconds)), 1)
        for low in range(0, len(entries) - 1, count)[:: -1 if reverse else 1]:
            own = entries[low : low + count + 1]
            clouds = [self._dynamics.readable(arrays, size) for arrays, _, _ in own]
            rows = row_addresses(*clouds).reshape(len(own), -1)  # type: ignore[arg-type]
            ancestors = [0 if each is None else address_of(each) for _, _, each in own]
            job.set(
                steps=len(own) - 1,
                firsts=self._firsts[first + low :],
                discounts=discounts[first + low :],
                clouds=np.column_stack([rows, ancestors]),
                weights=_normalised(np.array([log_weights for _, log_weights, _ in own])),
            )
            yield low
            check_cancelled()


def _calls(
    dynamics: CompiledDynamics, steps: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The stages that are used; each call's stage and sub-step; each step's first call; and each call's inputs."""
    uses, present = dynamics.signature.uses, steps[:, Layout.PRESENT]
    later, complete = np.arange(len(steps)) > 0, present == dynamics.signature.width
    vectors = any(output.rows for output in dynamics.signature.outputs.values())
    repeats = {
        "initial": ~later,
        "remember": np.full(len(steps), bool(uses & {"previous", "previous_y"})),
        "restart": later * steps[:, Layout.RESTARTS] * bool(dynamics.accumulators),
        "transition": later * steps[:, Layout.SUBSTEPS],
        "known_y": complete * ("previous_y" in uses),
        "last_y": ~complete * ("previous_y" in uses),
        "score": complete if vectors else present > 0,
        "masked_score": (present > 0) * ~complete * vectors,
    }
    names = [name for name, each in repeats.items() if each.any()]
    table = np.column_stack([repeats[name] for name in names]).astype(np.int64)
    counts = table.ravel()
    step_of, stage_of = np.divmod(np.repeat(np.arange(len(counts)), counts), len(names))
    done = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    inputs, parts = steps[step_of], np.repeat(counts, counts)
    floats = inputs.view(np.float64)
    floats[:, Layout.DT] /= parts
    floats[:, Layout.TIME] -= (parts - 1 - done) * floats[:, Layout.DT]
    return names, stage_of, done, np.append(0, np.cumsum(table.sum(axis=1))), inputs


def _addresses(stage: CompiledStage) -> tuple[int, int, int]:
    return stage.code.prepare, stage.code.run, address_of(stage.environment)


def _aligned_rows(count: int) -> np.ndarray:
    room = np.zeros(ROW * count + 8)
    return room[-address_of(room) // 8 % 8 :]


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    """Each row's weights, by the engine's kernel, which takes the rows for blocks."""
    count, size = log_weights.shape
    log_weights -= log_weights.max(axis=1, keepdims=True)
    weights, sums = np.empty((count, size)), np.empty((count, 2))
    weighing.exponentiate(
        log_weights.ravel(), 0.0, 1.0, size, weights.ravel(), sums, np.empty(count, np.int64), 0, count * size
    )
    weights /= sums[:, :1]
    return weights
