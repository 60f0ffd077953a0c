"""The exact posterior of the random walk's `tau`, on a grid, and the comparison of a chain with it."""

import numpy as np
from scipy import special, stats

import smcframe as smc
from smcframe.distributions import LogNormal
from smcframe.inference import mcmc_diagnostics
from support.fitting import kalman
from support.walk import Walk

Y = np.array([2.5, 1.0, 3.5, 3.0, 0.5, 1.5])
FEW = smc.Pipeline(Walk()).particles(4).seed(1)
PRIOR = {"tau": LogNormal(0, 0.7)}
LOGS = np.linspace(-4, 4, 201)
"""The values of log tau."""


def exact(y=Y):
    """The log evidence, and the posterior chance of each of `LOGS`."""
    logs = kalman(y, np.exp(LOGS), 1.0) + stats.norm.logpdf(LOGS, 0, 0.7) + np.log(LOGS[1] - LOGS[0])
    return special.logsumexp(logs), special.softmax(logs)


def errors_of(values, truth):
    """How many Monte Carlo errors the mean of a chain's values is from the truth."""
    return abs(np.mean(values) - truth) / mcmc_diagnostics.standard_error(np.atleast_2d(values))


def chain_errors(posterior):
    """The worse of the mean and the variance of log tau."""
    chances, logs = exact()[1], np.log(posterior.draws["tau"])
    mean = chances @ LOGS
    return max(errors_of(logs, mean), errors_of((logs - mean) ** 2, chances @ (LOGS - mean) ** 2))
