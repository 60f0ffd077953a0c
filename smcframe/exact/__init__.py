"""Filters and smoothers with no Monte Carlo error, from the same model and with a result of the same form.

To read the code, start at `kalman_filter` or `grid_filter`. Each begins with a `problem` and ends in a `Result`.
"""

from smcframe.exact.grid_filter import grid
from smcframe.exact.kalman_filter import (
    extended_kalman,
    is_linear_gaussian,
    kalman,
    kalman_log_likelihood,
    unscented_kalman,
)

__all__ = ["extended_kalman", "grid", "is_linear_gaussian", "kalman", "kalman_log_likelihood", "unscented_kalman"]
