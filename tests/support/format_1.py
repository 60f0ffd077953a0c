"""The model, data and pipelines of the files in tests/storage/format_1. They are frozen with those files.

Every option is spelt out, so that a new default does not make another job of them.
"""

import attrs
import numpy as np
import pandas as pd

import smcframe as smc
from smcframe import inference
from smcframe.distributions import LogNormal, Normal, Uniform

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


@attrs.frozen
class Reversible(River):
    def backward(self, x, step):
        return {"level": Normal(x["level"], self.tau)}


@attrs.frozen
class Gusty(River):
    """`level` is linear given `gust`."""

    def initial(self, step):
        return {"level": Normal(0, 1), "gust": Normal(0, 0.3)}

    def transition(self, x, step):
        return {"level": Normal(x["level"], self.tau), "gust": Normal(0.5 * x["gust"], 0.2)}

    def observation(self, x, step):
        return Normal(x["level"], self.sigma * np.exp(x["gust"]))


def rows(count):
    """The keywords of a run on so many rows. After twelve, the same values come again."""
    y = pd.Series(np.resize(Y, count), pd.date_range(Y.index[0], periods=count, freq="MS", name="month"), name="flow")
    return {"y": y, "covariates": {"dam": np.resize(COVARIATES["dam"], count)}}


def lean(model):
    return pipeline_of(model).particles(48, block=16).summaries(predicted=False, quantiles=[])


@attrs.frozen
class Halt:
    """A run on `steps` rows that was stopped after step `t` of a stage."""

    pipeline: smc.Pipeline
    steps: int
    stage: str
    t: int

    @property
    def filtered(self):
        return self.t if self.stage == "filter" else self.steps


LEAN = lean(River())
HALTS = {
    "backward-simulation": Halt(LEAN.smoother("backward-simulation", moves=1, trajectories=None), 5, "smoother", 4),
    "two-filter": Halt(LEAN.smoother("two-filter", subsample=8, prior=None, proposal=None), 4, "smoother", 3),
    "backward-equation": Halt(lean(Reversible()).smoother("backward-equation"), 6, "smoother", 4),
    "stored-path": Halt(LEAN.smoother("stored-path", marginals=True), 6, "smoother", 4),
    "stored-path-forward": Halt(LEAN.smoother("stored-path", marginals=True), 20, "filter", 17),
    "fixed-point": Halt(LEAN.smoother("fixed-point", at=2), 6, "filter", 4),
    "rao-blackwell": Halt(lean(Gusty()).proposal("rao-blackwell", linear=["level"]), 6, "filter", 2),
    "genetic": Halt(
        LEAN.proposal("genetic", bounds={"level": (-4, 4)}, crossover=0.05, mutation=0.15, bits=8), 6, "filter", 2
    ),
    "sharded": Halt(LEAN, 12, "filter", 5),
}
"""Three workers wrote `sharded`, whose folder also holds the log-likelihood alone of the rows that it filtered."""
ONLINE = LEAN.smoother("fixed-lag", lag=1)
ONLINE_HISTORY = {"history": True, "thin": 2, "components": ["level"]}
ONLINE_STEPS = 5


def fed(online, through):
    """Gives an online filter the rows that it has not had."""
    for row in range(online.t, through):
        online.update(Y.iloc[row], covariates={"dam": COVARIATES["dam"][row]})
    return online


def run_readings(result):
    found = {"increments": result.increments, "filtered": result.filtered.mean("level")}
    found["smoothed"] = result.smoothed.mean("level")
    if result.settings["smoother"]["name"] == "backward-simulation":
        found["paths"] = result.trajectories(48)["level"].mean(0)
    return found


def _fit(pipeline, method):
    options = {"method": method, "start": {"tau": 0.7}, "starts": 1, "exact": False, "replicates": 2}
    return inference.maximize(pipeline, bounds={"tau": (0.05, 5)}, **options, **rows(6))


def _grid(pipeline):
    grid = {"tau": [0.4, 0.7, 1.2], "proposal.draws": [1, 2]}
    return {"runs": inference.grid_search(pipeline, grid=grid, replicates=1, **rows(6)).log_likelihoods.ravel()}


def _replicates(pipeline):
    found = inference.replicate(pipeline, n=5, means=["level"], **rows(6))
    return {"runs": found.log_likelihoods, "means": found.means["level"]}


def _if2(pipeline):
    return _fit(pipeline, inference.IteratedFiltering(iterations=5, walk=1.0, cooling=0.1)).attempts[0].trace


def posterior_of(pipeline, effect=None):
    priors, start = {"tau": LogNormal(-0.5, 0.5), "effect": effect or Uniform(0, 1)}, {"tau": 0.7, "effect": 0.5}
    return inference.pmmh(pipeline, priors=priors, draws=8, chains=1, warmup=2, start=start, **rows(6))


def _chain(pipeline):
    found = posterior_of(pipeline)
    return {name: np.append(found.warmup[name], found.draws[name]) for name in found.draws}


CALLS = {
    "grid-search": (_grid, 4),
    "replicate": (_replicates, 3),
    "search": (lambda pipeline: _fit(pipeline, "search").parameters, 4),
    "if2": (_if2, 4),
    "pmmh": (_chain, 5),
}
"""Calls of many runs, each with how many it had finished when it was stopped. Their readings have a row a run."""
SERIES_NAME = "North Fork"

FIT_LINE = "fit flow.csv --model trend --values tau2=0.2,0.5 --seed 1 --forecast 2 --out fit --no-plots"
RUN_LINE = "run flow.csv --model trend --set noise=cauchy --particles 48 --checkpoint saved --no-out"
OWN_JOB = """\
particles = 200
block = 64
seed = 4
stream = ["replicate", 2]
resample_below = 0.8
compile = false
keep = [5]
suit = false
proposal = { name = "system-noise", draws = 2 }
resampler = "stratified"
smoother = { name = "fixed-lag", lag = 3 }
executor = { name = "threads", workers = 2 }
summaries = { quantiles = [0.05, 0.5, 0.95] }
forecast = { steps = 3 }
out = { folder = "own", plots = false }

[data]
file = "flow.csv"
columns = ["flow"]
missing = [0.8]

[model]
name = "trend"
noise = { kind = "t", df = 4 }
x0 = "Uniform(-4, high=4)"

[[wrappers]]
name = "switching"
switches.weather = { stay = 0.95, regimes = { calm = {}, wild = { sigma2 = 9.0 } } }

[[wrappers]]
name = "self-organizing"
unknowns.tau2 = { prior = "Uniform(-4, 0)", transform = "log10", walk = 0.01 }

[set]
weather.stay = 0.9
"""
