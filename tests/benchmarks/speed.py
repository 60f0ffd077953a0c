"""smcframe beside `particles`, `pypomp`, `cuthbert` and a JAX scan. It prints the tables of docs/speed.md.

    python tests/benchmarks/speed.py [--parts peers floor] [--models volatility growth] [--sizes 1000 100000]

Every filter is the plain one in float64, with systematic resampling at every step, and gives the likelihood alone.
All keep to one core, and take turns. Time is CPU time, the least of the repeats.
The peers are installed at first use, in environments of their own (see tests/support/peers.py). The whole takes
about seven minutes, nearly all of it theirs.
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
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from speed_sides.ours import MODELS  # noqa: E402

import smcframe as smc  # noqa: E402
from smcframe.distributions import Noise  # noqa: E402
from smcframe.kernels import ir, weights  # noqa: E402
from support.bytecode import as_installed  # noqa: E402
from support.peers import Peer  # noqa: E402

JAX = ("pypomp", "cuthbert", "JAX scan")
PARTICLES = ("particles", "particles, tuned")
OURS = ("smcframe", "with summaries", "as NumPy")
# The steps at 1,000, 10,000, 100,000 and 1,000,000 particles. The epidemic is over after 50.
STEPS = {"volatility": (1000, 500, 100, 10), "seasonal": (1000, 200, 40, 6), "SIR": (50, 30, 10, 3)}
STEPS["growth"] = STEPS["volatility"]
# The least ratios that are promised: of particles, of the best JAX and of the fastest peer to smcframe, and of
# particles to smcframe as NumPy.
TARGETS = {
    ("volatility", 10**3): (12, None, None, 3),
    ("volatility", 10**5): (6, 4, None, 3.5),
    ("growth", 10**3): (12, None, None, None),
    ("growth", 10**5): (6, 4, None, None),
    **{(model, 10**power): (None, None, 2, None) for model in ("seasonal", "SIR") for power in range(3, 7)},
}
SMALL = ("volatility", "growth")
SECONDS_EACH = 1.0


def series(model, steps):
    gaps = np.random.default_rng(1).uniform(0.5, 1.5, steps) if model == "SIR" else np.ones(steps)
    return smc.simulate(MODELS[model], steps, seed=1, times=gaps.cumsum(), t0=0.0).observations, gaps.cumsum()


def run_ours(library, model, size, y, times, seed):
    pipeline = smc.Pipeline(MODELS[model]).particles(size).seed(seed).resample_below(1).compile(library != "as NumPy")
    start = time.process_time()
    if library == "with summaries":
        value = pipeline.run(y, times=times, t0=0.0).log_likelihood
    else:
        value = pipeline.log_likelihood(y, times=times, t0=0.0)
    return time.process_time() - start, value


def race(runners, model, size, repeats):
    """Each library's nanoseconds a particle and step, and the extra seconds that its first call took.

    After that call, each has up to `repeats` turns, and stops when it has had three turns and a second.
    """
    y, times = series(model, STEPS[model][int(np.clip(round(np.log10(size)) - 3, 0, 3))])
    runs = {name: [] for name in runners}
    for seed in range(repeats + 1):
        # Back and forth, since whoever follows a long pause pays for memory that the system has taken back.
        for name, run in list(runners.items())[:: -1 if seed % 2 else 1]:
            if seed <= 3 or sum(seconds for seconds, _ in runs[name][1:]) < SECONDS_EACH:
                runs[name].append(run(library=name, model=model, size=size, y=y, times=times, seed=seed))
    check_agreement({name: [value for _, value in own] for name, own in runs.items()}, f"{model} at {size:,}")
    best = {name: min(seconds for seconds, _ in own[1:]) for name, own in runs.items()}
    costs = {name: seconds * 1e9 / (size * len(y)) for name, seconds in best.items()}
    return costs, {name: runs[name][0][0] - seconds for name, seconds in best.items()}


def check_agreement(values, case):
    """The filters have one distribution of log-likelihoods, whose variance they all help to estimate."""
    ours, variance = values["smcframe"], np.mean([np.var(own, ddof=1) for own in values.values()])
    for name, own in values.items():
        if not abs(np.mean(own) - np.mean(ours)) < 5 * np.sqrt(variance * (1 / len(own) + 1 / len(ours))) + 0.01:
            sys.exit(f"{name} gives {np.mean(own):.3f} for {case}, and smcframe {np.mean(ours):.3f}.")


def against(figure, target, below=False):
    """A figure with its target, if it has one."""
    if target is None:
        return figure
    met = figure < target if below else figure >= target
    return f"{figure:.{2 if target < 3 else 1}f} ({'' if met else 'misses '}{'<' if below else '≥'} {target})"


def row(*cells):
    texts = (f"{cell:,.{int(cell < 100)}f}" if isinstance(cell, float) else cell or "" for cell in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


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
    sides, firsts, found = HERE / "speed_sides", {}, {}
    with (
        one_core() as core,
        Peer("particles", sides / "with_particles.py", core) as particles,
        Peer("jax", sides / "with_jax.py", core) as jax,
    ):
        runners = dict.fromkeys(OURS, run_ours) | dict.fromkeys(PARTICLES, functools.partial(particles.call, "run"))
        runners |= dict.fromkeys(JAX, functools.partial(jax.call, "run"))
        header("ns a particle and step", "Particles", *runners)
        for model in options.models:
            # The distributions of particles cannot express a lag or a sub-step, so those models have one form.
            able = {name: run for name, run in runners.items() if name != "particles" or model in SMALL}
            for size in options.sizes:
                found[model, size], first = race(able, model, size, options.repeats)
                firsts.setdefault(model, first)
                row(model, f"{size:,}", *map(found[model, size].get, runners))
    ratios(found)
    header("Seconds to compile", *JAX)
    for model, first in firsts.items():
        row(model, *(first[name] for name in JAX))


def ratios(found):
    over = ("particles", "the best JAX", "the fastest peer")
    header("Times as fast as", "Particles", *over, "particles, as NumPy", "the fastest peer, as NumPy")
    for (model, size), costs in found.items():
        usual, best_jax = costs.get("particles"), min(map(costs.get, JAX))
        fastest, ours, plain = min(best_jax, costs["particles, tuned"]), costs["smcframe"], costs["as NumPy"]
        figures = usual and usual / ours, best_jax / ours, fastest / ours, usual and usual / plain
        row(model, f"{size:,}", *map(against, figures, TARGETS.get((model, size), [None] * 4)), fastest / plain)


def floor(options):
    """One normal and two exponentials, in cache: what a step of the volatility model cannot do without."""
    noise, size = Noise(1, 1, 0, 16_384), 16_384
    out, sums, integers, best = np.empty(size), np.empty((1, 2)), np.empty(1, np.int64), np.inf
    for _ in range(300):
        start = time.thread_time()
        normals = noise.normal()
        for _ in range(2):
            weights.exponentiate(normals, 9.0, 1.0, size, out, sums, integers, 0, size)
        best = min(best, time.thread_time() - start)
    print(f"\nThe floor, one normal and two exponentials in cache, is {best * 1e9 / size:.1f} ns.")


def scaling(options):
    header("Scaling", "ns at 100,000", "ns at 10,000,000", "ratio")
    for model in SMALL:
        costs = [
            run_ours("smcframe", model, size, *series(model, steps), 1)[0] * 1e9 / size / steps
            for size, steps in [(10**5, 100), (10**7, 20)] * 3
        ]
        small, large = np.reshape(costs, (3, 2)).min(axis=0).tolist()
        row(model, small, large, against(large / small, 2, below=True))


_FIRST_RUN = """
import sys, time
sys.path.insert(0, sys.argv[1])
import numpy as np, smcframe as smc
from speed_sides import ours
y = np.full((10, 20), 8.0) if sys.argv[2] == "Lorenz96" else np.ones(10)
assert smc.Pipeline(getattr(ours, sys.argv[2])()).particles(1000).run(y, times=np.arange(1, 11) / 10).compiled
print(time.process_time())
"""


def starting(options):
    """From the start of a new process to the result of its first `run`, imports included."""

    def seconds(model, cache):
        command = [sys.executable, "-W", "ignore", "-c", _FIRST_RUN, HERE, model]
        variables = installed | {"SMCFRAME_CACHE": cache}
        return float(subprocess.run(command, env=variables, stdout=subprocess.PIPE, check=True).stdout)

    header("Seconds to a first result", "empty cache", "after another model", "cached")
    with as_installed() as installed, tempfile.TemporaryDirectory() as used:
        seconds("Growth", used)
        for model in ("Volatility", "Seasonal", "SIR", "Lorenz96"):
            after, cached = seconds(model, used), min(seconds(model, used) for _ in range(2))
            with tempfile.TemporaryDirectory() as empty:
                cold, limit = seconds(model, empty), 15 if model == "Lorenz96" else 5
            row(model, against(cold, limit, True), after, against(cached, 1.5 if limit == 5 else None, True))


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
    parser.add_argument("--repeats", type=int, default=6)
    options = parser.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    print(f"{processor()}, Python {platform.python_version()}, NumPy {np.__version__}.")
    for part in options.parts:
        parts[part](options)
