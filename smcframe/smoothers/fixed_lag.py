"""The fixed-lag smoother (Kitagawa, 1996, section 4.1), at a cost that does not grow with the lag.

Resampling the whole window at every step would copy `lag` values a particle. Here each step's values stay where
they were made. Once every `lag` steps, at a *pivot*, the window is put into the order of the current particles.
Between pivots one index a particle, its *origin* at the pivot, is all that is resampled.
"""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Estimates, Memory, Smoother, StepBatch
from smcframe.smoothers.particles import detached, kernels, summarised, summarised_width, with_prefix
from smcframe.support.validation import as_whole

_ORIGIN = ("origin",)
_MOST_IN_BULK = 8192
"""Taking many steps at once saves time in Python, but copies the window. For more particles that costs more."""


@attrs.frozen
class FixedLag(Smoother):
    """The state at each step given the data up to `lag` steps later."""

    lag: int = attrs.field(default=20, converter=as_whole("lag", 0))  # type: ignore[misc]
    follows_ancestry = True

    def footprint(self, context: Context) -> float:
        each_step = 2 * summarised_width(context) + 1  # its values, a pivot's copy of them, and its ancestors
        return (min(self.lag, len(context.series)) + 4) * each_step

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return _entries(0, summarised(sample, context))

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        t = cloud.t
        done = cloud.t - self.lag
        if not self.lag:
            return {}, Estimate(t, sample)
        memory = memory | _entries(t, summarised(sample, context))
        if cloud.lineage is not None:
            memory["ancestors", str(t)] = origin = detached(cloud.lineage.ancestors)
            memory[_ORIGIN] = cloud.lineage.take({"": memory[_ORIGIN]})[""] if _ORIGIN in memory else origin
        estimate = None
        if done >= 0:
            values = _fetched(_pop(memory, done, context), memory.get(_ORIGIN), context)
            estimate = Estimate(done, Sample(values, cloud.weights))
        if t % self.lag == 0:
            _pivot(memory, t, done + 1, context)
        return memory, estimate

    def update_many(self, memory: Memory, steps: StepBatch, context: Context) -> tuple[Memory, Estimates] | None:
        pays = 0 < self.lag <= 4 * len(steps) and context.share.size <= _MOST_IN_BULK
        if type(self).update is not FixedLag.update or not pays:
            return None
        lag, first, last, share = self.lag, steps.t - self.lag + 1, steps.t + len(steps), context.share
        stacked, unmoved = steps.stacked(), np.arange(share.size)
        # Row k of `ancestors` is step first + 1 + k. The window's steps up to the pivot are in the pivot's order.
        earlier = [memory.get(("ancestors", str(t)), unmoved) for t in range(first + 1, steps.t + 1)]
        ancestors = np.concatenate(
            [np.reshape(earlier, (-1, share.size)), steps.ancestors], dtype=np.int64, casting="unsafe"
        )
        ancestors[lag - 1 :][~steps.resampled] = unmoved
        skipped = min(max(-first, 0), len(steps))
        numbers, smoothed, values = kernels.lagged(ancestors, lag)[skipped:], {}, {}
        for name in context.summarised:
            window = [memory["values", str(t), name][None] for t in range(max(first, 0), steps.t + 1)]
            values[name] = own = np.concatenate([*window, stacked[name]])
            bits = kernels.gathered(own.reshape(len(own), -1, share.size).view(np.int64), numbers)
            smoothed[name] = bits.view(own.dtype).reshape(len(numbers), *own.shape[1:])

        # The memory that single steps would have left: the window up to the last pivot in its order, and the rest.
        pivot, oldest, resampled, memory = last - last % lag, max(last - lag + 1, 0), steps.resampled, dict(memory)
        for t in range(max(first, 0), min(oldest, steps.t + 1)):
            _pop(memory, t, context)
        for t in range(max(oldest, steps.t + 1), last + 1):
            memory |= _entries(t, {name: own[t - max(first, 0)].copy() for name, own in values.items()})
        moves = [t for t in range(max(min(oldest, pivot + 1), steps.t + 1), last + 1) if resampled[t - steps.t - 1]]
        memory |= {("ancestors", str(t)): steps.ancestors[t - steps.t - 1].copy() for t in moves}
        if pivot > steps.t:
            _pivot(memory, pivot, oldest, context)
            memory = {key: a for key, a in memory.items() if key[0] != "ancestors" or int(key[1]) > pivot}
        for t in (t for t in moves if t > pivot):
            own = memory["ancestors", str(t)]
            memory[_ORIGIN] = memory[_ORIGIN][own] if _ORIGIN in memory else own

        def sample(at: int) -> Sample:
            return Sample({name: own[at].copy() for name, own in smoothed.items()}, steps.cloud(skipped + at).weights)

        times = range(first + skipped, last - lag + 1)
        return memory, Estimates(times, smoothed, steps.values[skipped:].copy(), steps.totals[skipped:], sample)

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        if not self.lag:
            return memory
        memory = dict(memory)
        pivot = cloud.t - cloud.t % self.lag
        for t in range(max(cloud.t - self.lag + 1, 0), pivot + 1):
            memory.update(_entries(t, _fetched(_pop(memory, t, context), memory.get(_ORIGIN), context)))
        _pivot(memory, cloud.t, pivot + 1, context)
        return memory

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        if t <= cloud.t - self.lag:
            return memory, None
        memory = dict(memory)
        return memory, Estimate(t, Sample(_pop(memory, t, context), cloud.weights))


def _entries(t: int, values: Arrays) -> Memory:
    return with_prefix(values, "values", str(t))


def _pop(memory: Memory, t: int, context: Context) -> Arrays:
    return {name: memory.pop(("values", str(t), name)) for name in context.summarised}


def _fetched(values: Arrays, numbers: np.ndarray | None, context: Context) -> Arrays:
    return values if numbers is None else Lineage.of(numbers, context.share).take(values)


def _pivot(memory: Memory, last: int, first: int, context: Context) -> None:
    """Puts the values of the steps from `first` on into the order of the particles at `last`."""
    memory.pop(_ORIGIN, None)
    numbers = None
    for t in range(last, first - 1, -1):
        values = _pop(memory, t, context)
        ancestors = memory.pop(("ancestors", str(t)), None)
        values = _fetched(values if ancestors is None else {**values, "": ancestors}, numbers, context)
        numbers = values.pop("", numbers)
        memory.update(_entries(t, values))
