"""Every step's cloud, for the smoothers that go back over them."""

from __future__ import annotations

import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.partition import Share
from smcframe.engine.weights import weigh

Entry = tuple[Arrays, np.ndarray, np.ndarray | None]
"""One worker's arrays, log-weights and ancestors at one step."""

_HUGE = 2**22  # bytes from which NumPy asks the system for huge pages


class History:
    """A history in memory. A checkpoint supplies one on disk."""

    in_memory = True

    def __init__(self) -> None:
        self._entries: dict[int, Entry] = {}
        self._room = np.empty(0, np.uint8)

    def add(self, cloud: Cloud) -> None:
        ancestors = None if cloud.lineage is None else self._packed(cloud.lineage.ancestors)
        arrays = {name: self._packed(array) for name, array in cloud.arrays.items()}
        self._entries[cloud.t] = (arrays, self._packed(cloud.weights.log), ancestors)

    def add_many(
        self, first: int, arrays: Arrays, log_weights: np.ndarray, ancestors: np.ndarray, resampled: np.ndarray
    ) -> None:
        """The clouds from step `first` on, with the steps on the first axis of each array."""
        arrays, log_weights = {name: array.copy() for name, array in arrays.items()}, log_weights.copy()
        chosen = iter(ancestors[resampled])
        for at, has_ancestors in enumerate(resampled.tolist()):
            own = {name: array[at] for name, array in arrays.items()}
            self._entries[first + at] = own, log_weights[at], next(chosen) if has_ancestors else None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_room": self._room[:0]}

    def entry(self, t: int) -> Entry:
        return self._entries[t]

    def cloud(self, t: int, share: Share) -> Cloud:
        """The cloud at step `t`, as the filter had it. Every worker must ask."""
        arrays, log_weights, ancestors = self.entry(t)
        lineage = None if ancestors is None else Lineage.of(ancestors, share)
        return Cloud(t, arrays, weigh(log_weights, share), lineage)

    def _packed(self, array: np.ndarray) -> np.ndarray:
        """A copy within a large allocation: fresh small pages would cost more than the filter's step."""
        if not _HUGE // 128 <= array.nbytes < _HUGE:
            return array
        if len(self._room) < array.nbytes:
            self._room = np.empty(8 * _HUGE, np.uint8)
        copy = self._room[: array.nbytes].view(array.dtype).reshape(array.shape)
        copy[...], self._room = array, self._room[array.nbytes :]
        return copy
