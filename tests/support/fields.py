"""Models with sites."""

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Binomial, Gamma, NegativeBinomial, Normal, Poisson


@attrs.frozen
class Ring(smc.Model):
    """Linear and Gaussian: each site leans toward its neighbours, and toward its own level."""

    size: int = 6
    coupling: float = 0.2
    level: float = 0.0
    tau: float = 0.7
    sigma: float = 1.0

    def initial(self, step):
        return {"x": Normal(np.zeros((self.size, 1)), 1.0)}

    def transition(self, x, step):
        around = np.roll(x["x"], 1, axis=0) + np.roll(x["x"], -1, axis=0)
        return {"x": Normal(self.level + 0.5 * x["x"] + self.coupling * around, self.tau)}

    def observation(self, x, step):
        return Normal(x["x"], self.sigma)

    def sites(self):
        return smc.Sites(states={"x": np.arange(self.size)}, observed=np.arange(self.size), period=self.size)

    def exact_log_likelihood(self, y):
        """By Kalman's filter, written out."""
        one = np.eye(self.size)
        move = 0.5 * one + self.coupling * (np.roll(one, 1, axis=0) + np.roll(one, -1, axis=0))
        mean, covariance, total = np.zeros(self.size), one, 0.0
        for row in y:
            mean, covariance = np.ravel(self.level) + move @ mean, move @ covariance @ move.T + self.tau**2 * one
            precision = np.linalg.inv(covariance + self.sigma**2 * one)
            total += (np.linalg.slogdet(precision / (2 * np.pi))[1] - (row - mean) @ precision @ (row - mean)) / 2
            gain = covariance @ precision
            mean, covariance = mean + gain @ (row - mean), covariance - gain @ covariance
        return total


@attrs.frozen
class Towns(smc.Model):
    """An epidemic in each of some towns, which feel a share of the mean prevalence. Half the cases are reported."""

    people: np.ndarray
    coupling: float = 0.02
    beta: float = 3.0
    max_substep = 0.5
    accumulators = ("cases",)

    def initial(self, step):
        shares = {"susceptible": 0.35, "infected": 2e-4, "cases": 0.0}
        return {name: np.round(share * self.people).astype(int) for name, share in shares.items()}

    def transition(self, x, step):
        own = x["infected"] / self.people
        force = self.beta * (own + self.coupling * (own.mean(axis=0) - own) + 1 / self.people)
        weather = step.draw(Gamma(np.full(self.people.shape, 50 * step.dt), 0.02))
        caught = step.draw(Binomial(x["susceptible"], -np.expm1(-force * weather)))
        cured = step.draw(Binomial(x["infected"], -np.expm1(-step.dt)))
        born = step.draw(Poisson(4e-4 * self.people * step.dt))
        return {
            "susceptible": x["susceptible"] + born - caught,
            "infected": x["infected"] + caught - cured,
            "cases": x["cases"] + cured,
        }

    def observation(self, x, step):
        return NegativeBinomial(0.5 * x["cases"] + 0.1, 50)

    def sites(self):
        towns = np.arange(len(self.people))
        return smc.Sites(states=dict.fromkeys(("susceptible", "infected", "cases"), towns), observed=towns)
