"""Models whose answers are known, and the comparison of seeded runs with those answers."""

import functools
import itertools
import warnings

import attrs
import numpy as np

import smcframe as smc
from smcframe.distributions import Categorical, MultivariateNormal, Normal


def seeded(pipeline, y, seeds=12, **data):
    """Independent runs, as NumPy so that a new model costs no compilation."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", smc.SmcWarning)
        return [pipeline.compile(False).seed(seed).run(y, **data) for seed in range(seeds)]


def assert_close(estimates, exact, scale=1.0, most=0.03):
    """The mean of independent estimates is within its Monte Carlo error, which is small enough to tell.

    The allowance beside that error is for a particle method's bias, of order 1/m.
    """
    errors = (np.asarray(estimates, float) - exact) / scale
    noise = errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    typical = np.sqrt(np.mean(noise**2))
    assert typical < most, "the runs are too noisy to judge"
    np.testing.assert_array_less(np.abs(errors.mean(axis=0)), 4.5 * np.maximum(noise, typical) + 0.002)


def assert_moments(summaries, name, means, stds, most=0.03):
    assert_close([each.mean(name) for each in summaries], means, stds, most)
    assert_close([each.std(name) for each in summaries], stds, stds, most)


def assert_stages(runs, exact, stages=("predicted", "filtered", "smoothed"), most=0.03):
    """The likelihood, and every mean and deviation, against an exact method's result."""
    assert_close(np.exp([run.log_likelihood - exact.log_likelihood for run in runs]), 1.0, most=2 * most)
    for stage in stages:
        truth = getattr(exact, stage)
        for name in truth.names:
            found = [getattr(run, stage) for run in runs]
            assert_moments(found, name, truth.mean(name), truth.std(name), most)


@attrs.frozen
class Driven(smc.Model):
    """One component, which reads the gap and a covariate. Its backward equation is the algebraic inverse."""

    phi: float = 0.8
    tau: float = 0.7
    sigma: float = 0.8

    def initial(self, step):
        return {"x": Normal(0.5, 1)}

    def transition(self, x, step):
        return {"x": Normal(self.phi * x["x"] + step.covariates["push"], self.tau * np.sqrt(step.dt))}

    def observation(self, x, step):
        return Normal(x["x"] - 0.5 * step.covariates["push"], self.sigma)

    def backward(self, x, step):
        return {"x": Normal((x["x"] - step.covariates["push"]) / self.phi, self.tau * np.sqrt(step.dt) / self.phi)}


DRIVEN_Y = np.array([1.2, np.nan, 0.1, 1.9, 0.4, np.nan, -0.8, 0.7])
DRIVEN_DATA = {
    "times": np.array([1, 1.5, 3.5, 4, 5, 5.3, 7, 8]),
    "t0": 0,
    "covariates": {"push": np.array([0.5, -0.4, 0.0, 1.0, -0.6, 0.3, -1.0, 0.8])},
}


def first_rows(data, count):
    covariates = {name: values[:count] for name, values in data["covariates"].items()}
    return data | {"times": data["times"][:count], "covariates": covariates}


TURN, NOISE = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[0.5, 0.2], [0.2, 0.4]])
STAY, SCALES, SENSORS = np.array([0.85, 0.7]), np.array([0.5, 2.0]), np.array([[1.0, 0.0], [0.5, 1.0]])
SWITCHED_Y = np.array(
    [[0.4, -0.3], [0.9, np.nan], [3.1, 2.0], [np.nan, np.nan], [1.0, -1.5],
     [0.6, -0.9], [np.nan, -0.2], [-2.4, -2.8], [-2.2, -1.1], [-2.0, -0.6]]
)  # fmt: skip


