"""A random walk seen through noise, and its exact answers by conditioning one joint normal."""

import attrs
import numpy as np
from scipy import stats

import smcframe as smc
from smcframe.distributions import Normal

Y = [1.0, 0.0, 2.0, 1.0, 3.0]


@attrs.frozen
class Walk(smc.Model):
    tau: float = 1.0
    sigma: float = 1.0

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], self.tau * np.sqrt(step.dt))}

    def observation(self, x, step):
        return Normal(x["x"], self.sigma)


def posterior(y, through=None, tau=1.0, sigma=1.0):
    """The log-likelihood of the first `through` values, and the means and deviations of x0, x1, ... given them."""
    y = np.asarray(y, float)
    steps = np.arange(len(y) + 1)
    prior = 1 + tau**2 * np.minimum.outer(steps, steps)
    seen = 1 + np.flatnonzero(~np.isnan(y[:through]))
    if not len(seen):
        return 0.0, np.zeros(len(steps)), np.sqrt(np.diag(prior))
    marginal = prior[np.ix_(seen, seen)] + sigma**2 * np.eye(len(seen))
    gain = np.linalg.solve(marginal, prior[seen]).T
    variances = np.diag(prior - gain @ prior[seen])
    return stats.multivariate_normal(cov=marginal).logpdf(y[seen - 1]), gain @ y[seen - 1], np.sqrt(variances)


def errors_from(estimates, exact):
    """How many standard errors the mean of independent estimates is from the exact value, at worst."""
    estimates = np.asarray(estimates)
    error = estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    return np.max(np.abs(estimates.mean(axis=0) - exact) / error)


def same_bits(first, second):
    """Asserts that two results hold the very same numbers."""
    assert first.log_likelihood == second.log_likelihood
    for records, others in ((first.columns, second.columns), (first.extras, second.extras)):
        assert records.keys() == others.keys()
        for key, column in records.items():
            np.testing.assert_array_equal(column, others[key], err_msg=str(key), strict=True)
