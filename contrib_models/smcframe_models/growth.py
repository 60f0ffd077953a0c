"""The nonlinear growth model."""

from __future__ import annotations

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution, Normal
from smcframe_models.fields import NOT_NEGATIVE, POSITIVE, REAL, all_ours, checked


@attrs.frozen(kw_only=True)
class NonlinearGrowth(smc.Model):
    """A state that is seen only through its square (Kitagawa, 1996 and 1998).

    x[t] = decay x[t-1] + growth x[t-1] / (1 + x[t-1]^2) + amplitude cos(frequency t) + N(0, tau2), and
    y[t] = gain x[t]^2 + N(0, sigma2). The map is not one to one, so there is no backward equation.
    """

    tau2: float = checked(POSITIVE, 1.0)
    sigma2: float = checked(POSITIVE, 10.0)
    decay: float = checked(REAL, 0.5)
    growth: float = checked(REAL, 25.0)
    amplitude: float = checked(REAL, 8.0)
    frequency: float = checked(REAL, 1.2)
    gain: float = checked(REAL, 0.05)
    x0_mean: float = checked(REAL, 0.0)
    x0_variance: float = checked(NOT_NEGATIVE, 5.0)

    @property
    def _counts_steps(self) -> bool:
        return all_ours(self.transition)

    def initial(self, step: smc.Step) -> smc.State:
        return {"x": Normal(self.x0_mean, np.sqrt(self.x0_variance))}

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        old = x["x"]
        forcing = self.amplitude * np.cos(self.frequency * step.t)
        return {"x": Normal(old * (self.decay + self.growth / (1 + old * old)) + forcing, np.sqrt(self.tau2))}

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return Normal(self.gain * x["x"] * x["x"], np.sqrt(self.sigma2))
