"""A regression with autoregressive errors, whose exact answers are those of generalised least squares."""

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Normal

STEPS, PHI, SCALE = 60, 0.6, 0.5
_LAGS = abs(np.subtract.outer(np.arange(STEPS), np.arange(STEPS)))
VARIANCE = SCALE**2 / (1 - PHI**2) * PHI**_LAGS + np.eye(STEPS)
"""That of the observations."""


@attrs.frozen
class Regression(smc.Model):
    slopes: tuple

    def initial(self, step):
        return {"x": Normal(0, SCALE / np.sqrt(1 - PHI**2))}

    def transition(self, x, step):
        return {"x": Normal(PHI * x["x"], SCALE)}

    def observation(self, x, step):
        return Normal(x["x"] + sum(slope * step.covariates[f"c{n}"] for n, slope in enumerate(self.slopes)), 1.0)


def simulated(slopes, common=0.0):
    """The data, the covariates, the best slopes, and their information. The covariates share a `common` part."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(STEPS, len(slopes))) + common * rng.normal(size=(STEPS, 1))
    y = design @ slopes + np.linalg.cholesky(VARIANCE) @ rng.normal(size=STEPS)
    weighted = np.linalg.solve(VARIANCE, design).T
    covariates = {f"c{n}": column for n, column in enumerate(design.T)}
    return y, covariates, np.linalg.solve(weighted @ design, weighted @ y), weighted @ design
