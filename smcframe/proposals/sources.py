"""Stand-ins for `Noise`, through which a proposal decides the random numbers that a model draws."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from smcframe.distributions.noise import Noise, Numbers
from smcframe.errors import UnsupportedError
from smcframe.kernels.lazy import special
from smcframe.model.rng import Batch


def _in_rows(draw: Callable[[], Any], rows: tuple[int, ...]) -> Any:
    return np.stack([draw() for _ in range(math.prod(rows))]).reshape(*rows, -1) if rows else draw()


def with_normals(batch: Batch, normals: Sequence[Any], later: Noise) -> Batch:
    """The same particles, whose first normal draws are these rows. Any more come from `later`."""
    waiting = list(normals)[::-1]
    return batch.with_noise(lambda noise, _: _Normals(noise, lambda: waiting.pop() if waiting else later.normal()))


class _Normals:
    def __init__(self, noise: Noise, draw: Callable[[], Any]) -> None:
        self._noise, self._draw = noise, draw

    def normal(self, rows: tuple[int, ...] = ()) -> Any:
        return _in_rows(self._draw, rows)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._noise, name)


class Inverting:
    """Makes every draw from one number, by an inverse distribution function, so that near numbers give near draws."""

    def __init__(self, size: int, uniform: Callable[[], Any], normal: Callable[[], Any], user: str) -> None:
        self.size, self._uniform, self._normal, self._user = size, uniform, normal, user

    def uniform(self, rows: tuple[int, ...] = ()) -> Any:
        return _in_rows(self._uniform, rows)

    def normal(self, rows: tuple[int, ...] = ()) -> Any:
        return _in_rows(self._normal, rows)

    def gamma(self, shape: Numbers) -> Any:
        return np.where(shape == 0, 0.0, special.gammaincinv(shape, self._beside(shape)))

    def poisson(self, rate: Numbers) -> Any:
        u = self._beside(rate)
        count = _least_reaching(u, special.pdtrik(u, rate), lambda k: special.pdtr(k, rate))
        return np.where(rate == 0, 0.0, count)

    def binomial(self, n: Numbers, p: Numbers) -> Any:
        u = self._beside(n, p)
        count = _least_reaching(u, special.bdtrik(u, n, p), lambda k: special.betainc(n - k, k + 1.0, 1.0 - p))
        return np.where((n == 0) | (p == 0), 0.0, np.where(p == 1, n, np.minimum(count, n)))

    def von_mises(self, concentration: Numbers) -> Any:
        raise UnsupportedError(
            f"a VonMises draw has no inverse distribution function, which {self._user} needs. Draw a Normal angle "
            f"instead, or do without {self._user}."
        )

    def _beside(self, *parameters: Numbers) -> Any:
        return self.uniform(np.broadcast_shapes(*(np.shape(each)[:-1] for each in parameters)))


def _least_reaching(u: Any, root: Any, cdf: Callable[[Any], Any]) -> Any:
    """The least count whose `cdf` reaches `u`, from a root of the equation that may be a little off."""
    near = np.maximum(np.rint(root), 0.0)
    return np.where(cdf(near) < u, near + 1.0, near)
