"""The parts of `speed.py` that time what users run: many filters, online updates, other algorithms and real models."""

import functools
import math
import time

import numpy as np
from measuring import check_agreement, header, jax_peer, least, one_core, particles_peer, row, take_turns, timed
from speed_sides import epidemics as published
from speed_sides import tracking
from speed_sides.ours import MODELS, Autoregression

import smcframe as smc
from smcframe import inference
from smcframe.executors import Threads

FILTERS, SMALL, SHORT = 500, 200, 100
POINTS = {
    "phi": np.linspace(0.8, 0.98, FILTERS),
    "sigma": np.linspace(0.3, 0.1, FILTERS),
    "beta": np.linspace(0.5, 0.8, FILTERS),
}
STEPS = 1000


def plain(model, size):
    return smc.Pipeline(model).particles(size).resample_below(1)


def simulated(model, steps):
    return np.asarray(smc.simulate(model, steps, seed=1).observations)


def likelihood(pipeline, y, clock=time.process_time, **options):
    return lambda seed: timed(pipeline.seed(seed).log_likelihood, y, clock=clock, **options)


def likelihoods(pipeline, y, clock=time.process_time):
    return lambda seed: timed(pipeline.seed(seed).log_likelihoods, y, POINTS, clock=clock)


def whole_run(pipeline, y):
    def run(seed):
        seconds, result = timed(pipeline.seed(seed).run, y)
        return seconds, result.log_likelihood

    return run


def many(options):
    """Small filters of the volatility model, each at its own parameters."""
    model, large = MODELS["volatility"], 16_384
    y = simulated(model, STEPS)
    with one_core() as core, jax_peer(core, "float64") as double, jax_peer(core, "float32") as single:
        told = {"size": SMALL, "y": y[:SHORT], "points": POINTS}
        runners = {
            "smcframe": likelihoods(plain(model, SMALL), y[:SHORT]),
            "vmapped JAX scan, float64": functools.partial(double.call, "run_many", **told),
            "vmapped JAX scan, float32": functools.partial(single.call, "run_many", **told),
            "one filter": likelihood(plain(model, large), y),
        }
        seconds, values = take_turns(runners, options.repeats, math.inf)
    del values["one filter"]
    # The whole batch shows a small bias, and a tenth of it shows parameters that went to the wrong filter.
    for rows in (slice(None), *np.split(np.arange(FILTERS), 10)):
        check_agreement({name: own[:, rows].mean(axis=1) for name, own in values.items()}, "many filters")
    costs = least(seconds, 1e9 / (FILTERS * SMALL * SHORT))
    del costs["one filter"]
    costs[f"smcframe, one filter of {large:,}"] = least(seconds, 1e9 / (large * STEPS))["one filter"]
    header(f"{FILTERS} filters of {SMALL} particles", "ns a particle and step", "Time relative to smcframe")
    for name, cost in costs.items():
        row(name, cost, f"{cost / costs['smcframe']:.2f}")


def threads(options):
    """Wall time on two threads against one. It needs two idle cores, and the first row shows whether it had them."""
    model, clock = MODELS["volatility"], time.perf_counter
    y = simulated(model, STEPS)

    def independent(workers):
        pipeline = plain(model, 16_384)
        return lambda seed: timed(Threads(workers).map, pipeline.seed(seed).log_likelihood, [y, y], clock=clock)

    def on(workers, size):
        return plain(model, size).executor("threads", workers=workers)

    cases = {
        "two independent filters of 16,384": independent,
        f"{FILTERS} filters of {SMALL}": lambda workers: likelihoods(on(workers, SMALL), y[:SHORT], clock),
        "one filter of 4,096": lambda workers: likelihood(on(workers, 4096), y, clock),
        "one filter of 16,384": lambda workers: likelihood(on(workers, 16_384), y, clock),
    }
    runners = {(case, workers): make(workers) for case, make in cases.items() for workers in (1, 2)}
    seconds, values = take_turns(runners, 3 * options.repeats, math.inf)
    best = least(seconds, 1e3)
    header("Wall time", "One thread, ms", "Two threads, ms", "Speed-up")
    for case in cases:
        assert np.array_equal(values[case, 1], values[case, 2]), f"threads change the result of {case}"
        row(case, best[case, 1], best[case, 2], f"{best[case, 1] / best[case, 2]:.2f}")


def online(options):
    """One update of a tracker, up to reading the mean position."""
    times, readings, truth = tracking.journey(600)

    def follow(start, size, seed):
        tracker, seconds, positions = start(size, seed), [], []
        for reading, now in zip(readings, times, strict=True):
            taken, position = timed(tracker.update, reading, now, clock=time.thread_time)
            seconds.append(taken)
            positions.append(position)
        error = np.sqrt(np.mean(np.sum((positions - truth) ** 2, axis=1)))
        # The first update prepares the filter.
        return (np.median(seconds[1:]), np.mean(seconds[1:])), (tracker.log_likelihood, error)

    starts = {
        "smcframe": functools.partial(tracking.WithSmcframe, components=["x", "y"], quantiles=[], predicted=False),
        "NumPy": tracking.ByHand,
        "smcframe, default summaries": tracking.WithSmcframe,
    }
    header("µs an update", "Particles", *starts, "Times as fast as NumPy")
    with one_core():
        for size in (100, 1000, 10_000):
            runners = {name: functools.partial(follow, start, size) for name, start in starts.items()}
            seconds, values = take_turns(runners, options.repeats)
            for column, what in enumerate(("log-likelihood", "error")):
                check_agreement({name: own[:, column] for name, own in values.items()}, f"the tracker's {what}")
            for column, statistic in enumerate(("median", "mean")):
                costs = {name: own[column] for name, own in least(seconds, 1e6).items()}
                row(statistic, f"{size:,}", *costs.values(), f"{costs['NumPy'] / costs['smcframe']:.2f}")


