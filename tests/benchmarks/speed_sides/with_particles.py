"""The benchmark's models for `particles`, in two forms.

A state-space model returns distributions, as its manual teaches and as smcframe's models do. A Feynman-Kac model is
its fastest form, with the densities simplified by hand and NumPy's newer generator.
"""

import math
import time

import numpy as np
import particles
from particles import distributions, state_space_models

RNG = np.random.default_rng(1)
HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


class Model(particles.FeynmanKac):
    def __init__(self, y, times):
        self.y, self.gaps, self.T = np.array(y), np.diff(times, prepend=0.0), len(y)

    def M0(self, N):
        return self.M(0, self.start(N))


class Volatility(Model):
    def start(self, size):
        return RNG.standard_normal(size) * (0.17 / math.sqrt(1 - 0.97**2))

    def M(self, t, xp):
        return 0.97 * xp + 0.17 * RNG.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return -0.5 * (x + (self.y[t] / 0.63) ** 2 * np.exp(-x)) - (math.log(0.63) + HALF_LOG_TWO_PI)

    def logpt(self, t, xp, x):
        """Without its constant, which backward simulation does not need."""
        return (x - 0.97 * xp) ** 2 * (-0.5 / 0.17**2)


class Growth(Model):
    def start(self, size):
        return RNG.standard_normal(size) * math.sqrt(5)

    def M(self, t, xp):
        return xp / 2 + 25 * xp / (1 + xp**2) + 8 * math.cos(1.2 * (t + 1)) + RNG.standard_normal(len(xp))

    def logG(self, t, xp, x):
        return -0.05 * (self.y[t] - x**2 / 20) ** 2 - (0.5 * math.log(10) + HALF_LOG_TWO_PI)


class Seasonal(Model):
    def start(self, size):
        return 0.1 * RNG.standard_normal((size, 13))

    def M(self, t, xp):
        x = np.empty_like(xp)
        x.ravel()[1:] = xp.ravel()[:-1]
        x[:, 0] = 2 * xp[:, 0] - xp[:, 1] + 0.02 * RNG.standard_normal(len(xp))
        x[:, 2] = 0.05 * RNG.standard_normal(len(xp)) - xp[:, 2:] @ np.ones(11)
        return x

    def logG(self, t, xp, x):
        return -0.5 * (self.y[t] - x[:, 0] - x[:, 2]) ** 2 - HALF_LOG_TWO_PI


class SIR(Model):
    def start(self, size):
        return np.tile([4980, 20, 0], (size, 1))

    def M(self, t, xp):
        count = math.ceil(self.gaps[t] / 0.2 - 1e-9)
        dt, susceptible, ill = self.gaps[t] / count, xp[:, 0], xp[:, 1]
        for _ in range(count):
            infected = RNG.binomial(susceptible, -np.expm1(-0.5 / 5000 * dt * ill))
            susceptible, ill = susceptible - infected, ill + infected - RNG.binomial(ill, -math.expm1(-0.25 * dt))
        return np.column_stack([susceptible, ill, xp[:, 0] - susceptible])

    def logG(self, t, xp, x):
        rate = 0.6 * x[:, 2] + 0.5
        return self.y[t] * np.log(rate) - rate - math.lgamma(self.y[t] + 1)


class PlainVolatility(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(0.0, 0.17 / math.sqrt(1 - 0.97**2))

    def PX(self, t, xp):
        return distributions.Normal(0.97 * xp, 0.17)

    def PY(self, t, xp, x):
        return distributions.Normal(0.0, 0.63 * np.exp(x / 2))


class PlainGrowth(state_space_models.StateSpaceModel):
    def PX0(self):
        """Its first state is the one that is first observed."""
        start = RNG.standard_normal(self.size) * math.sqrt(5)
        return self.PX(0, start)

    def PX(self, t, xp):
        return distributions.Normal(xp / 2 + 25 * xp / (1 + xp**2) + 8 * math.cos(1.2 * (t + 1)), 1.0)

    def PY(self, t, xp, x):
        return distributions.Normal(x**2 / 20, math.sqrt(10))


PLAIN = {"volatility": PlainVolatility, "growth": PlainGrowth}
TUNED = {"volatility": Volatility, "growth": Growth, "seasonal": Seasonal, "SIR": SIR}


def feynman_kac(library, model, size, y, times, seed):
    np.random.seed(seed)  # noqa: NPY002 - it draws from the global generator
    if library == "particles":
        return state_space_models.Bootstrap(PLAIN[model](size=size), np.array(y))
    return TUNED[model](y, times)


def run(library, model, size, y, times, seed):
    form = feynman_kac(library, model, size, y, times, seed)
    algorithm = particles.SMC(form, size, resampling="systematic", ESSrmin=1.1, collect="off")
    start = time.process_time()
    algorithm.run()
    return time.process_time() - start, algorithm.logLt


def smooth(library, size, y, seed):
    """Backward simulation by one Metropolis step, which is the fastest of its methods."""
    form = feynman_kac(library, "volatility", size, y, np.arange(1, len(y) + 1), seed)
    algorithm = particles.SMC(form, size, resampling="systematic", store_history=True, collect="off")
    start = time.process_time()
    algorithm.run()
    means = np.mean(algorithm.hist.backward_sampling_mcmc(size, nsteps=1), axis=1)
    return time.process_time() - start, (algorithm.logLt, np.mean(means**2))
