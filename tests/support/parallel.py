"""Models and runs that the tests of executors send to other processes."""

import os
import signal
import time
import warnings
from pathlib import Path

import attrs
import numpy as np
import xxhash

import smcframe as smc
from smcframe.distributions import Normal, Poisson, Uniform

DATA = [1.0, np.nan, 2.0, 1.0, 3.0, -1.0, 0.5]


@attrs.frozen
class Level(smc.Model):
    tau: float = 1.0
    sigma: float = 1.0

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], self.tau)}

    def observation(self, x, step):
        return Normal(x["x"], self.sigma)

    def backward(self, x, step):
        return {"x": Normal(x["x"], self.tau)}


@attrs.frozen
class Mixed(smc.Model):
    """A vector that is linear given a volatility, a count, and a derived value."""

    def initial(self, step):
        return {"v": Normal(np.zeros((2, 1)), 1), "h": Normal(0, 1), "count": Poisson(3.0)}

    def transition(self, x, step):
        return {"v": Normal(0.9 * x["v"], 0.5), "h": Normal(0.8 * x["h"], 0.3), "count": Poisson(1.0 + x["count"] / 2)}

    def observation(self, x, step):
        return Normal(x["v"][0] + x["v"][1] + 0.1 * x["count"], np.exp(x["h"] / 2))

    def derived(self, x, step):
        return {"scale": np.exp(x["h"] / 2)}


@attrs.frozen
class Swinging(Level):
    def observation(self, x, step):
        return Normal(0, np.exp(x["x"] / 2))


def squared_change(previous, x, step):
    return {"change": (x["x"] - previous["x"]) ** 2}


@attrs.frozen
class Simulated(Level):
    def transition(self, x, step):
        return {"x": x["x"] + step.rng.standard_t(5, step.size)}


@attrs.frozen
class Winner(Level):
    """Only the particle that starts at `start` can explain the data."""

    start: float = 0.0

    def transition(self, x, step):
        return {"x": Normal(x["x"], self.tau), "first": x["first"]}

    def initial(self, step):
        return dict.fromkeys(("x", "first"), step.draw(Normal(0, 1)))

    def observation(self, x, step):
        return Normal(np.where(x["first"] == self.start, x["x"], 1e6), self.sigma)


@attrs.frozen
class Faulty(Level):
    """At step 3 it does `deed` for the particle that starts at `start`. If `stall`, the other blocks never end."""

    start: float = 0.0
    deed: str = "nan"
    stall: bool = False

    initial = Winner.initial

    def transition(self, x, step):
        struck = (x["first"] == self.start) & (step.t == 3)
        if self.deed != "nan" and struck.any():
            commit(self.deed)
        if self.stall and step.t == 3 and step.size == BLOCK:
            time.sleep(3600)
        return {"x": Normal(np.where(struck, np.nan, x["x"]), self.tau), "first": x["first"]}


class Refusal(Exception):
    """Like many a user's error, it cannot be rebuilt from its `args`."""

    def __init__(self, what, code):
        super().__init__(f"{what} refused")
        self.code = code


def commit(deed):
    if deed == "raise":
        raise Refusal("the simulator", 17)
    if deed == "exit":
        os._exit(3)
    os.kill(os.getpid(), signal.Signals[deed])


BLOCK = 25


def singling_out(kind, particle, **options):
    """A pipeline of 100 particles in 4 blocks, whose model knows one of them by its first value."""
    pipeline = smc.Pipeline(kind(**options)).particles(100, block=BLOCK).seed(3).compile(False)
    with pipeline.start() as online:
        return pipeline.set(start=online.particles["first"][particle])