def algorithms(options):
    """Other resamplers and proposals, a fixed lag and IF2, each beside the plain filter."""
    models = {"linear Gaussian": Autoregression(), "volatility": MODELS["volatility"], "growth": MODELS["growth"]}
    others = ("multinomial", "residual", "guided", "auxiliary")
    header("Time relative to the plain filter", "plain, ms", *others, "plain run, ms", "fixed lag over run")
    with one_core():
        for name, model in models.items():
            pipeline, y = plain(model, 1000), simulated(model, STEPS)
            runners = {"plain": likelihood(pipeline, y)}
            runners |= {each: likelihood(pipeline.resampler(each), y) for each in others[:2]}
            runners |= {each: likelihood(pipeline.proposal(each), y) for each in others[2:]}
            runners |= {"run": whole_run(pipeline, y), "lag": whole_run(pipeline.smoother("fixed-lag", lag=20), y)}
            seconds, values = take_turns(runners, 2 * options.repeats)
            for each in runners:
                check_agreement({"plain": values["plain"], each: values[each]}, name)
            best = least(seconds, 1e3)
            ratios = [best[each] / best["plain"] for each in others]
            row(name, best["plain"], *ratios, best["run"], best["lag"] / best["run"])
        iterated_filtering(options)


def iterated_filtering(options):
    """A fit ends with runs that score it, so a pass is the difference between a long fit and a short one.

    The short one must settle too, since only a fit that has settled makes further runs to check that it has converged.
    """
    pipeline, y = plain(MODELS["volatility"], 1000), simulated(MODELS["volatility"], STEPS)
    bounds, short, long = {"phi": (0, 1), "sigma": (0, None), "beta": (0, None)}, 22, 122

    def fit(passes, seed):
        method = inference.IteratedFiltering(iterations=passes)
        seconds, found = timed(inference.maximize, pipeline.seed(seed), y, bounds, method=method, starts=1)
        return seconds, found.log_likelihood

    runners = {"plain": likelihood(pipeline, y)} | {passes: functools.partial(fit, passes) for passes in (short, long)}
    seconds, values = take_turns(runners, options.repeats, math.inf)
    assert values[long].mean() > values["plain"].mean() - 3, "the fit ends far below the true parameters"
    best = least(seconds, 1e3)
    one = (best[long] - best[short]) / (long - short)
    print(f"\nAn IF2 pass over three parameters takes {one:.1f} ms, or {one / best['plain']:.1f} plain filters.")


def backward(options):
    """The filter and backward simulation of 1,000 paths. Both libraries resample when the ESS is below a half."""
    y = simulated(MODELS["volatility"], STEPS)
    pipeline = smc.Pipeline(MODELS["volatility"]).particles(1000).smoother("backward-simulation", trajectories=1000)
    pipeline = pipeline.summaries(quantiles=[], predicted=False, filtered=False)

    def ours(seed):
        seconds, result = timed(pipeline.seed(seed).run, y)
        return seconds, (result.log_likelihood, np.mean(result.smoothed.mean("h") ** 2))

    with one_core() as core, particles_peer(core) as peer:
        runners = {"smcframe": ours}
        for name in ("particles", "particles, tuned"):
            runners[name] = functools.partial(peer.call, "smooth", library=name, size=1000, y=y)
        seconds, values = take_turns(runners, options.repeats, math.inf)
    for column, what in enumerate(("log-likelihood", "squared smoothed mean")):
        check_agreement({name: own[:, column] for name, own in values.items()}, f"the {what}")
    best = least(seconds, 1e3)
    header("Backward simulation", "ms", "Time relative to smcframe")
    for name, cost in best.items():
        row(name, cost, cost / best["smcframe"])


def epidemics(options):
    """Two published models, beside pypomp's own code for them and on its data."""
    # At Dacca's published exponent of 1 our compiler leaves out the power, which it could not do in a fit.
    cases = [("Dacca", {}), ("Dacca", {"alpha": 0.999}), ("measles", {})]
    names, size, scores = ("smcframe", "pypomp, float64", "pypomp, float32"), options.epidemic_size, {}
    header("ns a particle and sub-step", *names, "Times as fast as float64", "Times as fast as float32")
    with one_core() as core, jax_peer(core, "float64") as double, jax_peer(core, "float32") as single:
        for name, changes in cases:
            data = double.call("published_data", name=name)
            model = published.MODELS[name].of(data["covariates"], **changes)
            runners = [likelihood(plain(model, size), np.array(data["y"]), times=data["times"], t0=data["t0"])]
            for peer in (double, single):
                runners.append(functools.partial(peer.call, "run_published", name=name, changes=changes, size=size))
            seconds, values = take_turns(dict(zip(names, runners, strict=True)), options.repeats)
            title = ", ".join([name, *(f"{key} = {value}" for key, value in changes.items())])
            check_agreement(values, title)
            scores[title] = [f"{own.mean():.1f}" for own in values.values()]
            ours, *theirs = least(seconds, 1e9 / (size * data["substeps"])).values()
            row(title, ours, *theirs, *(cost / ours for cost in theirs))
    header("Mean log-likelihood", *names)
    for title, means in scores.items():
        row(title, *means)
