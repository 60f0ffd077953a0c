"""The checks that the built-in resamplers make of what they are given."""

from __future__ import annotations

import numpy as np

from smcframe.errors import OptionError
from smcframe.support.validation import whole


def checked_weights(weights: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The arguments of `ancestors`, safe for kernels that do not check their indices."""
    weights = np.array(weights, np.float64)
    if weights.ndim != 1 or not len(weights) or not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise OptionError("The weights must be one finite number for each particle, none negative, not all zero.")
    return weights, whole("size", size)