@attrs.frozen
class Switched(smc.Model):
    """A vector whose noise is scaled by a Markov regime, seen by two sensors with unit noise."""

    def initial(self, step):
        return {"regime": Categorical([0.5, 0.5]), "v": Normal(np.zeros((2, 1)), 1)}

    def transition(self, x, step):
        calm = np.where(x["regime"] == 0, STAY[0], 1 - STAY[1])
        regime = step.draw(Categorical([calm, 1 - calm]))
        scale = np.where(regime == 0, *SCALES)
        return {"regime": regime, "v": MultivariateNormal(TURN @ x["v"], NOISE[..., None] * scale**2)}

    def observation(self, x, step):
        return Normal(SENSORS @ x["v"], 1)


@functools.cache
def enumerated(through=10):
    """Given the first rows: the log-likelihood, and each component's means and deviations at steps 1 to 10.

    For each of the 1,024 paths of the regime, the states and the data are one joint normal.
    """
    steps, y = len(SWITCHED_Y), SWITCHED_Y.ravel()
    paths = np.array(list(itertools.product((0, 1), repeat=steps)))
    chain = np.array([[STAY[0], 1 - STAY[0]], [1 - STAY[1], STAY[1]]])
    logs = np.log(chain.mean(axis=0)[paths[:, 0]]) + np.log(chain[paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    powers = [np.linalg.matrix_power(TURN, k) for k in range(steps + 1)]
    reach = [np.vstack([powers[t - s] * (t >= s) for t in range(1, steps + 1)]) for s in range(steps + 1)]
    shocks = np.array([each @ NOISE @ each.T for each in reach[1:]])
    prior = reach[0] @ reach[0].T + np.tensordot(SCALES[paths] ** 2, shocks, 1)
    seen = np.flatnonzero(~np.isnan(y[: 2 * through]))
    sensors, y = np.kron(np.eye(steps), SENSORS)[seen], y[seen]
    cross = sensors @ prior
    marginal = cross @ sensors.T + np.eye(len(y))
    inverse = np.linalg.inv(marginal)
    logs -= 0.5 * (y @ inverse @ y + np.linalg.slogdet(2 * np.pi * marginal)[1])
    means, variances = ((inverse @ y)[:, None] @ cross)[:, 0], np.diagonal(prior, 0, 1, 2)
    variances = variances - (cross * (inverse @ cross)).sum(axis=1)
    total = np.logaddexp.reduce(logs)
    weights = np.exp(logs - total)
    mean, restless = weights @ means, weights @ paths
    std = np.sqrt(weights @ (variances + means**2) - mean**2)
    regime = restless, np.sqrt(restless * (1 - restless))
    return total, {"v": (mean.reshape(-1, 2), std.reshape(-1, 2)), "regime": regime}


def enumerated_at_lag(name, lag):
    """Each step's means and deviations, given the data up to `lag` steps after it."""
    rows = [[each[t - 1] for each in enumerated(min(t + lag, 10))[1][name]] for t in range(1, 11)]
    return np.moveaxis(np.array(rows), 1, 0)


@attrs.frozen
class Companion(smc.Model):
    """An AR(2), whose lag has no noise."""

    def initial(self, step):
        return {"x": Normal(0, 1), "lag": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(1.1 * x["x"] - 0.4 * x["lag"], 1), "lag": x["x"]}

    def observation(self, x, step):
        return Normal(x["x"], 1)


@attrs.frozen
class Remembering(smc.Model):
    """The observation reads the state before, and both equations read the observation before."""

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(0.6 * x["x"] + 0.3 * step.previous_y, 1)}

    def observation(self, x, step):
        return Normal(x["x"] - 0.6 * step.previous["x"] + 0.2 * step.previous_y, 1)

    def derived(self, x, step):
        return {"change": x["x"] - step.previous["x"]}


@attrs.frozen
class Flowing(smc.Model):
    """A level in continuous time, seen through its integral since the last observation."""

    max_substep = 0.4
    accumulators = ("total",)

    def initial(self, step):
        return {"level": Normal(1, 1), "total": 0.0}

    def transition(self, x, step):
        level = step.draw(Normal(x["level"] * (1 - 0.3 * step.dt), np.sqrt(step.dt)))
        return {"level": level, "total": x["total"] + level * step.dt}

    def observation(self, x, step):
        return Normal(x["total"], 0.7)
