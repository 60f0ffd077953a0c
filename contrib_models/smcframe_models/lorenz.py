"""The chaotic models of Lorenz (1963 and 1996), with the settings on which filters are usually compared."""

from __future__ import annotations

import abc
from typing import Any

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Distribution, Normal
from smcframe_models.fields import NOT_NEGATIVE, POSITIVE, REAL, checked, whole


class _Flow(smc.Model):
    """A vector x that follows a differential equation, by Runge-Kutta steps of the fourth order."""

    __slots__ = ()
    interval: float
    steps: int
    tau2: float

    @abc.abstractmethod
    def _rate(self, x: Any) -> Any:
        """dx/dt."""

    @property
    def max_substep(self) -> float:
        return 1 / self.steps

    def transition(self, x: smc.State, step: smc.Step) -> smc.State:
        old, h = x["x"], self.interval * step.dt
        a = self._rate(old)
        b = self._rate(old + h / 2 * a)
        c = self._rate(old + h / 2 * b)
        new = old + h / 6 * (a + 2 * (b + c) + self._rate(old + h * c))
        has_no_noise = isinstance(self.tau2, float) and self.tau2 == 0
        return {"x": new if has_no_noise else Normal(new, np.sqrt(self.tau2 * step.dt))}


@attrs.frozen(kw_only=True)
class Lorenz63(_Flow):
    """Three chaotic variables, all observed with noise. The defaults are those of Sakov, Oliver and Bertino (2012).

    dx/dt = sigma (y - x), dy/dt = x (rho - z) - y, and dz/dt = x y - beta z. One unit of the data's time is `interval`
    of the model's, which takes `steps` steps, and adds noise of variance tau2. The observations' variance is sigma2.
    """

    sigma: float = checked(REAL, 10.0)
    rho: float = checked(REAL, 28.0)
    beta: float = checked(REAL, 8 / 3)
    interval: float = checked(POSITIVE, 0.25)
    steps: int = checked(whole(1), 25)
    tau2: float = checked(NOT_NEGATIVE, 0.0)
    sigma2: float = checked(POSITIVE, 2.0)
    x0_variance: float = checked(NOT_NEGATIVE, 2.0)

    def initial(self, step: smc.Step) -> smc.State:
        return {"x": Normal(smc.stack([1.509, -1.531, 25.46]), np.sqrt(self.x0_variance))}

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return Normal(x["x"], np.sqrt(self.sigma2))

    def _rate(self, x: Any) -> Any:
        return np.stack([self.sigma * (x[1] - x[0]), x[0] * (self.rho - x[2]) - x[1], x[0] * x[1] - self.beta * x[2]])


@attrs.frozen(kw_only=True)
class Lorenz96(_Flow):
    """A chaotic ring of `size` sites, observed with noise. The defaults are those of Sakov and Oke (2008).

    dx[i]/dt = (x[i+1] - x[i-2]) x[i-1] - x[i] + forcing. One unit of the data's time is `interval` of the model's,
    which takes `steps` steps, and adds noise of variance tau2. Every `spacing`-th site is observed, with the variance
    sigma2. The mean of x0 is 1 at the first site and 0 elsewhere.
    """

    size: int = checked(whole(4), 40)
    forcing: float = checked(REAL, 8.0)
    interval: float = checked(POSITIVE, 0.05)
    steps: int = checked(whole(1), 1)
    spacing: int = checked(whole(1), 1)
    tau2: float = checked(NOT_NEGATIVE, 0.0)
    sigma2: float = checked(POSITIVE, 1.0)
    x0_variance: float = checked(NOT_NEGATIVE, 0.001)

    def initial(self, step: smc.Step) -> smc.State:
        return {"x": Normal(np.eye(self.size, 1), np.sqrt(self.x0_variance))}

    def observation(self, x: smc.State, step: smc.Step) -> Distribution:
        return Normal(x["x"][:: self.spacing], np.sqrt(self.sigma2))

    def sites(self) -> smc.Sites:
        where = np.arange(self.size)
        return smc.Sites(states={"x": where}, observed=where[:: self.spacing], period=self.size)

    def _rate(self, x: Any) -> Any:
        ring = np.concatenate([x[-2:], x, x[:1]])
        return (ring[3:] - ring[:-3]) * ring[1:-2] - x + self.forcing
