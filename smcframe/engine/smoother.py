"""The smoother interface: the state at each step given later data too."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.context import Context
from smcframe.engine.table import Key

Memory = dict[Key, np.ndarray]
"""All that a smoother remembers, as plain arrays that are never written to, so that it can be checkpointed.

An array has this worker's particles on its last axis, and is cut anew if a run resumes on other workers. One
whose key begins with `"shared"` is instead the same on every worker, and of any shape.
"""


@attrs.define(eq=False)
class Estimate:
    """A smoothed sample, for the row of step `t`. Step 0 is x0."""

    t: int
    sample: Sample
    notes: Mapping[str, Any] = attrs.Factory(dict)
    """Numbers for the same row of `result.diagnostics`, the same on every worker."""


class Smoother(abc.ABC):  # noqa: B024 - a smoother defines either pass, or both
    """Works as the filter goes (`start`, `update`), in a pass back from the end (`turn`, `backward`), or both.

    The backward pass leaves the forward memory as it was, so the filter can go on when more data come.
    """

    __slots__ = ()

    needs_history: bool = False
    """Whether it reads `context.history`."""

    follows_ancestry: bool = False
    """Whether it only traces the filter's samples through their ancestors, and never calls the model itself."""

    def prepare(self, context: Context) -> Smoother:
        """The smoother ready for one run. Raise `UnsupportedError` here if the model lacks something."""
        return self

    def footprint(self, context: Context) -> float:
        """The most numbers that it holds for each particle, the history aside."""
        return 0

    def target(self, row: int, known: int) -> tuple[int, int]:
        """What a row estimates, if it is given after `known` steps: the state's step, and the last step of data used.

        The conformance kit holds the smoother to this.
        """
        return row, known

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        """Its memory at x0."""
        return {}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        """Its memory after a step, and any estimate that is now final. `sample` is the filtered one."""
        return memory, None

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        """The memory with which the backward pass begins, given the last cloud."""
        return memory

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        """One step of the backward pass, for t from the last down to 0. No estimate ends the pass.

        `cloud` is the last one.
        """
        return memory, None

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        """Arrays for `result.extras`, the same on every worker, from the memory that the backward pass left."""
        return {}

    def review(self, result: Any) -> Mapping[str, Any] | None:
        """Warns of anything in the finished result that may mislead, and gives named diagnostics."""
        return None
