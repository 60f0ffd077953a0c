"""Seasonal adjustment, additive and multiplicative."""

from __future__ import annotations

from typing import Any

import smcframe as smc
from smcframe.distributions import Uniform
from smcframe_models import components
from smcframe_models.additive import Additive, for_additive
from smcframe_models.data_defaults import Sample, suited_by
from smcframe_models.factors import SeasonalFactor, TrendFactor
from smcframe_models.noise import LogNormal
from smcframe_models.starting import prior_around

_VARIANCES = ("trend.tau2", "seasonal.tau2", "sigma2")


def _terms(period: int, noise: Any) -> dict[str, Any]:
    return {
        "trend": components.Trend(order=2, noise=noise, tau2=0.001, slope_variance=0.01),
        "seasonal": components.Seasonal(period=period, noise=noise, tau2=0.01),
    }


@suited_by(for_additive)
def seasonal(*, period: int = 12, noise: Any = "normal", errors: Any = "normal") -> Additive:
    """Additive seasonal adjustment: a second-order trend and a season (Kitagawa, 1996, section 5.2).

    With `noise="mixture"`, both can change abruptly.
    """
    return Additive(**_terms(period, noise), errors=errors)


@suited_by(for_additive)
def seasonal_cycle(*, period: int = 4, noise: Any = "normal", errors: Any = "normal") -> Additive:
    """Additive seasonal adjustment with a two-year cycle (Higuchi, 1997, section 4.3)."""
    terms = _terms(period, noise)
    cycle = components.Cycle(period=2 * terms["seasonal"].period, noise=noise, tau2=0.01)
    return Additive(**terms, cycle=cycle, errors=errors)


def _for_multiplicative(model: smc.SelfOrganizing, sample: Sample) -> dict[str, Any]:
    found = for_additive(model.model, sample)  # type: ignore[arg-type]
    for path in _VARIANCES:
        found |= prior_around(path, found.pop(path), 0.5, 1.0)
    return found


@suited_by(_for_multiplicative)
def multiplicative_seasonal(*, period: int = 12, walk: float = 0.05) -> smc.SelfOrganizing:
    """Multiplicative seasonal adjustment, with drifting variances (Kitagawa, 1998, section 4.4).

    y = exp(trend) exp(seasonal) exp(noise). The log10 of each variance is a random walk whose steps have the
    standard deviation `walk`.
    """
    return _multiplied(_terms(period, "normal"), walk)


@suited_by(_for_multiplicative)
def nonlinear_seasonal(*, period: int = 12, walk: float = 0.05) -> smc.SelfOrganizing:
    """`multiplicative_seasonal` with the factors themselves in its state (Kitagawa, 1998, equations 45 to 50).

    The state is `trend_factor`, `trend_growth`, `seasonal_factor` and `seasonal_products`, and its transition is
    nonlinear. The parameters, the likelihood and the logs `trend` and `seasonal` are those of that model.
    """
    return _multiplied({"trend": TrendFactor(), "seasonal": SeasonalFactor(period=period)}, walk)


def _multiplied(terms: dict[str, Any], walk: float) -> smc.SelfOrganizing:
    logs = smc.bind(
        Additive(**terms, errors=LogNormal()),
        {"trend.slope_variance": 1e-4, "seasonal.x0_variance": 0.01},
    )
    priors = zip(_VARIANCES, [Uniform(-7.0, -4.0), Uniform(-6.0, -3.0), Uniform(-4.0, -2.0)], strict=True)
    return smc.SelfOrganizing(logs, {path: smc.Unknown(prior, "log10", walk) for path, prior in priors})
