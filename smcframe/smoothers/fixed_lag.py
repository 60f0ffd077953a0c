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
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother
from smcframe.smoothers.particles import summarised, summarised_width, with_prefix
from smcframe.support.validation import as_whole

_ORIGIN = ("origin",)


@attrs.frozen
class FixedLag(Smoother):
    """The state at each step given the data up to `lag` steps later."""

    lag: int = attrs.field(default=20, converter=as_whole("lag", 0))  # type: ignore[misc]
    follows_ancestry = True

    def footprint(self, context: Context) -> float:
        return (min(self.lag, len(context.series)) + 3) * (summarised_width(context) + 1)

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return _entries(0, summarised(sample, context))

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        t = cloud.t
        done = cloud.t - self.lag
        if not self.lag:
            return {}, Estimate(t, sample)
        memory = memory | _entries(t, summarised(sample, context))
        if cloud.lineage is not None:
            memory["ancestors", str(t)] = origin = cloud.lineage.ancestors
            memory[_ORIGIN] = cloud.lineage.take({"": memory[_ORIGIN]})[""] if _ORIGIN in memory else origin
        estimate = None
        if done >= 0:
            values = _fetched(_pop(memory, done, context), memory.get(_ORIGIN), context)
            estimate = Estimate(done, Sample(values, cloud.weights))
        if t % self.lag == 0:
            _pivot(memory, t, done + 1, context)
        return memory, estimate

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
