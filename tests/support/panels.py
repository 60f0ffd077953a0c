"""A linear Gaussian panel in which each series has a mean of its own, and its exact likelihood."""

import attrs
import numpy as np
from scipy import optimize

import smcframe as smc
from smcframe.distributions import Normal

BOUNDS = {"mu": (None, None), "phi": (-1, 1), "tau": (0, None)}


@attrs.frozen
class Town(smc.Model):
    mu: float = 0.0
    phi: float = 0.5
    tau: float = 0.5
    sigma: float = 0.3

    def initial(self, step):
        return {"x": Normal(0, 0.4)}

    def transition(self, x, step):
        return {"x": Normal(self.phi * x["x"], self.sigma)}

    def observation(self, x, step):
        return Normal(x["x"] + self.mu, self.tau)


def panel(count, steps=50):
    rng = np.random.default_rng(0)
    y = smc.simulate(Town(0.0, 0.7, 0.3), steps, seed=1, paths=count).observations + rng.normal(0, 1, (count, 1))
    return {f"town {at}": row for at, row in enumerate(y)}


def exact(y, mu, phi, tau, sigma=0.3):
    """The log-likelihood of each row of `y`, by a Kalman filter."""
    mean, variance, total = 0.0, 0.16, 0.0
    for values in np.transpose(y):
        mean, variance = phi * mean, phi**2 * variance + sigma**2
        spread, error = variance + tau**2, values - mu - mean
        total = total - (np.log(2 * np.pi * spread) + error**2 / spread) / 2
        mean, variance = mean + variance / spread * error, variance * tau**2 / spread
    return total


def exact_at(data, parameters):
    means = np.array([parameters["mu"][name] for name in data])
    return exact(list(data.values()), means, parameters["phi"], parameters["tau"]).sum()


def exact_top(data):
    """Each series' log-likelihood is a parabola in its mean, so only the shared parameters need a search."""

    def best(shared):
        low, middle, high = (exact(list(data.values()), mu, *shared) for mu in (-1, 0, 1))
        return np.sum(middle + (high - low) ** 2 / (8 * (2 * middle - low - high)))

    return -optimize.minimize(lambda shared: -best(shared), [0.7, 0.3], method="Nelder-Mead", tol=1e-9).fun
