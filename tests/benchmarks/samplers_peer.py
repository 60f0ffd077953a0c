"""The volatility model in `particles`: its quasi-random filter and its samplers, each in the fastest form found."""

import math
import runpy
import time
from pathlib import Path

import numpy as np
import particles
from particles import distributions, mcmc
from scipy import special

SHARED = runpy.run_path(str(Path(__file__).with_name("pmmh_peer.py")))
RNG, NAMES = SHARED["RNG"], ("phi", "sigma", "beta")


class ByHand(SHARED["ByHand"]):
    du = 1

    def Gamma0(self, u):
        return special.ndtri(u) * (self.model.sigma / math.sqrt(1 - self.model.phi**2))

    def Gamma(self, t, xp, u):
        return self.model.phi * xp + self.model.sigma * special.ndtri(u)

    def logpt(self, t, xp, x):
        return -0.5 * ((x - self.model.phi * xp) / self.model.sigma) ** 2


class Free:
    """The model, from parameters on the scale on which our chains move."""

    def __init__(self, phi, sigma, beta):
        self.phi, self.sigma, self.beta = math.tanh(phi / 2), math.exp(sigma), math.exp(beta)


class FreePrior(distributions.StructDist):
    """Uniform(-1, 1), and gammas of shape 2 and scales 0.1 and 0.5, as a density on that scale."""

    def __init__(self):
        self.dtype = [(name, float) for name in NAMES]

    def logpdf(self, theta):
        phi, sigma, beta = (theta[name] for name in NAMES)
        return phi - 2 * np.logaddexp(0, phi) + 2 * sigma - 10 * np.exp(sigma) + 2 * beta - 2 * np.exp(beta)


class Gibbs(mcmc.ParticleGibbs):
    """With backward sampling, and Metropolis steps that are cheap beside the filter."""

    def step(self, n):  # the released one draws the path at the old parameters
        self.chain.theta[n] = self.update_theta(self.chain.theta[n - 1], self.x)
        self.x = self.update_states(self.chain.theta[n], self.x)

    def update_theta(self, theta, x):
        x, theta = np.ravel(x), np.array(theta)
        value = self._log_joint(theta, x)
        for name, step in 5 * list(zip(NAMES, (1.0, 0.055, 0.055), strict=True)):
            other = theta.copy()
            other[name] += step * RNG.standard_normal()
            if math.log(RNG.random()) < (found := self._log_joint(other, x)) - value:
                theta, value = other, found
        return theta

    def _log_joint(self, theta, x):
        model, rest = Free(*theta.item()), len(x)
        squares = np.square(x[1:] - model.phi * x[:-1]).sum() + (1 - model.phi**2) * x[0] ** 2
        states = 0.5 * math.log(1 - model.phi**2) - rest * math.log(model.sigma) - squares / (2 * model.sigma**2)
        seen = -rest * math.log(model.beta) - (self.data**2 * np.exp(-x)).sum() / (2 * model.beta**2)
        return self.prior.logpdf(theta) + states + seen


def quasi_random(size, y, start):
    """The CPU seconds of a run, and its log-likelihood."""
    run = particles.SMC(fk=ByHand(SHARED["Volatility"](**start), np.array(y)), N=size, qmc=True, collect="off")
    began = time.process_time()
    run.run()
    return time.process_time() - began, run.logLt


def chain(kind, size, y, iterations, mean, covariance):
    """The CPU seconds, and the draws on the free scale. It is given the posterior's moments, and needs no warm-up."""
    np.random.seed(1)  # noqa: NPY002 - the peer's only generator
    prior = FreePrior()
    told = {"niter": iterations, "ssm_cls": Free, "prior": prior, "data": np.array(y), "Nx": size, "fk_cls": ByHand}
    told["theta0"] = np.array([tuple(mean)], prior.dtype)
    if kind == "pmmh":
        sampler = mcmc.PMMH(**told, adaptive=False, rw_cov=2.38**2 / 3 * np.array(covariance))
    else:
        sampler = Gibbs(**told, backward_step=True)
    began = time.process_time()
    sampler.run()
    return time.process_time() - began, [sampler.chain.theta[name] for name in NAMES]
