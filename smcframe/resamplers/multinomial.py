"""Resamplers that draw offspring independently of one another."""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.engine.interfaces import Resampler
from smcframe.kernels.lazy import resampling
from smcframe.resamplers.arguments import checked_weights


def _draw(weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    # Running sums of exponentials, scaled, are uniforms that are already sorted.
    positions = np.cumsum(rng.standard_exponential(size + 1))
    return resampling.merge(weights, positions[:-1] / (positions[-1] or 1.0))


@attrs.frozen
class Multinomial(Resampler):
    """Each of the offspring is drawn on its own: Kitagawa's random resampling. They come out in order."""

    sort_by: str | None = attrs.field(default=None, kw_only=True)

    def ancestors(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        return _draw(*checked_weights(weights, size), rng)


@attrs.frozen
class Residual(Resampler):
    """Each particle gets the whole part of its expected offspring, and the rest are drawn at random."""

    sort_by: str | None = attrs.field(default=None, kw_only=True)

    def ancestors(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        weights, size = checked_weights(weights, size)
        expected = weights * (size / weights.sum())
        counts = (expected * (1 + 1e-14)).astype(np.int64)  # 0.999... is a whole particle
        if rest := size - int(counts.sum()):
            counts += np.bincount(_draw(np.maximum(expected - counts, 0.0), rest, rng), minlength=len(counts))
        return np.repeat(np.arange(len(counts)), counts)
