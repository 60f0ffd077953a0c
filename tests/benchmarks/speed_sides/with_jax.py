"""The benchmark's models in JAX: for `pypomp`, for `cuthbert`, and as a hand-written scan.

A state is a mapping of columns, or of scalars for one particle. All three use pypomp's approximate binomial
sampler, which is several times faster than JAX's exact one. The process's setting chooses float64 or float32.
"""

import functools
import math
import time

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from cuthbert.smc import particle_filter
from cuthbertlib.resampling import systematic
from jax import random
from jax.scipy import stats
from pypomp.core.algorithms import helpers
from pypomp.random import fast_binomial

FLOAT = jnp.zeros(()).dtype
SEASON = [f"season{lag}" for lag in range(11)]


class Volatility:
    def __init__(self, phi=0.97, sigma=0.17, beta=0.63):
        self.phi, self.sigma, self.beta = phi, sigma, beta
        self.constant = jnp.log(beta * math.sqrt(2 * math.pi))

    def start(self, key, shape):
        return {"h": random.normal(key, shape) * (self.sigma / jnp.sqrt(1 - self.phi**2))}

    def move(self, key, x, time, dt):
        return {"h": self.phi * x["h"] + self.sigma * random.normal(key, x["h"].shape)}

    def score(self, x, y):
        return -0.5 * (x["h"] + (y / self.beta) ** 2 * jnp.exp(-x["h"])) - self.constant


class Growth:
    def start(self, key, shape):
        return {"x": random.normal(key, shape) * math.sqrt(5)}

    def move(self, key, x, time, dt):
        old = x["x"]
        # Without the barrier, XLA fuses the cosine into the loop over the particles.
        forcing = jax.lax.optimization_barrier(8 * jnp.cos(1.2 * time))
        return {"x": old / 2 + 25 * old / (1 + old**2) + forcing + random.normal(key, old.shape)}

    def score(self, x, y):
        return stats.norm.logpdf(y, x["x"] ** 2 / 20, math.sqrt(10))


class Seasonal:
    def start(self, key, shape):
        return dict(zip(["trend", "before", *SEASON], 0.1 * random.normal(key, (13, *shape)), strict=True))

    def move(self, key, x, time, dt):
        noise, season = random.normal(key, (2, *x["trend"].shape)), [x[name] for name in SEASON]
        trend = {"trend": 2 * x["trend"] - x["before"] + 0.02 * noise[0], "before": x["trend"]}
        return trend | dict(zip(SEASON, [0.05 * noise[1] - sum(season), *season[:-1]], strict=True))

    def score(self, x, y):
        return stats.norm.logpdf(y, x["trend"] + x["season0"], 1.0)


class SIR:
    def start(self, key, shape):
        return {"S": jnp.full(shape, 4980.0), "I": jnp.full(shape, 20.0), "cases": jnp.zeros(shape)}

    def move(self, key, x, time, dt):
        first, second = random.split(key)
        infected = fast_binomial(first, x["S"], -jnp.expm1(-0.5 / 5000 * dt * x["I"]), dtype=FLOAT)
        recovered = fast_binomial(second, x["I"], -jnp.expm1(-0.25 * dt), dtype=FLOAT)
        return {"S": x["S"] - infected, "I": x["I"] + infected - recovered, "cases": x["cases"] + infected}

    def score(self, x, y):
        return stats.poisson.logpmf(y, 0.6 * x["cases"] + 0.5)


MODELS = {"volatility": Volatility(), "growth": Growth(), "seasonal": Seasonal(), "SIR": SIR()}


def advance(model, key, x, time, gap):
    if not isinstance(model, SIR):
        return model.move(key, x, time, gap)
    count = jnp.ceil(gap / 0.2 - 1e-9).astype(int)
    x = x | {"cases": jnp.zeros_like(x["cases"])}
    return jax.lax.fori_loop(0, count, lambda at, x: model.move(random.fold_in(key, at), x, time, gap / count), x)


