"""PMMH on the volatility model in `particles`, as its manual writes it, and in its fastest form."""

import math
import time

import numpy as np
import particles
from particles import distributions, mcmc
from particles import state_space_models as ssm

RNG = np.random.default_rng(1)


class Volatility(ssm.StateSpaceModel):
    def PX0(self):
        return distributions.Normal(scale=self.sigma / math.sqrt(1 - self.phi**2))

    def PX(self, t, xp):
        return distributions.Normal(loc=self.phi * xp, scale=self.sigma)

    def PY(self, t, xp, x):
        return distributions.Normal(scale=self.beta * np.exp(x / 2))


class ByHand(particles.FeynmanKac):
    """The same filter without scipy.stats, which takes most of the other's time."""

    def __init__(self, ssm, data):
        self.model, self.y, self.T = ssm, data, len(data)

    def M0(self, N):
        return RNG.standard_normal(N) * (self.model.sigma / math.sqrt(1 - self.model.phi**2))

    def M(self, t, xp):
        return self.model.phi * xp + self.model.sigma * RNG.standard_normal(len(xp))

    def logG(self, t, xp, x):
        beta = self.model.beta
        return -0.5 * (x + (self.y[t] / beta) ** 2 * np.exp(-x)) - math.log(beta * math.sqrt(2 * math.pi))


def run(form, size, y, iterations, start):
    """The CPU seconds of an iteration, and the first log-likelihood."""
    laws = {"phi": distributions.Uniform(-1, 1), "sigma": distributions.Gamma(2, 10), "beta": distributions.Gamma(2, 2)}
    prior = distributions.StructDist(laws)
    first = np.array([tuple(start[name] for name, *_ in prior.dtype)], prior.dtype)
    # Steps this short stay in the support, so that every iteration runs a filter, as ours do.
    chain = mcmc.PMMH(
        niter=iterations, ssm_cls=Volatility, prior=prior, data=np.array(y), Nx=size, theta0=first,
        fk_cls=ByHand if form == "by hand" else ssm.Bootstrap, adaptive=False, rw_cov=1e-6 * np.eye(3),
    )  # fmt: skip
    began = time.process_time()
    chain.run()
    return (time.process_time() - began) / iterations, chain.chain.lpost[0] - prior.logpdf(first).item()
