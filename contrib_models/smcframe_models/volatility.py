"""Models of a variance that moves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution, Normal
from smcframe_models import components, estimates
from smcframe_models.additive import Composite, remainders, required
from smcframe_models.data_defaults import Sample, suited_options
from smcframe_models.fields import POSITIVE, all_ours, checked, number
from smcframe_models.noise import Noise, as_noise
from smcframe_models.starting import for_sum, short


@attrs.frozen(kw_only=True)
class StochasticVolatility(smc.Model):
    """Returns whose log variance is a stationary AR(1) process (Taylor, 1986).

    h[t] = phi h[t-1] + sigma v[t] and y[t] = beta exp(h[t] / 2) e[t], where v is standard normal, and e is
    of the family `errors` with scale 1. The scale of y[t] is reported as `volatility`.
    """

    phi: float = checked(number(lambda phi: abs(phi) < 1, "a number between -1 and 1"), 0.97)
    sigma: float = checked(POSITIVE, 0.17)
    beta: float = checked(POSITIVE, 0.63)
    errors: Noise = checked(as_noise, "normal")

    @property
    def _counts_steps(self) -> bool:
        return all_ours(self.transition)

    def initial(self, step: smc.Step) -> smc.State:
        return {"h": Normal(0.0, self.sigma / np.sqrt(1 - self.phi**2))}

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        return {"h": Normal(self.phi * x["h"], self.sigma)}

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return self.errors.around(0.0, self.beta * np.exp(x["h"] / 2))

    def derived(self, x: smc.State, step: smc.Step) -> smc.State:
        return {"volatility": self.beta * np.exp(x["h"] / 2)}

    def backward(self, x: smc.State, step: smc.Step) -> smc.State:
        return {"h": Normal(x["h"] / self.phi, self.sigma / np.abs(self.phi))}

    @classmethod
    def suited_to(cls, y: Any, covariates: Any = None, **options: Any) -> dict[str, Any]:
        """The options, with a `beta` that suits the returns `y`."""
        return suited_options(cls, _for_returns, y, covariates, options)


def _for_returns(model: StochasticVolatility, sample: Sample) -> dict[str, Any]:
    sample.require(2)
    sizes = np.abs(sample.values[np.abs(sample.values) > 0])
    return {"beta": short(np.median(sizes) / estimates.NORMAL_MAD)}


@attrs.frozen(kw_only=True)
class MovingVariance(Composite):
    """A trend seen through noise whose log variance is a trend too (Kitagawa, 1996, section 5.4).

    y[t] = trend[t] + exp(log_variance[t] / 2) e[t], where e is of the family `errors` with scale 1. The scale
    of the noise is reported as `volatility`.
    """

    trend: components.Trend = required(components.Trend(order=2))
    log_variance: components.Trend = required(components.Trend(order=2, tau2=0.0005, slope_variance=0.001))
    errors: Noise = checked(as_noise, "normal")

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return self.errors.around(x["trend"], np.exp(x["log_variance"] / 2))

    def derived(self, x: smc.State, step: smc.Step) -> smc.State:
        return {**super().derived(x, step), "volatility": np.exp(x["log_variance"] / 2)}

    def roles(self) -> Mapping[str, Any]:
        return {**super().roles(), "fitted": "trend", "terms": ["trend"]}

    def review(self, result: smc.Result) -> Mapping[str, Any]:
        return {**super().review(result), **remainders(result, self.errors, "trend")}

    @classmethod
    def suited_to(cls, y: Any, covariates: Any = None, **options: Any) -> dict[str, Any]:
        """The options, with a trend and a first variance that suit `y`."""
        return suited_options(cls, _for_moving_variance, y, covariates, options)


def _for_moving_variance(model: MovingVariance, sample: Sample) -> dict[str, Any]:
    found = for_sum({"trend": model.trend}, model.errors, sample)
    return {"log_variance.x0_mean": round(np.log(found.pop("sigma2")), 2), **found}
