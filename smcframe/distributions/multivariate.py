"""The multivariate normal distribution."""

from __future__ import annotations

import functools
from typing import Any

import attrs
import numpy as np

from smcframe.distributions.base import Shape, broadcast, of_particle, shape_of
from smcframe.distributions.checked import FINITE, Checked, as_column, overflow_safe, quiet, stack_rows, violation
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import HALF_LOG_TWO_PI
from smcframe.errors import ModelError

# Shares of a row's own variance: less than the first is none, and errors up to the second are rounding.
_NEGLIGIBLE, _ROUNDING = 1e-14, 1e-6


def _as_matrix(cov: Any) -> Any:
    if not isinstance(cov, list | tuple):
        return overflow_safe(cov.to_numpy() if hasattr(cov, "to_numpy") else cov)
    if not cov or not all(hasattr(row, "__len__") and len(row) == len(cov) for row in cov):
        return np.empty(len(cov))  # refused, with the reason, on use
    entries = stack_rows([entry for row in cov for entry in row])
    return np.reshape(entries, (len(cov), len(cov), *(entries.shape[1:] if entries.shape[1] > 1 else ())))


def _cholesky(cov: np.ndarray) -> list[Values]:
    """The lower factor's columns, each from the diagonal down, of a `(d, d, 1)` or `(d, d, m)` covariance.

    A row with no variance of its own gets a column of zeros. Every column is NaN for a particle whose matrix
    is not symmetric and positive semidefinite.
    """
    size = cov.shape[0]
    deviations = np.sqrt(np.stack([cov[row, row] for row in range(size)]))
    columns = []
    faults = 0.0
    for row in range(size):
        column = cov[:, 0]
        allowed = _ROUNDING * deviations[row:] * deviations[row]
        free = column[0] > _NEGLIGIBLE * np.square(deviations[row])
        sound = (np.abs(column - cov[0]) <= allowed) & (free | (np.abs(column) <= allowed))
        faults = faults + np.sum(np.where(sound, 0.0, np.nan), axis=0)
        columns.append(np.where(free, column / np.sqrt(column[0]), 0.0))
        if row + 1 < size:
            below = columns[-1][1:]
            cov = cov[1:, 1:] - below[:, None] * below[None]
    return [column + faults for column in columns]


@functools.lru_cache(maxsize=32)
def _constant_cholesky(entries: bytes, size: int) -> list[Values]:
    return _cholesky(np.frombuffer(entries).reshape(size, size, 1))


def cholesky_columns(cov: np.ndarray) -> list[Values]:
    """The columns of the lower factor. That of a constant matrix is remembered."""
    if isinstance(cov, np.ndarray) and cov.shape[2] == 1:
        return _constant_cholesky(cov.astype(np.float64).tobytes(), len(cov))
    return _cholesky(cov)


@attrs.frozen(eq=False)
class MultivariateNormal(Checked):
    """A normal vector. `mean` has shape `(d,)`, `(d, 1)` or `(d, m)`, and `cov` `(d, d)` or `(d, d, m)`.

    A singular covariance can be sampled, but has no density. A partly missing value is scored by the
    marginal distribution of the rest. The attribute `mean` always has a particle axis.
    """

    mean: np.ndarray = attrs.field(converter=as_column)
    cov: np.ndarray = attrs.field(converter=_as_matrix)

    # The sums below are written out, since the bits of a matrix product depend on the size of the batch.

    @property
    def value_shape(self) -> Shape:
        return broadcast([self._cov().shape[1:], self.mean.shape])

    @property
    def variance(self) -> Values:
        cov = self._cov()
        return np.stack([cov[row, row] for row in range(cov.shape[0])])

    @quiet
    def sample(self, noise: Noise) -> Values:
        columns = cholesky_columns(self._cov())
        normals = noise.normal((len(columns),))
        rows = []
        rest = self.mean
        for row, column in enumerate(columns):
            rest = (rest[1:] if row else rest) + column * normals[row]
            rows.append(rest[0])
        return np.stack(rows)

    def log_prob(self, value: Numbers) -> Values:
        return self.total_log_prob(value)

    @quiet
    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        cov = self._cov()
        value = as_column(value)
        count = size = cov.shape[0]
        if (shape_of(value)[:-1] or (1,)) != (size,):
            raise ModelError(
                f"MultivariateNormal has {size} row(s), and the value has shape {shape_of(value)}: "
                "give one column of data for each row."
            )
        rest = value - self.mean
        if observed is not None:  # a missing row becomes an independent standard normal, seen at 0
            cov = np.where(observed[:, None] & observed[None], cov, np.eye(size)[:, :, None])
            rest = np.where(observed, rest, 0.0)
            count = np.sum(np.where(observed, 1.0, 0.0), axis=0)
        squares = 0.0
        constant = count * HALF_LOG_TWO_PI
        for row, column in enumerate(cholesky_columns(cov)):
            z = rest[0] / column[0]
            squares = squares + z * z
            constant = constant + np.log(column[0])
            if row + 1 < size:
                rest = rest[1:] - column[1:] * z
        total = -0.5 * squares - constant
        return total[0] if total.shape == (1,) else total

    @quiet
    def problem(self, particle: int) -> str | None:
        cov = of_particle(self._cov(), particle)
        if found := violation("mean", of_particle(self.mean, particle), FINITE) or violation("cov", cov, FINITE):
            return found
        pivots = np.array([column[0] for column in _cholesky(cov[:, :, None])])
        if np.isnan(pivots).any():
            if not np.allclose(cov, cov.T, rtol=_ROUNDING, atol=0):
                return "cov is not symmetric"
            return f"cov has the eigenvalue {np.linalg.eigvalsh(cov)[0]:.6g}, and none may be negative"
        return None if pivots.all() else "cov is singular, so it can be sampled but has no density"

    def _cov(self) -> Values:
        """The covariance with a particle axis."""
        mean, cov = shape_of(self.mean), shape_of(self.cov)
        if len(mean) != 2 or len(cov) > 3 or cov[:2] != (mean[0], mean[0]) or not mean[0]:
            raise ModelError(
                f"MultivariateNormal has a mean of shape {mean} and a cov of shape {cov}: "
                "give (d,), (d, 1) or (d, m), and (d, d) or (d, d, m)."
            )
        return self.cov if len(cov) == 3 else self.cov[:, :, None]
