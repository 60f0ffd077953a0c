"""The model library: components that add up, and the models of the papers that smcframe implements."""

from __future__ import annotations

from typing import Any

import smcframe as smc
from smcframe_models import components, noise
from smcframe_models.additive import Additive, Trend
from smcframe_models.adjustment import multiplicative_seasonal, nonlinear_seasonal, seasonal, seasonal_cycle
from smcframe_models.autoregressive import ar_outliers, seismic
from smcframe_models.calendars import holidays
from smcframe_models.choosing import Choice, automatic, choose
from smcframe_models.data_defaults import suited
from smcframe_models.evolutionary import switching_seasonal, switching_trend, switching_variances
from smcframe_models.growth import NonlinearGrowth
from smcframe_models.lorenz import Lorenz63, Lorenz96
from smcframe_models.self_organizing import self_organizing_growth, self_organizing_trend
from smcframe_models.structural import DampedTrend, Structural
from smcframe_models.volatility import MovingVariance, StochasticVolatility

__all__ = [
    "Additive",
    "Choice",
    "DampedTrend",
    "Lorenz63",
    "Lorenz96",
    "MovingVariance",
    "NonlinearGrowth",
    "StochasticVolatility",
    "Structural",
    "Trend",
    "ar_outliers",
    "automatic",
    "choose",
    "components",
    "holidays",
    "multiplicative_seasonal",
    "noise",
    "nonlinear_seasonal",
    "seasonal",
    "seasonal_cycle",
    "seismic",
    "self_organizing_growth",
    "self_organizing_trend",
    "suited",
    "switching_seasonal",
    "switching_trend",
    "switching_variances",
]

_MODELS = {
    "trend": Trend,
    "damped-trend": DampedTrend,
    "additive": Additive,
    "structural": Structural,
    "seasonal": seasonal,
    "seasonal-cycle": seasonal_cycle,
    "multiplicative-seasonal": multiplicative_seasonal,
    "nonlinear-seasonal": nonlinear_seasonal,
    "ar-outliers": ar_outliers,
    "seismic": seismic,
    "stochastic-volatility": StochasticVolatility,
    "moving-variance": MovingVariance,
    "nonlinear-growth": NonlinearGrowth,
    "lorenz-63": Lorenz63,
    "lorenz-96": Lorenz96,
    "self-organizing-trend": self_organizing_trend,
    "self-organizing-growth": self_organizing_growth,
    "switching-variances": switching_variances,
    "switching-trend": switching_trend,
    "switching-seasonal": switching_seasonal,
}


@smc.hookimpl
def smcframe_register(registry: Any) -> None:
    """Adds the library's models."""
    for name, model in _MODELS.items():
        registry.add(name, model)
