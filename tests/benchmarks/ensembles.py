"""The ensemble and block filters, beside DAPPER's and spatPomp's figures.

    python tests/benchmarks/ensembles.py [errors] [speed] [growth] [memory] [workers] [blocks] [iterated]

With no word it measures all of them. `workers` needs two idle cores, and `memory` needs mpiexec.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import attrs
import numpy as np

import smcframe as smc
from smcframe import exact, inference
from smcframe.distributions import Normal
from smcframe_models import Lorenz63, Lorenz96

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import fields, mpi, peers

RADIUS = 4 * 1.82
"""DAPPER's radius of 4, as the half-width of its taper."""
SETTINGS = [
    (Lorenz96(), 400, "enkf", 40, {"inflation": 1.06}, 0.22),
    (Lorenz96(), 400, "etkf", 24, {"inflation": 1.013, "rotate": True}, 0.18),
    (Lorenz96(), 400, "letkf", 7, {"inflation": 1.04, "rotate": True, "radius": RADIUS}, 0.22),
    (Lorenz96(), 400, "letkf", 7, {"inflation": "adaptive", "radius": RADIUS}, None),
    (Lorenz63(), 64, "etkf", 10, {"inflation": 1.02, "rotate": True}, 0.60),
    (Lorenz63(), 64, "regularised", 800, {}, 0.28),
]


def errors():
    """The time mean of the root mean square error over 1,000 steps, after a burn-in: the median of 10 seeds."""
    for model, burn, name, members, options, published in SETTINGS:
        found = []
        for seed in range(10):
            states, y = smc.simulate(model, 1000, seed=seed)
            pipeline = smc.Pipeline(model).method(name, **options).particles(members).seed(seed)
            means = pipeline.summaries(quantiles=[], predicted=False).run(y).filtered.mean("x")
            found.append(np.sqrt(np.mean((means - states["x"]) ** 2, axis=1))[burn:].mean())
        print(f"{type(model).__name__} {name} {members} {options}: {np.median(found):.3f}", end="")
        print(f" (from {min(found):.3f} to {max(found):.3f}; DAPPER has {published})", flush=True)


def letkf(size, members=20):
    model = Lorenz96(size=size, x0_variance=1.0)
    return smc.Pipeline(model).method("letkf", radius=RADIUS, inflation=1.02).particles(members).seed(1)


def timed(function, *arguments, clock=time.process_time):
    began = clock()
    function(*arguments)
    return clock() - began


def speed(steps=40):
    """Whole runs, with the default summaries and the likelihood. The best of three interleaved rounds."""
    pipeline = letkf(1000)
    y = smc.simulate(pipeline.model, steps, seed=1).observations
    pipeline.run(y[:2])
    with peers.Peer("dapper", Path(__file__).with_name("ensembles_peer.py")) as peer:
        rounds = [[timed(pipeline.run, y), *(peer.call("run", y=y, together=n) for n in (1, 2))] for _ in range(3)]
    ours, *theirs = np.min(rounds, axis=0) * 1000 / steps
    print(f"ms a step: smcframe {ours:.1f}; DAPPER {theirs[0]:.0f} site by site, and {theirs[1]:.0f} in pairs")
    print(f"times as fast: {theirs[0] / ours:.1f} and {theirs[1] / ours:.1f}")


def measured(size, members, steps):
    """On each rank: the seconds of a run, and the megabytes by which it raised the peak."""
    lean = letkf(size, members).summaries(quantiles=[], predicted=False).executor("mpi")
    y = np.random.default_rng(1).normal(0, 1, (steps, size))
    lean.set(size=2000).run(y[:, :2000])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = timed(lean.run, y)
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def growth():
    (small,), (large,) = (mpi.on_ranks(1, measured, size, 20, 5) for size in (10_000, 100_000))
    print(f"10,000 and 100,000 variables: {small[0]:.2f} and {large[0]:.2f} s, {small[1]:.0f} and {large[1]:.0f} MB")


def memory():
    for members in (20, 40):
        serial, spread = (max(each[1] for each in mpi.on_ranks(n, measured, 100_000, members, 3)) for n in (1, 4))
        print(
            f"{members} members: serial {serial:.0f} MB, and the largest of 4 ranks {spread:.0f}: {spread / serial:.0%}"
        )


