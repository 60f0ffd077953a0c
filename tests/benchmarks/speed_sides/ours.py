"""The benchmark's models, as a user of smcframe would write them."""

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Binomial, Normal, Poisson


@attrs.frozen
class Volatility(smc.Model):
    phi: float = 0.97
    sigma: float = 0.17
    beta: float = 0.63

    def initial(self, step):
        return {"h": Normal(0, self.sigma / np.sqrt(1 - self.phi**2))}

    def transition(self, x, step):
        return {"h": Normal(self.phi * x["h"], self.sigma)}

    def observation(self, x, step):
        return Normal(0, self.beta * np.exp(x["h"] / 2))


@attrs.frozen
class Autoregression(smc.Model):
    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(0.9 * x["x"], 0.4)}

    def observation(self, x, step):
        return Normal(x["x"], 1.0)


@attrs.frozen
class Growth(smc.Model):
    def initial(self, step):
        return {"x": Normal(0, np.sqrt(5))}

    def transition(self, x, step):
        old = x["x"]
        return {"x": Normal(old / 2 + 25 * old / (1 + old**2) + 8 * np.cos(1.2 * step.t), 1.0)}

    def observation(self, x, step):
        return Normal(x["x"] ** 2 / 20, np.sqrt(10))


@attrs.frozen
class Seasonal(smc.Model):
    """A trend of order 2 and a monthly season: 13 components."""

    def initial(self, step):
        return {"trend": Normal(np.zeros((2, 1)), 0.1), "season": Normal(np.zeros((11, 1)), 0.1)}

    def transition(self, x, step):
        trend, season = x["trend"], x["season"]
        return {
            "trend": smc.stack([step.draw(Normal(2 * trend[0] - trend[1], 0.02)), trend[0]]),
            "season": smc.stack([step.draw(Normal(-season.sum(axis=0), 0.05)), season[:-1]]),
        }

    def observation(self, x, step):
        return Normal(x["trend"][0] + x["season"][0], 1.0)


@attrs.frozen
class SIR(smc.Model):
    """5,000 people, in sub-steps of at most 0.2 days. Six in ten new cases are reported."""

    max_substep = 0.2
    accumulators = ("cases",)

    def initial(self, step):
        return {"S": 4980, "I": 20, "cases": 0}

    def transition(self, x, step):
        infected = step.draw(Binomial(x["S"], -np.expm1(-0.5 * x["I"] / 5000 * step.dt)))
        recovered = step.draw(Binomial(x["I"], -np.expm1(-0.25 * step.dt)))
        return {"S": x["S"] - infected, "I": x["I"] + infected - recovered, "cases": x["cases"] + infected}

    def observation(self, x, step):
        return Poisson(0.6 * x["cases"] + 0.5)


@attrs.frozen
class Lorenz96(smc.Model):
    """40 components, by fourth-order Runge-Kutta sub-steps."""

    forcing: float = 8.0
    max_substep = 0.02

    def initial(self, step):
        return {"x": Normal(np.full((40, 1), self.forcing), 0.1)}

    def _slope(self, x):
        return (np.roll(x, -1, axis=0) - np.roll(x, 2, axis=0)) * np.roll(x, 1, axis=0) - x + self.forcing

    def transition(self, x, step):
        old, dt = x["x"], step.dt
        first = self._slope(old)
        second = self._slope(old + dt / 2 * first)
        third = self._slope(old + dt / 2 * second)
        fourth = self._slope(old + dt * third)
        return {"x": Normal(old + dt / 6 * (first + 2 * second + 2 * third + fourth), 0.1 * np.sqrt(dt))}

    def observation(self, x, step):
        return Normal(x["x"][::2], 2.0)


MODELS = {"volatility": Volatility(), "growth": Growth(), "seasonal": Seasonal(), "SIR": SIR()}
