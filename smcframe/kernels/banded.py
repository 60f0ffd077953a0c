"""Convolution with a short stencil. Unlike an FFT, it keeps the relative accuracy of the far tails."""

import numpy as np

from smcframe.kernels.jit import kernel


@kernel
def convolve(values: np.ndarray, stencils: np.ndarray) -> np.ndarray:
    """`values` is `(batches, rows, n)`. Each batch has a stencil for the moves from 1 - n to n - 1."""
    batches, rows, n = values.shape
    out = np.zeros(values.shape)
    for batch in range(batches):
        for move in range(1 - n, n):
            weight = stencils[batch, move + n - 1]
            if weight != 0.0:
                source, target = np.uint64(max(0, -move)), np.uint64(max(0, move))
                for row in range(rows):
                    old, new = values[batch, row], out[batch, row]
                    for at in range(np.uint64(n - abs(move))):
                        new[target + at] += weight * old[source + at]
    return out
