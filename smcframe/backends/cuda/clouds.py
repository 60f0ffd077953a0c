"""Clouds that stay on the card until the host reads them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.backends.cuda.device import Buffer
from smcframe.backends.cuda.lines import Place
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.partition import Share
from smcframe.engine.weights import weigh


class CardCloud(Cloud):
    """Its arrays and weights are copied to the host when one is first read. It has no lineage."""

    __slots__ = ("_places", "_share", "buffer")
    buffer: Buffer
    _places: Mapping[str, Place]
    _share: Share

    @classmethod
    def of(cls, t: int, buffer: Buffer, places: Mapping[str, Place], share: Share) -> CardCloud:
        """Its constructor stays that of `Cloud`, which `attrs.evolve` calls. The log-weights follow these arrays."""
        cloud = object.__new__(cls)
        cloud.t, cloud.lineage, cloud.buffer, cloud._places, cloud._share = t, None, buffer, places, share
        return cloud

    def read(self, place: Place) -> np.ndarray:
        size = self._share.size
        return self.buffer.read(place.row * size, *place.form.rows, size).view(place.form.dtype)

    def __getattr__(self, name: str) -> Any:
        if name == "arrays":
            self.arrays = {name: self.read(place) for name, place in self._places.items()}
        elif name == "weights":
            rows, size = sum(place.form.width for place in self._places.values()), self._share.size
            self.weights = weigh(self.buffer.read(rows * size, size), self._share)
        else:
            raise AttributeError(name)
        return getattr(self, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cloud, (self.t, self.arrays, self.weights, self.lineage)


def write_arrays(buffer: Buffer, arrays: Arrays, places: Mapping[str, Place]) -> None:
    for name, place in places.items():
        buffer.write(place.row * arrays[name].shape[-1], np.asarray(arrays[name], place.form.dtype))
