"""A small use of each call of `inference`, in a module that other processes can import."""

import os
import warnings

import attrs
import numpy as np

import smcframe as smc
from smcframe import inference
from smcframe.distributions import LogNormal
from support.fitting import SERIES
from support.walk import Walk

Y, TAU, PRIOR = SERIES[:8], {"tau": (0, None)}, {"tau": LogNormal(0, 1)}
BLOCK, BLOCKS = 48, 3  # a size that no check of the model uses


class Fuse:
    """Counts the filters that this process starts, and may send it a signal in the midst of one."""

    calls, blocks, after, signal = 0, 0, None, None

    @classmethod
    def light(cls, after=None, signal=None):
        cls.blocks, cls.after, cls.signal = 0, after, signal

    @classmethod
    def filters(cls):
        return cls.blocks // BLOCKS


@attrs.frozen
class Counted(Walk):
    def initial(self, step):
        Fuse.calls += 1  # which keeps this method from being compiled
        Fuse.blocks += step.size == BLOCK
        if Fuse.after is not None and Fuse.blocks > Fuse.after * BLOCKS:
            Fuse.after = None
            os.kill(os.getpid(), Fuse.signal)
        return Walk.initial(self, step)


SPLIT = smc.Pipeline(Counted()).particles(BLOCK * BLOCKS, block=BLOCK).seed(1)
BRIEF = inference.IteratedFiltering(iterations=6)


def replicates(pipeline):
    runs = inference.replicate(pipeline.smoother("fixed-lag"), Y, 8, means=True)
    return runs.log_likelihoods, runs.mean("x"), runs.best.smoothed.mean("x")


def grid(pipeline):
    return [inference.grid_search(pipeline, Y, {"tau": [0.5, 1.0, 2.0]}, replicates=4).log_likelihoods]


def many(pipeline):
    results = pipeline.run_many({n: Y[n:] for n in range(6)} | {"bad": [[1, 2], [3, 4]]})
    assert isinstance(results.failures["bad"], smc.errors.DataError)
    return [part for each in results.values() for part in (each.filtered.mean("x"), each.particles()["x"])]


def search(pipeline):
    fit = inference.maximize(pipeline, Y, TAU, exact=False, starts=1)
    return fit.parameters["tau"], fit.log_likelihoods


def iterated(pipeline):
    fit = inference.maximize(pipeline, Y, TAU, method=BRIEF, starts=2)
    return fit.parameters["tau"], fit.attempts[1].trace["tau"]


def profile(pipeline):
    found = inference.profile(pipeline, Y, TAU, "tau", 8, exact=False, starts=1, replicates=2)
    return found.interval, found.log_likelihoods


def chains(pipeline, count=2):
    found = inference.pmmh(pipeline, Y, PRIOR, draws=25, chains=count, warmup=20)
    return found.draws["tau"], found.log_likelihoods, found.trajectories(2)["x"]


def lone_chain(pipeline):
    return chains(pipeline, 1)


def pilots(pipeline):
    return list(inference.choose_particles(pipeline, Y, pilot=96, replicates=10).pilots.items())


def lines(pipeline):
    return attrs.astuple(inference.likelihood_variance(pipeline, [Y, Y])), attrs.astuple(
        inference.likelihood_variance(pipeline.checkpoint(None), Y)
    )


CALLS = {
    each.__name__: each
    for each in (replicates, grid, many, search, iterated, profile, chains, lone_chain, pilots, lines)
}


def numbers(name, pipeline):
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        return np.concatenate([np.ravel(each) for each in CALLS[name](pipeline)]).tobytes()


def everything(executor, options, folder=None, names=CALLS):
    pipeline = SPLIT.executor(executor, **options)
    return {name: numbers(name, pipeline.checkpoint(folder and folder / name)) for name in names}
