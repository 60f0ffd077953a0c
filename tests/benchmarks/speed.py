"""smcframe beside `particles`, `pypomp`, `cuthbert` and a JAX scan. It prints the tables of docs/speed.md.

    python tests/benchmarks/speed.py [--models volatility growth] [--sizes 1000 100000] [--parts peers]

Every filter is the plain one in float64, with systematic resampling at every step, and gives the likelihood alone.
All keep to one core, and take turns. Time is CPU time, the least of the repeats; that of threads is by the clock.
The peers are installed at first use, in environments of their own (see tests/support/peers.py).
"""

import argparse
import contextlib
import functools
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from speed_sides.ours import MODELS  # noqa: E402

import smcframe as smc  # noqa: E402
from smcframe.distributions import Noise  # noqa: E402
from smcframe.kernels import ir, weighing  # noqa: E402
from support.peers import Peer  # noqa: E402

JAX = ("pypomp", "cuthbert", "JAX scan")
OURS = ("smcframe", "as NumPy")


def series(model, size):
    """About ten million particle steps, in 20 to 1,000 steps. The epidemic is over after 50."""
    steps = int(np.clip(10**7 // size, 20, 50 if model == "SIR" else 1000))
    gaps = np.random.default_rng(1).uniform(0.5, 1.5, steps) if model == "SIR" else np.ones(steps)
    return smc.simulate(MODELS[model], steps, seed=1, times=gaps.cumsum(), t0=0.0).observations, gaps.cumsum()


def run_ours(library, model, size, y, times, seed, threads=1, clock=time.process_time):
    pipeline = smc.Pipeline(MODELS[model]).particles(size).seed(seed).resample_below(1).compile(library == "smcframe")
    pipeline = pipeline.executor("threads", workers=threads) if threads > 1 else pipeline
    start = clock()
    value = pipeline.log_likelihood(y, times=times, t0=0.0)
    return clock() - start, value


def race(runners, model, size, repeats):
    """Each library's nanoseconds a particle and step, and the extra seconds that its first call took."""
    y, times = series(model, size)
    runs = np.array(
        [
            [run(library=name, model=model, size=size, y=y, times=times, seed=seed) for name, run in runners.items()]
            for seed in range(repeats + 1)
        ]
    )
    seconds, values = runs[1:, :, 0].min(axis=0), runs[:, :, 1]
    error = np.sqrt(values.var(axis=0, ddof=1).mean() * 2 / len(values))
    for name, mean in zip(runners, values.mean(axis=0), strict=True):
        if not abs(mean - values[:, 0].mean()) < 5 * error + 0.05:
            sys.exit(f"{name} gives {mean:.3f} for {model} at {size:,}, and smcframe {values[:, 0].mean():.3f}.")
    costs, first = seconds * 1e9 / (size * len(y)), runs[0, :, 0] - seconds
    return dict(zip(runners, costs, strict=True)), dict(zip(runners, first, strict=True))


def row(*cells):
    print("| " + " | ".join(f"{c:.{int(c < 100)}f}" if isinstance(c, float) else c for c in cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" + "|--:" * (len(cells) - 1) + "|")


@contextlib.contextmanager
def one_core():
    if not hasattr(os, "sched_setaffinity"):
        yield None
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield max(cores)
    finally:
        os.sched_setaffinity(0, cores)


def peers(options):
    sides, firsts = HERE / "speed_sides", {}
    with (
        one_core() as core,
        Peer("particles", sides / "with_particles.py", core) as particles,
        Peer("jax", sides / "with_jax.py", core) as jax,
    ):
        runners = dict.fromkeys(OURS, run_ours) | {"particles": functools.partial(particles.call, "run")}
        runners |= dict.fromkeys(JAX, functools.partial(jax.call, "run"))
        header("Model", "Particles", *runners, "particles / smcframe", "best JAX / smcframe", "particles / NumPy")
        for model in options.models:
            for size in options.sizes:
                costs, first = race(runners, model, size, options.repeats if size < 10**6 else 2)
                firsts.setdefault(model, first)
                ours, plain = (costs[name] for name in OURS)
                ratios = costs["particles"] / ours, min(map(costs.get, JAX)) / ours, costs["particles"] / plain
                row(model, f"{size:,}", *costs.values(), *ratios)
    header("Seconds to compile", *JAX)
    for model, first in firsts.items():
        row(model, *(first[name] for name in JAX))


def floor(options):
    """One normal and two exponentials, in cache: what a step of the volatility model cannot do without."""
    noise, size = Noise(1, 1, 0, 16_384), 16_384
    out, sums, integers, best = np.empty(size), np.empty((1, 2)), np.empty(1, np.int64), np.inf
    for _ in range(300):
        start = time.thread_time()
        normals = noise.normal()
        for _ in range(2):
            weighing.exponentiate(normals, 9.0, 1.0, size, out, sums, integers, 0, size)
        best = min(best, time.thread_time() - start)
    print(f"\nThe floor, one normal and two exponentials in cache, is {best * 1e9 / size:.1f} ns.")


def scaling(options):
    header("Model", "ns at 100,000", "ns at 10,000,000", "ratio", "two threads / one, at 1,000,000")
    for model in ("volatility", "growth"):
        costs = []
        for size, threads in [(10**5, 1), (10**7, 1), (10**6, 1), (10**6, 2)] * 3:
            y, times = series(model, size if size != 10**6 else 10**5)
            clock = time.perf_counter if size == 10**6 else time.process_time
            costs.append(run_ours("smcframe", model, size, y, times, 1, threads, clock)[0] * 1e9 / size / len(y))
        small, large, one, two = np.reshape(costs, (3, 4)).min(axis=0).tolist()
        row(model, small, large, f"{large / small:.2f}", f"{one / two:.2f}")


_FIRST_RUN = """
import sys, time
sys.path.insert(0, sys.argv[1])
import numpy as np, smcframe as smc
from speed_sides import ours
y = np.full((10, 20), 8.0) if sys.argv[2] == "Lorenz96" else np.ones(10)
smc.Pipeline(getattr(ours, sys.argv[2])()).particles(1000).log_likelihood(y, times=np.arange(1, 11) / 10)
print(time.process_time())
"""


def starting(options):
    """From the start of a new process to its first likelihood, imports included."""

    def seconds(model, cache):
        command, variables = [sys.executable, "-c", _FIRST_RUN, HERE, model], {"SMCFRAME_CACHE": cache}
        return float(subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True).stdout)

    header("Seconds to a first result", "empty cache", "after another model", "cached")
    for model in ("Volatility", "Seasonal", "SIR", "Lorenz96"):
        with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryDirectory() as used:
            seconds("Growth", used)
            row(model, seconds(model, empty), seconds(model, used), min(seconds(model, used) for _ in range(2)))


def processor():
    information = Path("/proc/cpuinfo")
    lines = information.read_text().splitlines() if information.exists() else []
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    from llvmlite import binding

    return f"{name} ({binding.get_host_cpu_name()}, {'with' if ir.WIDE else 'without'} AVX-512)"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (peers, floor, scaling, starting)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**3, 10**4, 10**5, 10**6])
    parser.add_argument("--repeats", type=int, default=4)
    options = parser.parse_args()
    print(f"{processor()}, Python {platform.python_version()}, NumPy {np.__version__}.")
    for part in options.parts:
        parts[part](options)
