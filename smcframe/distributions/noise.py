"""The few random primitives that every distribution is built on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from smcframe.errors import ModelError
from smcframe.kernels.lazy import philox, samplers, sobol

Numbers: TypeAlias = float | np.ndarray
"""A parameter or an argument: one number for all particles, or an array with the particle axis last.

While a model is being compiled, a tracer that acts like an array takes its place."""
Values: TypeAlias = np.ndarray | Any
"""A result: an array, or a scalar if nothing in it varies by particle. `Any` lets callers treat it as an array."""
_MANY_ROWS, _FEW_PARTICLES = 32, 256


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
        if not rows or (count := math.prod(rows)) < _MANY_ROWS or self.size > _FEW_PARTICLES:
            return self._fill(philox.fill_normal, rows)
        odd = self.start & 1
        pairs = np.empty((self.size + odd + 1 & -2, count))
        philox.fill_normal_draws(self.key, self.step, self.draws, self.start >> 1, pairs)
        self.draws += count
        return np.ascontiguousarray(pairs[odd : odd + self.size].T).reshape(*rows, self.size)

    def gamma(self, shape: Numbers) -> np.ndarray:
        """Gamma variates of scale 1. A shape of 0 gives 0."""
        return self._sample(samplers.fill_gamma, shape)

    def poisson(self, rate: Numbers) -> np.ndarray:
        return self._sample(samplers.fill_poisson, rate)

    def binomial(self, n: Numbers, p: Numbers) -> np.ndarray:
        return self._sample(samplers.fill_binomial, n, p)

    def von_mises(self, concentration: Numbers) -> np.ndarray:
        """Angles in [-pi, pi] about 0."""
        return self._sample(samplers.fill_von_mises, concentration)

    def _sobol_uniform(self, rows: tuple[int, ...] = ()) -> np.ndarray:
        """As `uniform`, but spread evenly over the particles: each draw is a coordinate of their Sobol points."""
        return self._fill(sobol.fill_uniform, rows)

    def _sobol_normal(self, rows: tuple[int, ...] = ()) -> np.ndarray:
        return self._fill(sobol.fill_normal, rows)

    def _fill(self, fill: Callable[..., None], rows: tuple[int, ...], *parameters: Numbers) -> np.ndarray:
        if not rows:
            out = np.empty(self.size)
            fill(self.key, self.step, self.draws, self.start, *parameters, out)
            self.draws += 1
            return out
        out = np.empty((*rows, self.size))
        for row in out.reshape(math.prod(rows), self.size):
            fill(self.key, self.step, self.draws, self.start, *parameters, row)
            self.draws += 1
        return out

    def _sample(self, fill: Callable[..., None], *parameters: Numbers) -> np.ndarray:
        arrays = [np.asarray(each, dtype=np.float64) for each in parameters]
        if all(each.ndim < 2 for each in arrays):
            return self._fill(fill, (), *map(self._column, arrays))
        rows = np.broadcast_shapes(*(each.shape[:-1] for each in arrays))
        tables = np.empty((len(arrays) + 1, *rows, self.size))
        for table, parameter in zip(tables, arrays, strict=False):
            self._check((parameter.shape or (1,))[-1])
            table[...] = parameter
        for own in zip(*tables.reshape(len(tables), math.prod(rows), self.size), strict=True):
            fill(self.key, self.step, self.draws, self.start, *own)
            self.draws += 1
        return tables[-1].copy()

    def _column(self, parameter: np.ndarray) -> np.ndarray:
        """A parameter as one value for each particle. Numbers other form would cost a compilation of the kernel."""
        if parameter.size == 1:
            return np.full(self.size, parameter.item())
        self._check(parameter.size)
        return parameter if parameter.flags.carray else parameter.copy()

    def _check(self, count: int) -> None:
        if count not in (1, self.size):  # the kernels do not check
            raise ModelError(
                f"A distribution's parameter has {count} values along its last axis, for "
                f"{self.size} particles: give one for each particle, or shape a constant vector as (d, 1)."
            )