def running_sum(values):
    """On a CPU this is faster than `jnp.cumsum`, by a quarter of the whole filter's time."""
    if jax.default_backend() != "cpu":
        return jnp.cumsum(values)
    return jax.lax.scan(lambda total, value: (total + value,) * 2, jnp.zeros((), values.dtype), values, unroll=8)[1]


def with_scan(model, size, y, times):
    def step(x, inputs):
        key, value, time, gap = inputs
        moving, resampling = random.split(key)
        x = advance(model, moving, x, time, gap)
        log_weights = model.score(x, value)
        top = log_weights.max()
        running = running_sum(jnp.exp(log_weights - top))
        # Counting where offspring end is far faster than a search for each.
        ends = jnp.ceil(running * (size / running[-1]) - random.uniform(resampling)).astype(jnp.int32)
        marks = jnp.zeros(size, jnp.int32).at[ends].add(1, mode="drop", indices_are_sorted=True)
        ancestors = running_sum(marks)
        return {name: a.take(ancestors, mode="clip") for name, a in x.items()}, top + jnp.log(running[-1] / size)

    @jax.jit
    def log_likelihood(key):
        keys = random.split(key, len(y) + 1)
        inputs = keys[1:], y, times, np.diff(times, prepend=0.0)
        return jax.lax.scan(step, model.start(keys[0], (size,)), inputs)[1].sum()

    return log_likelihood


def with_cuthbert(model, size, y, times):
    method = particle_filter.build_filter(
        lambda key: model.start(key, ()),
        lambda key, x, inputs: advance(model, key, x, *inputs[1:]),
        lambda before, x, inputs: model.score(x, inputs[0]),
        size,
        systematic.resampling,
    )

    @jax.jit
    def log_likelihood(key):
        first, rest = random.split(key)
        inputs = tuple(map(jnp.asarray, (y, times, np.diff(times, prepend=0.0))))
        return cuthbert.filter(method, inputs, method.init_prepare(key=first), key=rest).log_normalizing_constant[-1]

    return log_likelihood


def steps_of_each_gap(times, dt, nstep, of_all=helpers._calc_steps):
    """pypomp 1.1.0 takes each gap's sub-step as the longest for the next, so at uneven times they keep shrinking.

    That is slower than asked for, and another model. Given one gap at a time, it takes the others' sub-steps.
    """
    found = [of_all(times[at : at + 2], dt, nstep) for at in range(len(times) - 1)]
    return tuple(map(np.concatenate, zip(*found, strict=True)))


helpers._calc_steps = steps_of_each_gap


def with_pypomp(model, size, y, times):
    pomp = pypomp.Pomp(
        pd.DataFrame({"y": y}, index=times),
        pypomp.PompParameters({"unused": 0.0}),
        list(model.start(random.key(0), ())),
        0.0,
        lambda theta_, key, covars, t0: model.start(key, ()),
        pypomp.vectorized(lambda X_, theta_, key, covars, t, dt: model.move(key, X_, t + dt, dt)),
        dmeas=lambda Y_, X_, theta_, covars, t: model.score(X_, Y_["y"]),
        validate_logic=False,
        **({"dt": 0.2, "accumvars": ["cases"]} if isinstance(model, SIR) else {"nstep": 1}),
    )

    return functools.partial(filtered, pomp, size)


def filtered(pomp, size, key, filters=1, **options):
    pomp.pfilter(size, key=key, reps=filters, **options)
    return np.asarray(pomp.results_history[-1].logLiks).squeeze()


@functools.lru_cache(maxsize=3)
def built(library, model, size, y, times):
    build = {"JAX scan": with_scan, "cuthbert": with_cuthbert, "pypomp": with_pypomp}[library]
    return build(MODELS[model], size, np.array(y, float), np.array(times))


def run(library, model, size, y, times, seed):
    log_likelihood, key = built(library, model, size, tuple(y), tuple(times)), random.key(seed)
    start = time.process_time()
    value = float(log_likelihood(key))
    return time.process_time() - start, value


