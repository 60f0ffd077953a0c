"""Probabilities of going from old nodes to new ones, held in the cheapest form that keeps their accuracy.

`forward` takes `(batches, rows, old)` to `(batches, rows, new)`, and `backward` is its transpose. Each batch
has probabilities of its own, which all its rows share. `leaving` has a row for each batch and old node: the
probabilities of passing below and above the bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from smcframe.exact.weights import NEGLIGIBLE
from smcframe.kernels.lazy import LazyModule

banded = LazyModule("smcframe.kernels.banded")
_CHUNK = 2**16
_SPARSE_BELOW = 0.15
_FFT_RANGE = 1e-11
"""An FFT errs by about 1e-16 of the whole mass at every node. If no move is less likely than this, every node
gets enough for that not to matter."""


class Table(Protocol):
    leaving: np.ndarray
    nbytes: int

    def forward(self, values: np.ndarray) -> np.ndarray: ...

    def backward(self, values: np.ndarray) -> np.ndarray: ...


class Shift:
    """The same move from every node. `weights` has a row for each batch, over `Cells.moves`."""

    def __init__(self, weights: np.ndarray) -> None:
        from scipy import fft

        self._size = n = (weights.shape[1] - 1) // 2
        below, above = np.cumsum(weights, axis=1), np.cumsum(weights[:, ::-1], axis=1)
        self.leaving = np.stack([below[:, n - 1 :: -1], above[:, :n]], axis=-1).reshape(-1, 2)
        self._stencils = np.where(weights > NEGLIGIBLE, weights, 0.0)[:, 1:-1].copy()
        self._length = fft.next_fast_len(2 * n - 1, real=True)
        self._spectra = None
        if n > 64 and self._stencils.min() > _FFT_RANGE:
            self._spectra = [fft.rfft(self._stencils[:, None, ::way], self._length) for way in (1, -1)]
        self.nbytes = 4 * weights.nbytes

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._convolved(values, backward=False)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return self._convolved(values, backward=True)

    def _convolved(self, values: np.ndarray, backward: bool) -> np.ndarray:
        from scipy import fft

        if self._spectra is None:
            stencils = self._stencils[:, ::-1].copy() if backward else self._stencils
            return banded.convolve(np.require(values, requirements=["C", "W"]), stencils)
        whole = fft.irfft(fft.rfft(values, self._length) * self._spectra[backward], self._length)
        return whole[..., self._size - 1 : 2 * self._size - 1]


class Dense:
    def __init__(self, weights: np.ndarray, leaving: np.ndarray) -> None:
        self._weights, self.leaving, self.nbytes = weights, leaving, weights.nbytes

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values @ self._weights

    def backward(self, values: np.ndarray) -> np.ndarray:
        return values @ self._weights.swapaxes(1, 2)


class Sparse:
    """The batches are the blocks of one block-diagonal matrix."""

    def __init__(self, matrix: Any, leaving: np.ndarray) -> None:
        self._matrix, self.leaving, self.nbytes = matrix, leaving, 2 * matrix.data.nbytes

    def forward(self, values: np.ndarray) -> np.ndarray:
        return _product(self._matrix.T, values)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return _product(self._matrix, values)


def _product(matrix: Any, values: np.ndarray) -> np.ndarray:
    batches, rows, _ = values.shape
    return (matrix @ values.swapaxes(1, 2).reshape(-1, rows)).reshape(batches, -1, rows).swapaxes(1, 2)


def tabulated(
    weights: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, int, int],
    require: Callable[[float], None],
    lasting: bool,
) -> Table:
    """A table of `(batches, old, new)`. `weights` gives rows by number, and `require` is told the size.

    A sparse one takes longer to make, so it is chosen only if it is `lasting` for many steps, or large.
    """
    from scipy import sparse

    batches, old, new = shape
    count, stride = batches * old, max(1, _CHUNK // new)
    filled = 1.0
    if count * new > (1 if lasting else 256) * _CHUNK:
        sample = np.linspace(0, count - 1, min(61, 4 * stride + 1)).astype(np.intp)
        filled = float(np.mean(weights(sample) > NEGLIGIBLE))
    thin = filled < _SPARSE_BELOW
    require(count * (4 + new * (4 * filled if thin else 1)))
    leaving, dense, blocks = np.empty((count, 2)), np.empty((0 if thin else count, new)), []
    for first in range(0, count, stride):
        rows = np.arange(first, min(first + stride, count))
        chunk = weights(rows)
        leaving[rows], inner = chunk[:, [0, -1]], chunk[:, 1:-1]
        if thin:
            row, column = np.nonzero(inner > NEGLIGIBLE)
            entries = inner[row, column], (row, column + rows[row] // old * new)
            blocks.append(sparse.csr_array(entries, shape=(len(rows), batches * new)))
        else:
            np.multiply(inner, inner > NEGLIGIBLE, out=dense[first : first + stride])
    return Sparse(sparse.vstack(blocks, "csr"), leaving) if thin else Dense(dense.reshape(shape), leaving)
