"""The trend and the growth model with unknown parameters (Kitagawa, 1998)."""

from __future__ import annotations

from typing import Any

import smcframe as smc
from smcframe.distributions import Uniform
from smcframe_models.additive import Trend, for_trend
from smcframe_models.data_defaults import Sample, suited_by
from smcframe_models.fields import NOT_NEGATIVE
from smcframe_models.growth import NonlinearGrowth
from smcframe_models.starting import prior_around


def _for_unknown_trend(model: Any, sample: Sample) -> dict[str, Any]:
    found = for_trend(model.model, sample)
    return prior_around("tau2", found.pop("tau2"), 3.0, 2.0) | found


@suited_by(_for_unknown_trend)
def self_organizing_trend(*, order: int = 1, noise: Any = "cauchy", walk: float = 0.0) -> smc.SelfOrganizing:
    """A trend that finds the scale of its own noise (Kitagawa, 1998, section 4.1)."""
    trend = Trend(order=order, noise=noise, x0_variance=4.0)
    return smc.SelfOrganizing(trend, tau2=smc.Unknown(Uniform(-8.0, -2.0), "log10", walk))


def self_organizing_growth(*, walk: float = 0.005) -> smc.SelfOrganizing:
    """The nonlinear growth model with six unknowns (Kitagawa, 1998, section 4.3).

    Each drifts, in steps whose standard deviation is `walk` times the width of its prior.
    """

    def unknown(low: float, high: float, transform: str | None = None) -> smc.Unknown:
        return smc.Unknown(Uniform(low, high), transform, NOT_NEGATIVE(walk, "walk") * (high - low))

    return smc.SelfOrganizing(
        NonlinearGrowth(),
        tau2=unknown(-4.0, 4.0, "log"),
        sigma2=unknown(-4.0, 4.0, "log"),
        decay=unknown(0.0, 1.0),
        growth=unknown(0.0, 50.0),
        amplitude=unknown(5.0, 10.0),
        gain=unknown(0.0, 0.15),
    )
