"""The backward recursion of the Kalman filter's gradient."""

import numpy as np

from smcframe.kernels.jit import kernel


@kernel
def accumulate(links: np.ndarray, slopes: np.ndarray, curvatures: np.ndarray) -> None:
    """In place, from the last step back: slope += link' (next slope), and curvature += link' (next curvature) link."""
    d = slopes.shape[1]
    half = np.empty((d, d))
    for t in range(len(links) - 1, -1, -1):
        for k in range(d):
            for j in range(d):
                slopes[t, j] += links[t, k, j] * slopes[t + 1, k]
                half[k, j] = 0.0
            for i in range(d):
                for j in range(d):
                    half[k, j] += curvatures[t + 1, k, i] * links[t, i, j]
        for k in range(d):
            for i in range(d):
                for j in range(d):
                    curvatures[t, i, j] += links[t, k, i] * half[k, j]