@functools.cache
def vmapped(size, y):
    def one(key, point):
        return with_scan(Volatility(**point), size, np.array(y), np.arange(1.0, len(y) + 1))(key)

    return jax.jit(lambda key, points: jax.vmap(one)(random.split(key, len(points["phi"])), points))


def run_many(size, y, points, seed):
    log_likelihoods, key = vmapped(size, tuple(y)), random.key(seed)
    points = {name: jnp.array(values) for name, values in points.items()}
    start = time.process_time()
    values = np.asarray(log_likelihoods(key, points))
    return time.process_time() - start, values


@functools.cache
def published(name):
    """pypomp's own model, data and estimates. Its cleaned measles data have one suspect week as missing."""
    if name == "Dacca":
        return pypomp.models.dacca()
    measles = pypomp.models.UKMeasles
    estimates = pypomp.PompParameters(measles.AK_mles()["London"].to_dict() | {"mu": 0.02, "alpha": 0.976})
    return measles.pomp("London", estimates, model="001", clean=True)


def published_data(name):
    pomp = published(name)
    times = pomp.ys.index.to_numpy()
    counts, _ = steps_of_each_gap(np.append(pomp.t0, times), 1 / 240 if name == "Dacca" else 1 / 365.25, None)
    covariates = {"time": pomp.covars.index.to_numpy()} | pomp.covars.to_dict("list")
    return {
        "y": pomp.ys.to_numpy()[:, 0],
        "times": times,
        "t0": pomp.t0,
        "covariates": covariates,
        "substeps": counts.sum(),
    }


def run_published(name, changes, size, seed):
    pomp, key = published(name), random.key(seed)
    theta = pypomp.PompParameters(pomp.theta[0] | changes)
    start = time.process_time()
    value = float(filtered(pomp, size, key, theta=theta))
    return time.process_time() - start, value


@functools.lru_cache(maxsize=3)
def replicated(library, model, size, filters, y, times):
    if model in ("Dacca", "measles"):
        return functools.partial(filtered, published(model), size, filters=filters)
    one = built(library, model, size, y, times)
    if library == "pypomp":
        return functools.partial(one, filters=filters)
    return jax.jit(lambda key: jax.vmap(one)(random.split(key, filters))) if filters > 1 else one


def run_side_by_side(library, model, size, filters, y, times, seed):
    """The wall time of so many filters at once, and their mean log-likelihood."""
    log_likelihoods, key = replicated(library, model, size, filters, tuple(y), tuple(times)), random.key(seed)
    start = time.perf_counter()
    value = float(np.mean(np.asarray(log_likelihoods(key))))
    return time.perf_counter() - start, value


def fit_dacca(start, size, passes, steps, seed):
    """IFAD, with the walks and the rates of pypomp's own global search. It moves the parameters that `start` names.

    Gives the seconds of both phases, and the parameters before each gradient step and after the last.
    """
    pomp, theta = pypomp.models.dacca(dt=None, nstep=20), published("Dacca").theta[0] | start
    initial = [name for name in theta if name.endswith("_0")]
    walks = {name: (name in start) * (0.16 if name in initial else 0.02) for name in theta}
    slow = ("gamma", "beta_trend", "sigma", "tau", *initial)
    warming = np.interp(np.arange(steps), [0, 9], [0.1, 1.0])
    rates = {name: warming * (0.05 if name in slow else 0.1) if name in start else 0.0 for name in theta}
    clock = [time.process_time()]
    walk = pypomp.RWSigma(sigmas=walks, init_names=initial).geometric_cooling(a=0.8)
    pomp.mif(J=size, M=passes, rw_sd=walk, theta=pypomp.PompParameters(theta), key=random.key(seed))
    clock.append(time.process_time())
    eta = pypomp.LearningRate(rates).cosine_decay(final_factor=0.05, M=steps)
    pomp.train(J=size, M=steps, eta=eta, optimizer=pypomp.Adam(), n_monitors=1)
    clock.append(time.process_time())
    traces = pomp.results_history[-1].payload["traces"]
    return np.diff(clock), {name: traces.sel(variable=name).to_numpy().ravel() for name in start}
