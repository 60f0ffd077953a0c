"""The cost of a gradient, the fit of Dacca's cholera beside `pypomp`'s, and the coverage of standard errors.

    python tests/benchmarks/gradients.py [--parts cost fit peer coverage] [--starts 0 1 2] [--series 200]

It prints the tables of docs/gradients.md. Time is CPU time on one core. Each start takes minutes.
"""

import argparse
import functools
import sys
import time
import warnings
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from measuring import header, jax_peer, one_core, row, timed
from speed_sides.epidemics import Cholera

import smcframe as smc
from smcframe import inference
from smcframe.inference.averages import log_mean, with_error
from smcframe.inference.gradients import Gradients, Stencil
from smcframe.inference.likelihood import Target
from support.panels import BOUNDS, Town

SHARES = {f"shares[{at}]": f"{name}_0" for at, name in zip((0, 1, 3, 4, 5), ("S", "I", "R1", "R2", "R3"), strict=True)}
BOX = {
    "recovery": ("gamma", 10, 40),
    "fatality": ("m", 0.03, 0.6),
    "waning": ("epsilon", 0.2, 30),
    "slope": ("beta_trend", -0.01, 0),
    "noise": ("sigma", 1, 5),
    "error": ("tau", 0.1, 0.5),
    **{f"log_contact[{at}]": (f"bs{at + 1}", low, low + 8) for at, low in enumerate((-4, 0, -4, 0, 0, 0))},
    **{f"log_reservoir[{at}]": (f"omegas{at + 1}", -10, 0) for at in range(6)},
    **{path: (name, 0, 1) for path, name in SHARES.items()},
}
"""The 23 parameters of pypomp's global search: its name for each, and the range from which it draws a start."""
POSITIVE = dict.fromkeys(("recovery", "fatality", "waning", "noise", "error"), (0, None))
DACCA_BOUNDS = POSITIVE | dict.fromkeys(("slope", "log_contact", "log_reservoir")) | {tuple(SHARES): "simplex"}


@functools.cache
class Dacca:
    def __init__(self):
        with jax_peer(None, "float64") as process:
            data = process.call("published_data", name="Dacca")
        self.pipeline = smc.Pipeline(Cholera.of(data["covariates"])).resample_below(1)
        self.y, self.times = np.array(data["y"]), {"times": np.array(data["times"]), "t0": data["t0"]}

    def judged(self, values, count):
        """By filters of 5,000 particles that had no part in any fit."""
        pipeline = self.pipeline.particles(5000).seed(1000).set(values)
        runs = pipeline.log_likelihoods(self.y, {"error": [values["error"]] * count}, **self.times)
        return with_error(*map(float, log_mean(runs)))


def start_of(seed):
    rng = np.random.default_rng(seed)
    shares = rng.uniform(size=len(SHARES))
    drawn = {path: rng.uniform(low, high) for path, (_, low, high) in BOX.items() if path not in SHARES}
    return drawn | dict(zip(SHARES, (shares / shares.sum()).tolist(), strict=True))


def cost(options):
    """Both are compiled once and used many times, as in a fit. The gradient's time includes that of its own filter."""
    dacca = Dacca()
    values = {path: dacca.pipeline.get(path) for path in BOX}
    stencil = Stencil(values, {path: (each - 1e-8, each + 1e-8, 1e-8) for path, each in values.items()})
    header("Particles", "Filter, ms", "Gradient, ms", "Filters")
    for size in (1000, 5000):
        pipeline = dacca.pipeline.particles(size).seed(1)
        target = Target.of(pipeline, pipeline, dacca.y, *dacca.times.values(), None)
        gradients = Gradients(Target(target.source, target.data, seed=1), stencil)
        turns = [
            (timed(pipeline.log_likelihood, dacca.y, **dacca.times)[0], timed(gradients.at, stencil)[0])
            for _ in range(4)
        ]
        plain, gradient = 1e3 * np.min(turns, axis=0)
        row(f"{size:,}", plain, gradient, gradient / plain)


def fit(options):
    dacca, method = Dacca(), inference.IFAD(steps=options.steps)
    header("smcframe", "Seconds", "Log-likelihood", "Converged")
    for seed in options.starts:
        pipeline = dacca.pipeline.particles(options.particles).seed(seed)
        seconds, found = timed(
            inference.maximize, pipeline, dacca.y, DACCA_BOUNDS, method=method, start=[start_of(seed)], **dacca.times
        )
        row(f"start {seed}", seconds, dacca.judged(found.parameters.flat, 24), str(found.converged))
        print(found, found.attempts[0].trace["log_likelihood"].round(), file=sys.stderr)


def peer(options):
    """Its steps all cost the same, so the time to one of them is in proportion. Our filter judges its points."""
    dacca, count = Dacca(), options.peer_steps
    header("pypomp", "Seconds", "Log-likelihood")
    for seed in options.starts:
        start = {BOX[path][0]: value for path, value in start_of(seed).items()}
        with one_core() as core, jax_peer(core, options.precision) as process:
            told = {"size": options.particles, "passes": count, "steps": count}
            seconds, trace = process.call("fit_dacca", start=start, seed=seed, **told)
        print(seconds, {name: each[-1] for name, each in trace.items()}, file=sys.stderr)
        for done in (0, count // 3, 2 * count // 3, count):
            values = {path: trace[name][done] for path, (name, _, _) in BOX.items()}
            height = dacca.judged(values, 24 if done == count else 6)
            row(f"start {seed}, after {done} steps", seconds[0] + seconds[1] * done / count, height)


def coverage(options):
    """The share of series in which an estimate is within 1.96 of its standard errors of the truth."""
    truth = Town(mu=1.0, phi=0.7, tau=0.5, sigma=0.5)
    series = smc.simulate(truth, 200, seed=1, paths=options.series).observations
    ways = {"exact": {}, "particles": {"exact": False, "method": inference.IFAD(iterations=0, steps=24)}}
    header("Coverage, %", *BOUNDS, "Missing errors", "Seconds")
    for name, way in ways.items():
        scores, begun = [], time.process_time()
        for seed, y in enumerate(series[: options.series if name == "exact" else options.particle_series]):
            pipeline = smc.Pipeline(Town(mu=0.5, sigma=truth.sigma)).particles(200).seed(seed)
            found = inference.maximize(pipeline, y, BOUNDS, starts=1, replicates=2, **way)
            scores.append([(found.parameters[k] - getattr(truth, k)) / found.parameter_errors[k] for k in BOUNDS])
        shares = 100 * np.mean(np.abs(scores) < 1.96, axis=0)
        row(f"{name}, {len(scores)} series", *shares, str(np.isnan(scores).sum()), time.process_time() - begun)


PARTS = {each.__name__: each for each in (cost, fit, peer, coverage)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--starts", nargs="+", type=int, default=[1], help="the seeds of the starts")
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--steps", type=int, default=120)
    parser.add_argument("--peer-steps", type=int, default=100, help="its passes, and as many gradient steps")
    parser.add_argument("--precision", choices=("float32", "float64"), default="float32", help="the peer's")
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--particle-series", type=int, default=200)
    options = parser.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    for part in options.parts:
        PARTS[part](options)
