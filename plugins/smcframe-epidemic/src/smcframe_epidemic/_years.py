"""The endemic models have seasons and yearly rates, so their times must be in years."""

from __future__ import annotations

import smcframe as smc
from smcframe.errors import ModelError


def require_years(step: smc.Step) -> None:
    """Refuses a t0 of 0 with a first gap of 1, as data have if they come with dates or with no times at all."""
    is_known = isinstance(step.dt, float)  # not while the compiler traces the model
    if is_known and (step.time, step.dt) == (0, 1):
        raise ModelError(
            "The model's times are in years, and the data are at the times 1, 2, 3 and so on: pass times= as "
            "numbers of years, such as 1950.02. For dates, use 1970 + (dates - pd.Timestamp(0)).days / 365.25."
        )
