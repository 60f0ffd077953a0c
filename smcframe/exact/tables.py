"""Probabilities of going from old nodes to new ones, held in the cheapest form that keeps their accuracy.

`forward` takes `(batches, rows, old)` to `(batches, rows, new)`, and `backward` is its transpose. Each batch
has probabilities of its own, which all its rows share. `leaving` has a row for each batch and old node: the
probabilities of passing below and above the bounds.
"""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np
import scipy

from smcframe.exact.weights import NEGLIGIBLE
from smcframe.kernels.lazy import LazyModule

banded = LazyModule("smcframe.kernels.banded")
_CHUNK = 2**16
_SPARSE_BELOW = 0.15
_FFT_RANGE = 1e-11
"""An FFT errs by about 1e-16 of the whole mass at every node. If no move is less likely than this, every node
gets enough for that not to matter."""


class Shift:
    """The same move from every node. `weights` has a row for each batch, over `Cells.moves`."""

    def __init__(self, weights: np.ndarray) -> None:
        self._size = n = (weights.shape[1] - 1) // 2
        below, above = np.cumsum(weights, axis=1), np.cumsum(weights[:, ::-1], axis=1)
        self.leaving = np.stack([below[:, n - 1 :: -1], above[:, :n]], axis=-1).reshape(-1, 2)
        self._stencils = np.where(weights > NEGLIGIBLE, weights, 0.0)[:, 1:-1].copy()
        self._length = scipy.fft.next_fast_len(2 * n - 1, real=True)
        self._spectra = None
        if n > 64 and self._stencils.min() > _FFT_RANGE:
            self._spectra = [scipy.fft.rfft(self._stencils[:, None, ::way], self._length) for way in (1, -1)]
        self.nbytes = 4 * weights.nbytes

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._convolved(values, backward=False)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return self._convolved(values, backward=True)

    def _convolved(self, values: np.ndarray, backward: bool) -> np.ndarray:
        if self._spectra is None:
            stencils = self._stencils[:, ::-1].copy() if backward else self._stencils
            return banded.convolve(np.require(values, requirements=["C", "W"]), stencils)
        whole = scipy.fft.irfft(scipy.fft.rfft(values, self._length) * self._spectra[backward], self._length)
        return whole[..., self._size - 1 : 2 * self._size - 1]


@attrs.frozen(eq=False)
class Dense:
    """Every probability, as `(batches, old, new)`."""

    weights: np.ndarray
    leaving: np.ndarray
    nbytes: int

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values @ self.weights

    def backward(self, values: np.ndarray) -> np.ndarray:
        return values @ self.weights.swapaxes(1, 2)


@attrs.frozen(eq=False)
class Sparse:
    """The batches are the blocks of one block-diagonal matrix."""

    matrix: scipy.sparse.csr_array
    leaving: np.ndarray
    nbytes: int

    def forward(self, values: np.ndarray) -> np.ndarray:
        return _product(self.matrix.T, values)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return _product(self.matrix, values)


Table = Shift | Dense | Sparse


def _product(matrix: scipy.sparse.sparray, values: np.ndarray) -> np.ndarray:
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
    batches, old, new = shape
    count = batches * old
    stride = max(1, _CHUNK // new)
    filled = 1.0
    if count * new > (1 if lasting else 256) * _CHUNK:
        sample = np.linspace(0, count - 1, min(61, 4 * stride + 1)).astype(np.intp)
        filled = float(np.mean(weights(sample) > NEGLIGIBLE))
    thin = filled < _SPARSE_BELOW
    require(count * (4 + new * (4 * filled if thin else 1)))
    leaving = np.empty((count, 2))
    dense = np.empty((0 if thin else count, new))
    blocks = []
    for first in range(0, count, stride):
        rows = np.arange(first, min(first + stride, count))
        chunk = weights(rows)
        leaving[rows] = chunk[:, [0, -1]]
        inner = chunk[:, 1:-1]
        if thin:
            row, column = np.nonzero(inner > NEGLIGIBLE)
            entries = inner[row, column], (row, column + rows[row] // old * new)
            blocks.append(scipy.sparse.csr_array(entries, shape=(len(rows), batches * new)))
        else:
            np.multiply(inner, inner > NEGLIGIBLE, out=dense[first : first + stride])
    if not thin:
        return Dense(dense.reshape(shape), leaving, dense.nbytes)
    matrix = scipy.sparse.vstack(blocks, "csr")
    return Sparse(matrix, leaving, 2 * matrix.data.nbytes)
