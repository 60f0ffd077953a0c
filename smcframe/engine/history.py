"""Every step's cloud, for the smoothers that go back over them."""

from __future__ import annotations

import numpy as np

from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.lineage import Lineage
from smcframe.engine.share import Share
from smcframe.engine.weights import weigh

Entry = tuple[Arrays, np.ndarray, np.ndarray | None]
"""One worker's arrays, log-weights and ancestors at one step."""


class History:
    """A history in memory. A checkpoint supplies one on disk."""

    in_memory = True

    def __init__(self) -> None:
        self._entries: dict[int, Entry] = {}

    def add(self, cloud: Cloud) -> None:
        ancestors = None if cloud.lineage is None else cloud.lineage.ancestors
        self._entries[cloud.t] = (cloud.arrays, cloud.weights.log, ancestors)

    def entry(self, t: int) -> Entry:
        return self._entries[t]

    def cloud(self, t: int, share: Share) -> Cloud:
        """The cloud at step `t`, as the filter had it. Every worker must ask."""
        arrays, log_weights, ancestors = self.entry(t)
        lineage = None if ancestors is None else Lineage.of(ancestors, share)
        return Cloud(t, arrays, weigh(log_weights, share), lineage)
