"""Two workers against one, and each rank's memory, for the volatility model unless another is named.

Run `python tests/benchmarks/parallel.py` on two idle cores, or name some of `filter`, `grid` and `memory`.
Times are wall times with the workers started and the kernels loaded: the median of the ratios of interleaved runs.
Under MPI the serial run is made by rank 0 of the same job, while the other sleeps.
"""

import functools
import statistics
import sys
import time
import timeit
import tracemalloc
from pathlib import Path

import numpy as np

import smcframe as smc
from smcframe.executors import MPI, Threads
from smcframe.inference import grid_search

sys.path.insert(0, str(Path(__file__).parents[1]))

from benchmarks.speed_sides.ours import MODELS
from support.mpi import on_ranks

REPEATS = 15
PROCESSES = ("multiprocessing", "mpi")
EXECUTORS = ("threads", *PROCESSES)
GRID = {"phi": np.linspace(0.9, 0.98, 9), "sigma": np.linspace(0.1, 0.3, 9)}


def volatility(particles, steps):
    pipeline = smc.Pipeline("stochastic-volatility").particles(particles).seed(1).resample_below(1)
    return pipeline, 0.7 * np.random.default_rng(1).standard_t(8, steps)


def likelihood():
    pipeline, y = volatility(1_000_000, 100)
    return pipeline, lambda pipeline: pipeline.log_likelihood(y)


def as_numpy():
    pipeline, y = volatility(1_000_000, 50)
    return pipeline.compile(False), lambda pipeline: pipeline.log_likelihood(y)


def epidemic():
    y = smc.simulate(MODELS["SIR"], 10, seed=1).observations
    pipeline = smc.Pipeline(MODELS["SIR"]).particles(1_000_000).seed(1).resample_below(1)
    return pipeline, lambda pipeline: pipeline.log_likelihood(y)


def summaries():
    pipeline, y = volatility(1_000_000, 100)
    return pipeline, lambda pipeline: pipeline.run(y).log_likelihood


def smoothing():
    pipeline, y = volatility(1_000_000, 30)
    return pipeline.smoother("fixed-lag", lag=10), lambda pipeline: pipeline.run(y).log_likelihood


def grid():
    pipeline, y = volatility(10_000, 750)
    return pipeline, lambda pipeline: grid_search(pipeline, y, GRID).log_likelihood


def rest():
    """A barrier that leaves the core free."""
    from mpi4py.MPI import COMM_WORLD

    request = COMM_WORLD.Ibarrier()
    while not request.Test():
        time.sleep(0.002)


def race(work, repeats, executor):
    """The seconds that one worker and two take, and their ratio."""
    serial, run = work()
    split = serial.executor(executor) if executor == "mpi" else serial.executor(executor, workers=2)
    alone, together = [], []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        expected = run(serial) if split.workers.leads else None
        alone.append(time.perf_counter() - start)
        if executor == "mpi":
            rest()
        start = time.perf_counter()
        found = run(split)
        together.append(time.perf_counter() - start)
        assert expected in (None, found)
    return [statistics.median(each[1:]) for each in (alone, together, np.divide(alone, together))]


def speed(title, work, repeats, executors):
    for executor in executors:
        call = functools.partial(race, work, repeats, executor)
        one, two, ratio = on_ranks(2, call)[0] if executor == "mpi" else call()
        print(f"{title:42}{executor:17}{one:7.2f}{two:7.2f}{ratio:7.2f}", flush=True)


def ceiling():
    """Two independent filters of half the size, on two threads: the most that this machine's second core gives."""
    pipeline, run = likelihood()
    half, seconds = pipeline.particles(500_000), []
    for _ in range(REPEATS + 1):
        start = time.perf_counter()
        run(pipeline)
        middle = time.perf_counter()
        Threads(2).map(run, [half, half])
        seconds.append((middle - start, time.perf_counter() - middle))
    alone, together = np.transpose(seconds[1:])
    one, two, ratio = map(statistics.median, (alone, together, alone / together))
    print(f"{'two independent filters of half the size':42}{'threads':17}{one:7.2f}{two:7.2f}{ratio:7.2f}", flush=True)


def round_trip():
    """The seconds that one round of a collective takes."""
    network = MPI().team(2).communicator
    return min(timeit.repeat(lambda: network.reduce(1.0, max), number=100, repeat=50)) / 100


def peak(executor):
    """The most bytes of arrays that this process holds in a run with quantiles and a fixed lag."""
    pipeline, y = volatility(10_000_000, 6)
    pipeline = pipeline.smoother("fixed-lag", lag=2).executor(executor)
    pipeline.particles(100_000).run(y)
    tracemalloc.start()
    pipeline.run(y)
    return tracemalloc.get_traced_memory()[1]


def main(parts):
    print(f"{'':42}{'executor':17}{'one, s':>7}{'two, s':>7}{'ratio':>7}")
    if "filter" in parts:
        ceiling()
        speed("10^6 particles, likelihood", likelihood, REPEATS, EXECUTORS)
        speed("10^6 particles, the default summaries", summaries, 7, EXECUTORS)
        speed("10^6 particles, fixed-lag smoother", smoothing, 7, EXECUTORS)
        speed("10^6 particles, likelihood as NumPy", as_numpy, 9, PROCESSES)
        speed("10^6 particles, likelihood of an epidemic", epidemic, 9, PROCESSES)
    if "grid" in parts:
        speed("81-point grid, 10^4 particles, 750 steps", grid, 9, EXECUTORS)
    if "filter" in parts:
        print(f"\nOne round of a collective between two ranks: {on_ranks(2, round_trip)[0] * 1e6:.0f} us")
    if "memory" in parts:
        (whole,), shares = on_ranks(1, peak, "serial"), on_ranks(4, peak, "mpi")
        print(
            f"\n10^7 particles: {whole / 1e6:.0f} MB of arrays serially, and at most {max(shares) / 1e6:.0f} MB on "
            f"each of 4 ranks: {max(shares) / whole:.1%}"
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["filter", "grid", "memory"])
