"""One pass over an array, with no temporary, to learn whether any value is unusable."""

from __future__ import annotations

import numpy as np

from smcframe.kernels.jit import kernel


@kernel
def all_finite(values: np.ndarray) -> bool:
    bad = False
    for index in range(len(values)):
        bad |= not abs(values[index]) < np.inf
    return not bad


@kernel
def any_nan_or_positive_infinity(values: np.ndarray) -> bool:
    bad = False
    for index in range(len(values)):
        bad |= not values[index] < np.inf
    return bad
