"""Resamplers that draw offspring independently of one another."""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.engine.interfaces import Resampler
from smcframe.kernels.lazy import resampling, whole_cloud
from smcframe.kernels.schemes import MULTINOMIAL, RESIDUAL
from smcframe.resamplers.arguments import checked_weights


def _drawn(scheme: int, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    weights, size = checked_weights(weights, size)
    room = max(len(weights), size)
    scale = 2.0 ** min(51, 62 - room.bit_length())
    grid = resampling.UniformGrid(scale, 0, size, 1, 0.0, int(rng.random() * 2**53), 0)
    ancestors = np.empty(room, np.int64)
    whole_cloud.resample(
        scheme, grid, np.pad(weights / weights.max(), (0, room - len(weights))), ancestors[:0], 0, ancestors
    )
    return ancestors[:size]


@attrs.frozen
class Multinomial(Resampler):
    """Each of the offspring is drawn on its own: Kitagawa's random resampling. They come out in order."""

    sort_by: str | None = attrs.field(default=None, kw_only=True)

    @property
    def scheme(self) -> tuple[int, float] | None:  # type: ignore[override]
        return (MULTINOMIAL, 0.0) if self._is_just(Multinomial) else None

    def ancestors(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        return _drawn(MULTINOMIAL, weights, size, rng)


@attrs.frozen
class Residual(Resampler):
    """Each particle gets the whole part of its expected offspring, and the rest are drawn at random."""

    sort_by: str | None = attrs.field(default=None, kw_only=True)

    @property
    def scheme(self) -> tuple[int, float] | None:  # type: ignore[override]
        return (RESIDUAL, 0.0) if self._is_just(Residual) else None

    def ancestors(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        return _drawn(RESIDUAL, weights, size, rng)
