"""The few random primitives that every distribution is built on."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from smcframe.distributions.lazy import philox, samplers
from smcframe.errors import ModelError


class Noise:
    """The random numbers of `size` particles from particle `start` on, at one step of the stream `key`.

    Each row that is drawn takes the next draw number, `draws`. A particle's value depends on the key, the
    step, that number and its own index and parameters, never on the batch it is in.

    A sampler's parameters are constants, or of shape `(size,)`, `(d, 1)` or `(d, size)`. Its result is
    float64, and NaN where a parameter is invalid.
    """

    __slots__ = ("draws", "key", "size", "start", "step")

    def __init__(self, key: int, step: int, start: int, size: int) -> None:
        self.key = key
        self.step = step
        self.start = start
        self.size = size
        self.draws = 0

    def __repr__(self) -> str:
        return f"Noise(key={self.key}, step={self.step}, start={self.start}, size={self.size})"

    def uniform(self, rows: tuple[int, ...] = ()) -> np.ndarray:
        """Uniforms in the open interval (0, 1), of shape `(*rows, size)`."""
        return self._fill(philox.fill_uniform, rows)

    def normal(self, rows: tuple[int, ...] = ()) -> np.ndarray:
        """Standard normals, of shape `(*rows, size)`."""
        return self._fill(philox.fill_normal, rows)

    def gamma(self, shape: Any) -> np.ndarray:
        """Gamma variates of scale 1. A shape of 0 gives 0."""
        return self._sample(samplers.fill_gamma, shape)

    def poisson(self, rate: Any) -> np.ndarray:
        return self._sample(samplers.fill_poisson, rate)

    def binomial(self, n: Any, p: Any) -> np.ndarray:
        return self._sample(samplers.fill_binomial, n, p)

    def von_mises(self, concentration: Any) -> np.ndarray:
        """Angles in [-pi, pi] about 0."""
        return self._sample(samplers.fill_von_mises, concentration)

    def _fill(self, fill: Callable[..., None], rows: tuple[int, ...], *parameters: Any) -> np.ndarray:
        if not rows:
            out = np.empty(self.size)
            fill(self.key, self.step, self.draws, self.start, *parameters, out)
            self.draws += 1
            return out
        out = np.empty((*rows, self.size))
        for row in np.ndindex(*rows):
            fill(self.key, self.step, self.draws, self.start, *parameters, out[row])
            self.draws += 1
        return out

    def _sample(self, fill: Callable[..., None], *parameters: Any) -> np.ndarray:
        arrays = [np.asarray(each, dtype=np.float64) for each in parameters]
        if all(each.ndim < 2 for each in arrays):
            return self._fill(fill, (), *map(self._column, arrays))
        rows = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
        arrays = [np.broadcast_to(each, rows + (each.shape[-1:] or (1,))) for each in arrays]
        out = np.empty((*rows, self.size))
        for row in np.ndindex(*rows):
            out[row] = self._fill(fill, (), *(self._column(each[row]) for each in arrays))
        return out

    def _column(self, parameter: np.ndarray) -> np.ndarray:
        """Always an array, since each other form would cost a compilation. The kernels do not check its length."""
        if parameter.size == 1:
            return np.full(self.size, parameter.item())
        if parameter.size != self.size:
            raise ModelError(
                f"A distribution's parameter has {parameter.size} values along its last axis, for "
                f"{self.size} particles: give one for each particle, or shape a constant vector as (d, 1)."
            )
        return parameter if parameter.flags.carray else parameter.copy()
