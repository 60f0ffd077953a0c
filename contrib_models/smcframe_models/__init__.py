"""The model library: components that add up, and the models of the papers that smcframe implements."""

from __future__ import annotations

from typing import Any

import smcframe as smc
from smcframe_models import components, noise
from smcframe_models.additive import Additive, Trend
from smcframe_models.growth import NonlinearGrowth
from smcframe_models.volatility import StochasticVolatility

__all__ = ["Additive", "NonlinearGrowth", "StochasticVolatility", "Trend", "components", "noise"]

_MODELS = {
    "trend": Trend,
    "additive": Additive,
    "stochastic-volatility": StochasticVolatility,
    "nonlinear-growth": NonlinearGrowth,
}


def smcframe_register(registry: Any) -> None:
    """Adds the library's models."""
    for name, model in _MODELS.items():
        registry.add(name, model)
