"""The model, data and pipelines of the files in tests/storage/format_1. They are frozen with those files.

Every option is spelt out, so that a new default does not make another job of them.
"""

import attrs
import numpy as np
import pandas as pd

import smcframe as smc
from smcframe.distributions import Normal

LAG, STOPPED_AT = 4, 6
Y = pd.Series(
    [0.6, -0.4, np.nan, 1.9, 0.8, 3.6, 2.4, 3.9, 3.1, 1.7, 2.8, 4.0],
    pd.date_range("2001-01-01", periods=12, freq="MS", name="month"),
    name="flow",
)
COVARIATES = {"dam": np.array([0.0, 0, 0, 0, 1, 1, 1, 1, 1, 0, 0, 1])}


@attrs.frozen
class River(smc.Model):
    tau: float = 0.7
    sigma: float = 0.9
    effect: float = 0.5

    def initial(self, step):
        return {"level": Normal(0, 1)}

    def transition(self, x, step):
        return {"level": Normal(x["level"], self.tau)}

    def observation(self, x, step):
        return Normal(x["level"] + self.effect * step.covariates["dam"], self.sigma)


def pipeline_of(model):
    return (
        smc.Pipeline(model)
        .particles(1000, block=500)
        .proposal("system-noise", draws=1)
        .resampler("systematic", sort_by=None)
        .resample_below(0.5)
        .smoother("fixed-lag", lag=LAG)
        .summaries(quantiles=[0.1, 0.5, 0.9], covariance=False, density=False, residuals=False)
        .compile(False)
    )


STOPPED = pipeline_of(River())
SAVED = STOPPED.particles(40).smoother("backward-simulation").summaries(covariance=True, residuals=True).keep(3)


def readings(result):
    """All that a user can read from the saved result, by name."""
    found = {name: getattr(result, name) for name in ("log_likelihood", "seed", "probabilities", "times")}
    for name in ("observations", "increments", "ess", "resampled", "distinct", "residuals"):
        found[name] = getattr(result, name)
    for stage in ("predicted", "filtered", "smoothed", "initial"):
        summary = getattr(result, stage)
        found[f"{stage} moments"] = [summary.mean("level"), summary.std("level")]
        found[f"{stage} quantiles"] = [summary.quantile("level", each) for each in (0.1, 0.5, 0.9)]
        found[f"{stage} covariance"] = summary.covariance()
    for t in (0, 3, 12):
        for smoothed in (False, True):
            cloud = result.particles(t, smoothed=smoothed)
            found[f"{'smoothed' if smoothed else 'filtered'} particles {t}"] = [cloud["level"], cloud.weights]
    found["distinct particles"] = result.diagnostics["distinct particles"]
    found["mean of the paths"] = result.trajectories(40)["level"].mean(0)
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}
