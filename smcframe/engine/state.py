"""Where a run stands, and the interface through which checkpoints save and restore that."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.history import History
from smcframe.engine.signals import abandon_if_late
from smcframe.engine.table import Key, Table

if TYPE_CHECKING:
    from smcframe.engine.interfaces import Context, Memory


@attrs.define(eq=False)
class FilterState:
    """All that the next step needs. It is a value: it is never changed, and it can be copied and pickled."""

    cloud: Cloud
    log_likelihood: float
    memory: Memory


@attrs.define(eq=False)
class Records:
    """What the steps so far have given. The tables are the same on every worker, and the samples are shared out."""

    table: Table
    initial: Table = attrs.Factory(Table)
    """One row: the smoothed x0."""
    kept: dict[tuple[str, int], Sample] = attrs.Factory(dict)
    """Samples by stage, `filtered` or `smoothed`, and step."""
    estimated: int | None = None
    """The step of the smoother's estimate at the last forward step, if it gave one."""


@attrs.define(eq=False)
class Backward:
    """A smoother's backward pass from the state's step. It has records of its own, since more data undo it."""

    t: int
    """The step to take next, or -1 when the pass is over."""
    memory: Memory
    records: Records
    """Holds rows after `t` alone."""


class Checkpointer:
    """Keeps nothing. Each worker has a checkpointer of its own, and all make the same calls of it."""

    seed: int | None = None
    """The stored seed, for a run that was given none."""

    def history(self, context: Context) -> History | None:
        """Where every cloud is to go, if they are to be kept outside memory."""
        return None

    def restore(self) -> tuple[FilterState, Records, Backward | None] | None:
        """Where an earlier job stopped. The filter's context is complete by now."""
        return None

    def next_save_step(self, t: int, stop: int) -> int:
        """The step, after `t` and up to `stop`, at which `on_step` must next be called."""
        return stop

    def steps_back(self, t: int, most: int) -> int:
        """How many steps of a backward pass, from `t` down and up to `most`, may be taken before that."""
        return most

    def on_step(self) -> None:
        """Called between steps, forward and backward. It may save, and may raise to stop the run."""
        abandon_if_late()

    def rewound(self, t: int) -> None:
        """Called when the rows after step `t` are about to be replaced by others."""

    def finished(self, extras: Mapping[Key, np.ndarray]) -> None:
        """Called when a result has been made, with its extras."""

    def save(self) -> None:
        """Saves any steps that have not been."""

    def listen(self, on: bool) -> None:
        """Whether signals are to stop the run. They are from the start, but not while an online filter waits."""

    def clouds(self, kept: Mapping[tuple[str, int], Any]) -> Mapping[tuple[str, int], Any]:
        """A result's clouds: those in memory, and any that can be read from a stored history."""
        return kept

    def close(self) -> None:
        """Called last, after an error too. It must not wait for other workers."""
