"""A short series from a random walk, and its exact likelihood for whole arrays of parameters."""

import os

import numpy as np

import smcframe as smc
from support.walk import Walk

THOROUGH = bool(os.environ.get("SMCFRAME_THOROUGH"))
_RNG = np.random.default_rng(4)
SERIES = np.cumsum(_RNG.normal(0, 0.6, 40)) + _RNG.normal(0, 0.9, 40)
WALK = smc.Pipeline(Walk()).particles(500).seed(1)
SCALES = {"tau": (0, None), "sigma": (0, None)}


def kalman(y, tau, sigma, start=0.0):
    """The log-likelihood of `Walk`."""
    mean, variance, total = start, 1.0, 0.0
    for value in y:
        variance = variance + tau**2
        spread = variance + sigma**2
        total = total - (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * sigma**2 / spread
    return total


def maximum(function, start):
    """The point, and the value there."""
    from scipy import optimize

    found = optimize.minimize(lambda x: -function(*x), start, method="Nelder-Mead", tol=1e-9)
    return found.x, -found.fun