def workers():
    pipeline = letkf(100_000).summaries(quantiles=[], predicted=False)
    y = np.random.default_rng(1).normal(0, 1, (10, 100_000))
    sides = {"serial": pipeline} | {name: pipeline.executor(name, workers=2) for name in ("threads", "multiprocessing")}
    rounds = [[timed(each.run, y, clock=time.perf_counter) for each in sides.values()] for _ in range(3)]
    best = np.min(rounds, axis=0)
    print(", ".join(f"{name} {each:.2f} s ({best[0] / each:.2f})" for name, each in zip(sides, best, strict=True)))


@attrs.frozen
class Brownian(smc.Model):
    """spatPomp's correlated Brownian motion on a ring."""

    units: int

    def initial(self, step):
        return {"x": np.zeros((self.units, 1))}

    def transition(self, x, step):
        gaps = np.abs(np.subtract.outer(range(self.units), range(self.units)))
        return {"x": x["x"] + 0.4 ** np.minimum(gaps, self.units - gaps) @ step.draw(Normal(0 * x["x"], 1.0))}

    def observation(self, x, step):
        return Normal(x["x"], 1.0)

    def sites(self):
        return smc.Sites(states={"x": np.arange(self.units)}, observed=np.arange(self.units), period=self.units)


def blocks():
    for units in (10, 40):
        model, gaps = Brownian(units), []
        pipeline = smc.Pipeline(model).method("block", size=2).particles(2000).compile(False)
        for seed in range(8):
            y = smc.simulate(model, 15, seed=seed).observations
            gaps.append((pipeline.seed(seed).log_likelihood(y) - exact.kalman_log_likelihood(model, y)) / y.size)
        print(f"Brownian motion, {units} units: {np.mean(gaps):.3f} from Kalman's for each unit and step", flush=True)
    towns = fields.Towns(np.round(np.geomspace(6e4, 7e5, 40))[:, None], coupling=0.0)
    y = smc.simulate(towns, 52, seed=1).observations
    together = [smc.Pipeline(towns).method("block").particles(1000).seed(seed).log_likelihood(y) for seed in range(5)]
    alone = [
        smc.Pipeline(attrs.evolve(towns, people=each[None])).particles(1000).compile(False) for each in towns.people
    ]
    sums = [
        sum(
            each.resample_below(1).seed(seed).stream(town).log_likelihood(y[:, [town]])
            for town, each in enumerate(alone)
        )
        for seed in range(5)
    ]
    for name, found in (("block", together), ("the sum of one-town filters", sums)):
        print(f"40 uncoupled towns, {name}: {np.mean(found):.1f} ± {np.std(found, ddof=1) / 5**0.5:.1f}")


def iterated():
    """Ten coupled towns, from a start that is wrong by a factor of 1.5 in each beta and of 5 in the coupling."""
    people = np.round(np.geomspace(6e4, 7e5, 10))[:, None]
    truth = fields.Towns(people, coupling=0.1, beta=np.resize([3.0, 4.0, 5.0], (10, 1)))
    y = smc.simulate(truth, 40, seed=1).observations
    start = attrs.evolve(truth, coupling=0.02, beta=truth.beta / 1.5)
    pipeline = smc.Pipeline(start).method("block").particles(1000).seed(1).compile(False)
    method = inference.IteratedFiltering(iterations=30, walk={"beta": 0.3}, cooling=0.05)
    fit = inference.maximize(
        pipeline, y, {"beta": (0, None), "coupling": (0, 1)}, method=method, starts=1, replicates=3
    )
    ratios = fit.parameters["beta"] / truth.beta
    print(f"coupling {fit.parameters['coupling']:.3f}; betas {ratios.min():.2f} to {ratios.max():.2f} of the truth")
    for name, model in (("start", start), ("fit", fit.pipeline.model), ("truth", truth)):
        found = inference.replicate(pipeline.set(coupling=model.coupling, beta=model.beta), y, 3)
        print(f"log-likelihood at the {name}: {found.log_likelihood:.1f} ± {found.standard_error:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.SmcWarning)
    for word in sys.argv[1:] or ("errors", "speed", "growth", "memory", "workers", "blocks", "iterated"):
        globals()[word]()
