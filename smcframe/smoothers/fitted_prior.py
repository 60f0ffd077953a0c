"""A distribution with heavy tails and a known density, fitted to a weighted cloud."""

from __future__ import annotations

import math
from collections.abc import Collection

import attrs
import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.engine.summaries import moments
from smcframe.engine.summaries.circular import on_one_turn
from smcframe.engine.summaries.quantiles import quantiles
from smcframe.engine.weights import Weights
from smcframe.kernels.lazy import quantiles as kernels
from smcframe.model.rng import Batch

_DF = 4
_TRIM = np.array([0.002, 0.998])
_MOST_BINS = 256
_EVEN_SHARE = 0.1


@attrs.frozen(eq=False)
class _Student:
    """A multivariate t. Its sums are written out, since BLAS rounds a column by its place in the batch."""

    centre: np.ndarray
    root: np.ndarray
    """The lower Cholesky factor of the scale matrix."""

    @classmethod
    def of(cls, rows: np.ndarray, weights: Weights) -> _Student:
        # Cauchy noise has no variance, so the farthest values are drawn in first.
        means, variances = moments.mean_and_variance(rows, weights)
        trimmed = np.array(
            [
                row.clip(*quantiles(row, weights, _TRIM, mean, math.sqrt(variance)))
                for row, mean, variance in zip(rows, means.tolist(), variances.tolist(), strict=True)
            ]
        )
        centre, matrix = moments.mean(trimmed, weights), moments.covariance(trimmed, weights)
        ridge = np.maximum(1e-6 * np.diag(matrix), np.square(1e-12 * centre) + 1e-200)
        return cls(centre, np.linalg.cholesky(matrix + np.diag(ridge)))

    def sample(self, batch: Batch, t: int) -> np.ndarray:
        noise = batch.noise("fitted reals", t)
        z = noise.normal(self.centre.shape) / np.sqrt(noise.gamma(_DF / 2) / (_DF / 2))
        return sum((self.root[:, [k]] * z[k] for k in range(len(z))), self.centre[:, None])

    def log_density(self, rows: np.ndarray) -> np.ndarray:
        size = len(rows)
        rest = rows - self.centre[:, None]
        distance = 0.0
        for k in range(size):
            z = rest[k] / self.root[k, k]
            rest[k + 1 :] -= self.root[k + 1 :, [k]] * z
            distance = distance + z * z
        half = (_DF + size) / 2
        constant = math.lgamma(half) - math.lgamma(_DF / 2) - size / 2 * math.log(_DF * math.pi)
        return constant - np.log(np.diag(self.root)).sum() - half * np.log1p(distance / _DF)


@attrs.frozen(eq=False)
class _Histogram:
    """Whole numbers, within the bins that the cloud reaches: a model may have no meaning for others."""

    low: int
    high: int
    width: int
    masses: np.ndarray

    @classmethod
    def of(cls, row: np.ndarray, weights: Weights) -> _Histogram:
        ends = weights.share.communicator.allgather((int(row.min()), int(row.max())))
        low, high = min(low for low, _ in ends), max(high for _, high in ends)
        width = (high - low) // _MOST_BINS + 1
        bins = (row - low) // width
        sums = np.zeros((2, (high - low) // width + 1), np.int64)
        np.add.at(sums[0], bins, kernels.to_integers(weights.values, weights.share.scale))
        sums[1, bins] = 1
        weight, reached = weights.share.communicator.sum(sums)
        even = (reached > 0) / np.count_nonzero(reached)
        return cls(low, high, width, (1 - _EVEN_SHARE) * weight / weight.sum() + _EVEN_SHARE * even)

    def sample(self, uniforms: np.ndarray) -> np.ndarray:
        running = np.cumsum(self.masses)
        first = self.low + self.width * np.searchsorted(running, uniforms[0] * running[-1])
        return first + (uniforms[1] * self._count(first)).astype(np.int64)

    def log_density(self, row: np.ndarray) -> np.ndarray:
        inside = row.clip(self.low, self.high)
        bins = (inside - self.low) // self.width
        return np.log((row == inside) * self.masses[bins] / self._count(self.low + self.width * bins))

    def _count(self, first: np.ndarray) -> np.ndarray:
        return np.minimum(self.width, self.high + 1 - first)


class FittedPrior:
    """One t distribution for all the real components, and a histogram for each row of the whole ones."""

    def __init__(self, x: Arrays, weights: Weights, angles: Collection[str] = ()) -> None:
        x = on_one_turn(x, angles, weights)
        self._shapes = {name: array.shape[:-1] for name, array in x.items()}
        self._reals = [name for name, array in x.items() if array.dtype.kind == "f"]
        self._student = _Student.of(self._packed(x), weights) if self._reals else None
        self._histograms = {
            name: [_Histogram.of(row, weights) for row in np.atleast_2d(array)]
            for name, array in x.items()
            if name not in self._reals
        }

    def sample(self, batch: Batch, t: int) -> Arrays:
        rows = {}
        noise = batch.noise("fitted integers", t)
        if self._student:
            cuts = np.cumsum([math.prod(self._shapes[name]) for name in self._reals])[:-1]
            rows = dict(zip(self._reals, np.split(self._student.sample(batch, t), cuts), strict=True))
        for name, histograms in self._histograms.items():
            rows[name] = np.array([histogram.sample(noise.uniform((2,))) for histogram in histograms])
        return {name: rows[name].reshape(*shape, -1) for name, shape in self._shapes.items()}

    def log_density(self, x: Arrays) -> np.ndarray:
        terms = [self._student.log_density(self._packed(x))] if self._student else []
        for name, histograms in self._histograms.items():
            terms += [each.log_density(row) for each, row in zip(histograms, np.atleast_2d(x[name]), strict=True)]
        return sum(terms[1:], terms[0])

    def _packed(self, x: Arrays) -> np.ndarray:
        return np.concatenate([moments.as_rows(x[name]) for name in self._reals])