def cases():
    """Pipelines by name. The blocks are uneven, and there are more of them than workers unless the name says not."""
    level = smc.Pipeline(Level()).particles(1009, block=53).seed(5).compile(False).resample_below(0.8)
    level = level.summaries(predicted=False)
    mixed = smc.Pipeline(Mixed()).particles(401, block=31).seed(6).compile(False)
    lagged = level.smoother("fixed-lag", lag=3)
    found = {}
    for name in ("systematic", "stratified", "deterministic", "multinomial", "residual"):
        found[name] = lagged.resampler(name)
        found[f"{name}, sorted"] = lagged.resampler(name, sort_by="x")
    for name in ("stored-path", "fixed-point", "two-filter", "backward-equation", "backward-simulation"):
        found[name] = level.particles(203, block=17).smoother(name)
    found["paris"] = level.particles(203, block=17).smoother("paris", sums=squared_change)
    for name in ("guided", "auxiliary"):
        found[name] = lagged.proposal(name)
    found["twisted"] = smc.Pipeline(Swinging()).particles(101, block=17).seed(3).compile(False).proposal("twisted")
    found["quasi-random"] = lagged.particles(101, block=17).quasi_random()
    found["genetic"] = lagged.summaries(predicted=True).proposal("genetic", bounds=(-8, 8), crossover=0.5)
    found["several draws"] = lagged.particles(101, block=17).proposal("system-noise", draws=3)
    few = mixed.summaries(quantiles=[0.3], predicted=False)
    found["rao-blackwell"] = few.proposal("rao-blackwell").smoother("fixed-lag", lag=2)
    found["rao-blackwell, paths"] = few.proposal("rao-blackwell").smoother("stored-path")
    found["two-filter, counts"] = few.smoother("two-filter", subsample=4)
    found["every summary"] = mixed.summaries(covariance=True, density=["h"], residuals=True, predicted=False).keep(2)
    found["compiled, default blocks"] = lagged.particles(140_009).compile(True).summaries(predicted=True)
    found["compiled, small blocks"] = lagged.compile(True).resample_below(1)
    for name, threshold in (("systematic", 1), ("stratified", 0.7), ("deterministic", 0)):
        found[f"many steps a call, {name}"] = mixed.compile(True).resampler(name).resample_below(threshold)
    found["many steps a call, 5 particles"] = mixed.compile(True).particles(5, block=1).resample_below(1)
    found["many steps a call, one takes all"] = singling_out(Winner, 57).particles(100, block=7).compile(True)
    found["outside simulator"] = smc.Pipeline(Simulated()).particles(100, block=5).seed(1)
    unknown = smc.SelfOrganizing(Level(), tau=smc.Unknown(Uniform(0.1, 2)))
    found["self-organizing"] = smc.Pipeline(unknown).particles(503, block=41).seed(2).compile(False)
    found["never resampled"] = lagged.resample_below(0)
    for count in (1, 2, 5):
        found[f"{count} particle(s)"] = lagged.particles(count, block=1).resample_below(1)
    found["one block"] = lagged.particles(7)
    for particle, name in ((0, "systematic"), (57, "stratified"), (99, "deterministic"), (31, "multinomial")):
        winner = singling_out(Winner, particle).particles(100, block=7)
        found[f"one takes all, {name}"] = winner.resampler(name).smoother("fixed-lag", lag=2)
    return found


def digests(result):
    """A hash of each array that a user can get from a result."""
    arrays = {("likelihood",): result.log_likelihood, **result.columns, **result.extras}
    for key, cloud in result.clouds.items():
        arrays |= {(*key, name): array for name, array in {**cloud.arrays, "": cloud.unnormalised}.items()}
    arrays |= {("forecast", *key): column for key, column in result.forecast(2).columns.items()}
    return {key: _digest(np.asarray(array)) for key, array in arrays.items()}


def _digest(array):
    return array.dtype.str, array.shape, xxhash.xxh64_hexdigest(array.tobytes())


def run_cases(executor, **options):
    """The digests of every case, by case and array."""
    found = {}
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        pipelines = {name: each.executor(executor, **options) for name, each in cases().items()}
        for name, pipeline in pipelines.items():
            result = pipeline.run(DATA)
            if name in ("compiled, default blocks", "auxiliary", "2 particle(s)") or "many steps" in name:
                assert pipeline.log_likelihood(DATA) == result.log_likelihood, name
            found[name] = digests(result)
        for name in ("systematic", "backward-simulation", "2 particle(s)"):
            found[f"{name}, online"] = _online(pipelines[name], found[name])
    return {(name, *key): digest for name, each in found.items() for key, digest in each.items()}


def _online(pipeline, expected):
    found = {}
    with pipeline.start() as online:
        for value in DATA:
            update = online.update(value)
            found[update.t, "median"] = _digest(np.asarray(update.filtered.quantile("x", 0.5)))
            found[update.t, "particles"] = _digest(online.particles["x"])
            if update.t == 4:
                online.result()
        assert digests(online.result()) == expected
    return found


def wait_for(condition, seconds=120):
    """Polls until the condition holds. The limit only keeps a fault from hanging the tests."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


@attrs.frozen
class Meeting(Simulated):
    """A simulator that notes who runs each block, and cannot go on until `workers` run it at the same time."""

    folder: str = ""
    workers: int = 1

    def transition(self, x, step):
        if step.size == 4 and step.t == 2:
            with Path(self.folder, str(os.getpid())).open("a") as file:
                file.write("." * step.size)
            wait_for(lambda: len(list(Path(self.folder).iterdir())) == self.workers)
        return super().transition(x, step)


def uneven_task(item):
    """One task lasts until all the others are done, so it would never end if any were kept waiting behind it."""
    folder, position, count, longest = item
    if position == longest:
        wait_for(lambda: len(list(folder.iterdir())) == count - 1)
    (folder / str(position)).touch(exist_ok=False)
    return position, os.getpid()
