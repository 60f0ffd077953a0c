"""Models of a variance that moves."""

from __future__ import annotations

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution, Normal
from smcframe_models._fields import POSITIVE, checked, number
from smcframe_models.noise import Noise, as_noise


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
