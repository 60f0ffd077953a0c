"""The fixed-lag smoother on the card. Each particle carries the window of its last values, which is resampled whole.

That is Kitagawa's own form (1996, section 4.1). Such a window is a memory that `FixedLag` can take up, so a run may
go on from it on the CPU.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.backends.cuda.clouds import CardCloud
from smcframe.backends.cuda.lines import Place
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Estimates, Memory, StepBatch
from smcframe.engine.table import Key
from smcframe.smoothers.fixed_lag import FixedLag


@attrs.frozen(eq=False)
class Window(Mapping[Key, np.ndarray]):
    """The smoother's memory, as part of a cloud on the card. An array is copied to the host when it is read."""

    cloud: CardCloud
    lag: int
    places: Callable[[int], Mapping[str, Place]]
    """Those of the values from so many steps ago."""
    tables: Callable[[CardCloud, range, Context], Arrays]
    """Summarises some of its steps."""

    def __getitem__(self, key: Key) -> np.ndarray:
        if key not in list(self):
            raise KeyError(key)
        return self.cloud.read(self.places(self.cloud.t - int(key[1]))[key[2]])

    def __iter__(self) -> Iterator[Key]:
        steps = range(max(self.cloud.t - self.lag + 1, 0), self.cloud.t + 1)
        return (("values", str(t), name) for t in steps for name in self.places(0))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    def sample(self, t: int) -> Sample:
        values = {name: self.cloud.read(place) for name, place in self.places(self.cloud.t - t).items()}
        return Sample(values, self.cloud.weights)

    def estimates(self, times: range, tables: Arrays) -> Estimates:
        """Only a step that the window still holds has a sample. A launch ends wherever one is to be kept."""

        def sample(at: int) -> Sample:
            assert times[at] >= self.cloud.t - self.lag
            return self.sample(times[at])

        return Estimates(times, {}, np.empty(0), np.empty(0), sample, tables=tables)


@attrs.frozen
class CardLag(FixedLag):
    """Leaves its work to the kernel while its memory is a `Window`, and otherwise does it as `FixedLag` does."""

    @property
    def _lag_in_loop(self) -> int:  # type: ignore[override]
        return self.lag

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        return super().update(dict(memory), cloud, sample, context)

    def update_many(self, memory: Memory, steps: StepBatch, context: Context) -> tuple[Memory, Estimates] | None:
        return getattr(steps, "smoothed", None)

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        return memory if isinstance(memory, Window) else super().turn(memory, cloud, context)

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        if isinstance(memory, Window) and t > cloud.t - self.lag:
            return memory, Estimate(t, memory.sample(t))
        return super().backward(memory, t, cloud, context)

    def backward_many(
        self, memory: Memory, t: int, most: int, cloud: Cloud, context: Context
    ) -> tuple[Memory, Estimates] | None:
        times = range(t, max(t - most, cloud.t - self.lag, -1), -1)
        if not (isinstance(memory, Window) and times):
            return None
        return memory, memory.estimates(times, memory.tables(memory.cloud, times, context))
