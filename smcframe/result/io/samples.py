"""Weighted particles as flat arrays, and stored ones as a result's clouds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from smcframe.engine.cloud import Gaussian
from smcframe.engine.table import Key
from smcframe.result.io.datasets import below
from smcframe.result.particles import Particles, read_only

Place = tuple[str, int]
"""A cloud's stage and step."""


def flattened(
    values: Mapping[str, np.ndarray], log_weights: np.ndarray, gaussian: Gaussian | None = None
) -> dict[Key, np.ndarray]:
    arrays: dict[Key, np.ndarray] = {("values", name): array for name, array in values.items()}
    arrays["log_weights",] = log_weights
    if gaussian is not None:
        arrays["covariance", *gaussian.names] = gaussian.covariance
    return arrays


def unflattened(
    arrays: Mapping[Key, np.ndarray],
) -> tuple[dict[str, np.ndarray], np.ndarray, Gaussian | None]:
    values = {name: array for (name,), array in below(("values",), arrays).items()}
    gaussians = (Gaussian(names, array) for names, array in below(("covariance",), arrays).items())
    return values, arrays["log_weights",], next(gaussians, None)


def particles_of(t: int, arrays: Mapping[Key, np.ndarray]) -> Particles:
    return Particles(t, *unflattened({key: read_only(array) for key, array in arrays.items()}))


def by_place(arrays: Mapping[Key, np.ndarray]) -> dict[Place, dict[Key, np.ndarray]]:
    """Groups arrays whose keys begin with a stage and a step."""
    places: dict[Place, dict[Key, np.ndarray]] = {}
    for (stage, t, *rest), array in arrays.items():
        places.setdefault((stage, int(t)), {})[tuple(rest)] = array
    return places


class Clouds(Mapping[Place, Particles]):
    """A result's clouds: those that it kept, and the steps of a stored history, each read when it is asked for."""

    def __init__(self, kept: Mapping[Place, Particles], steps: range, read: Callable[[int], Particles]) -> None:
        self.kept = kept
        self._steps = steps
        self._read = read

    def __contains__(self, place: Any) -> bool:
        return place in self.kept or (place[0] == "filtered" and place[1] in self._steps)

    def __getitem__(self, place: Place) -> Particles:
        if place not in self:
            raise KeyError(place)
        return self.kept[place] if place in self.kept else self._read(place[1])

    def __iter__(self) -> Iterator[Place]:
        yield from self.kept
        yield from (("filtered", t) for t in self._steps if ("filtered", t) not in self.kept)

    def __len__(self) -> int:
        return sum(1 for _ in self)
