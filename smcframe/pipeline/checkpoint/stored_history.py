"""The particle history in a checkpoint's folder, as a user reads it."""

from __future__ import annotations

import os

import attrs
import numpy as np

from smcframe.errors import NotKeptError
from smcframe.pipeline.checkpoint.commits import Commit
from smcframe.pipeline.checkpoint.loading import from_newest
from smcframe.pipeline.checkpoint.segments import Segments
from smcframe.result import Particles
from smcframe.support.paths import checked_path


def segments_of(commit: Commit) -> Segments:
    if not commit.description["history"]:
        raise NotKeptError(f"{commit.folder} holds no history: run with .checkpoint(folder, history=True).")
    return Segments.of(commit)


@attrs.frozen(eq=False, repr=False)
class StoredHistory:
    """The particles, weights and ancestors in a checkpoint's folder. Each step is read when it is asked for."""

    _segments: Segments

    @property
    def steps(self) -> range:
        """The steps that it holds. Step 0 is x0."""
        return self._segments.steps

    def particles(self, t: int) -> Particles:
        """The filtered cloud at step `t`."""
        return self._segments.particles(self._held(t))

    def ancestors(self, t: int) -> np.ndarray:
        """For each particle at step `t`, the number of its parent at step `t - 1`."""
        return self._segments.row(self._held(t)).get(("ancestors",), np.arange(self._segments.stop))

    def _held(self, t: int) -> int:
        if t not in self.steps:
            raise NotKeptError(f"The history has no step {t!r}: it holds the steps in {self.steps}.")
        return int(t)

    def __repr__(self) -> str:
        return f"StoredHistory({str(self._segments.folder)!r}, steps={self.steps})"


def history(folder: str | os.PathLike[str]) -> StoredHistory:
    """The history of a run with `.checkpoint(folder, history=True)`, up to its last checkpoint."""
    return StoredHistory(from_newest(checked_path(folder, "The folder"), segments_of))
