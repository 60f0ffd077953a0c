"""The three switching models of Higuchi's evolutionary time series paper.

Every regime has its own variance, whose log10 is a random walk with steps of standard deviation `walk`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

import smcframe as smc
from smcframe.distributions import Uniform
from smcframe_models import components, estimates
from smcframe_models.additive import Additive, Trend, for_additive, for_trend
from smcframe_models.data_defaults import Sample, suited_by
from smcframe_models.starting import prior_around


def _drifting(low: float, high: float, walk: float) -> smc.Unknown:
    return smc.Unknown(Uniform(low, high), "log10", walk)


def _for_variances(model: Any, sample: Sample) -> dict[str, Any]:
    found = for_trend(model.model, sample)
    tau2, sigma2 = found.pop("tau2"), found.pop("sigma2")
    return (
        found
        | prior_around("system.calm.tau2", tau2, 0.75, 0.25)
        | prior_around("system.restless.tau2", tau2, -1.25, 2.25)
        | prior_around("observation.quiet.sigma2", sigma2, 1.25, -0.25)
        | prior_around("observation.noisy.sigma2", sigma2, 0.15, 0.85)
    )


@suited_by(_for_variances)
def switching_variances(*, stay: float = 0.95, walk: float = 0.01) -> smc.Switching:
    """A local level whose two variances each switch between low and high (Higuchi, section 3.1)."""
    system = {
        "calm": {"tau2": _drifting(-3.5, -2.5, walk)},
        "restless": {"tau2": _drifting(-1.5, -0.5, walk)},
    }
    seen = {
        "quiet": {"sigma2": _drifting(-2.5, -1.5, walk)},
        "noisy": {"sigma2": _drifting(-1.5, -0.5, walk)},
    }
    return smc.Switching(
        Trend(x0_variance=0.01), system=smc.Switch(system, stay=stay), observation=smc.Switch(seen, stay=stay)
    )


def _for_trends(model: Any, sample: Sample) -> dict[str, Any]:
    found = for_trend(model.model.model, sample)
    del found["tau2"], found["sigma2"]
    # Second differences ignore a slope, and their median ignores the jumps.
    sigma2 = estimates.robust_variance(np.diff(sample.values[~np.isnan(sample.values)], 2)) / 6
    sigma2 = max(sigma2, 1e-6 * float(np.nanvar(sample.values)))
    return (
        found
        | prior_around("sigma2", sigma2, 0.5, 0.5)
        | prior_around("trend.flat.tau2", sigma2, 4.0, -2.0)
        | prior_around("trend.slope.tau2", sigma2, 2.0, -0.5)
        | prior_around("trend.jump.tau2", sigma2, 2.0, 0.0)
    )


@suited_by(_for_trends)
def switching_trend(*, stay: float = 0.95, walk: float = 0.01) -> smc.SelfOrganizing:
    """A trend that is by turns flat, sloping and jumping (Higuchi, section 3.2).

    The regimes are a first-order trend, a second-order one, and a first-order one with Cauchy noise.
    """
    regimes = {
        "flat": {"order": 1, "tau2": _drifting(-6.0, -4.0, walk)},
        "slope": {"order": 2, "tau2": _drifting(-4.0, -2.5, walk)},
        "jump": {"order": 1, "noise": "cauchy", "tau2": _drifting(-4.0, -2.0, walk)},
    }
    switching = smc.Switching(Trend(order=2, slope_variance=0.001), trend=smc.Switch(regimes, stay=stay))
    return smc.SelfOrganizing(switching, sigma2=_drifting(-2.5, -1.5, walk))


def _for_seasons(model: Any, sample: Sample) -> dict[str, Any]:
    found = for_additive(model.model, sample)
    first_order = for_additive(smc.bind(model.model, {"trend.order": 1}), sample)
    seasonal = found.pop("seasonal.tau2")
    return (
        prior_around("growth.level.trend.tau2", first_order["trend.tau2"], 1.0, 0.5)
        | prior_around("growth.slope.trend.tau2", found.pop("trend.tau2"), 2.0, 0.0)
        | prior_around("season.difference.seasonal.tau2", seasonal, 0.5, 1.0)
        | prior_around("season.sum.seasonal.tau2", seasonal, 0.5, 1.0)
        | found
    )


@suited_by(_for_seasons)
def switching_seasonal(
    *, period: int = 4, errors: Any = "normal", stay: float = 0.95, walk: float = 0.03
) -> smc.Switching:
    """Seasonal adjustment that switches the trend's order and the season's form (Higuchi, section 3.3).

    With `errors="lognormal"` it decomposes the logarithm of the series, as the paper does.
    """
    model = Additive(
        trend=components.Trend(order=2, slope_variance=0.01),
        seasonal=components.Seasonal(period=period, whole_period=True),
        errors=errors,
    )
    growth = {
        "level": {"trend.order": 1, "trend.tau2": _drifting(-2.0, -0.5, walk)},
        "slope": {"trend.order": 2, "trend.tau2": _drifting(-4.0, -2.0, walk)},
    }
    season = {
        form: {"seasonal.form": form, "seasonal.tau2": _drifting(-2.5, -1.0, walk)} for form in ("difference", "sum")
    }
    return smc.Switching(model, growth=smc.Switch(growth, stay=stay), season=smc.Switch(season, stay=stay))
