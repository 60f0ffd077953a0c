"""smcframe beside `particles`, `pypomp`, `cuthbert` and a JAX scan. It prints the tables of docs/speed.md.

    python tests/benchmarks/speed.py [--parts peers floor] [--models volatility growth] [--sizes 1000 100000]

All keep to one core and take turns, and the run stops if their answers disagree. Time is CPU time, the least of the
repeats. The part `threads` alone uses two cores and wall time. The peers are installed at first use, in environments
of their own (see tests/support/peers.py), and most of the time is theirs.
"""

import argparse
import functools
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

import workloads  # noqa: E402
from measuring import check_agreement, header, jax_peer, least, one_core, particles_peer, row, take_turns  # noqa: E402
from speed_sides.ours import MODELS  # noqa: E402

import smcframe as smc  # noqa: E402
from smcframe.distributions import Noise  # noqa: E402
from smcframe.kernels import ir, weights  # noqa: E402
from support.bytecode import as_installed  # noqa: E402

JAX = ("pypomp", "cuthbert", "JAX scan")
PARTICLES = ("particles", "particles, tuned")
OURS = ("smcframe", "with summaries", "as NumPy")
# The steps at 1,000, 10,000, 100,000 and 1,000,000 particles. The epidemic is over after 50.
STEPS = {"volatility": (1000, 500, 100, 10), "seasonal": (1000, 200, 40, 6), "SIR": (50, 30, 10, 3)}
STEPS["growth"] = STEPS["volatility"]
SMALL = ("volatility", "growth")
SINGLE = "JAX scan, float32"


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
    """Each library's nanoseconds a particle and step, and the extra seconds that its first call took."""
    y, times = series(model, STEPS[model][int(np.clip(round(np.log10(size)) - 3, 0, 3))])
    told = {"model": model, "size": size, "y": y, "times": times}
    seconds, values = take_turns({name: functools.partial(run, **told) for name, run in runners.items()}, repeats)
    check_agreement(values, f"{model} at {size:,}")
    extra = {name: seconds[name][0] - best for name, best in least(seconds).items()}
    return least(seconds, 1e9 / (size * len(y))), extra


def peers(options):
    """The plain filter with systematic resampling at every step, on four models."""
    firsts, found = {}, {}
    with (
        one_core() as core,
        particles_peer(core) as particles,
        jax_peer(core, "float64") as double,
        jax_peer(core, "float32") as single,
    ):
        runners = {name: functools.partial(run_ours, name) for name in OURS}
        runners |= {name: functools.partial(particles.call, "run", library=name) for name in PARTICLES}
        runners |= {name: functools.partial(double.call, "run", library=name) for name in JAX}
        runners[SINGLE] = functools.partial(single.call, "run", library="JAX scan")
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
    header("Times as fast as", "Particles", "particles", "the fastest peer in float64", "the JAX scan in float32")
    for (model, size), costs in found.items():
        others = costs.get("particles"), min(costs[name] for name in (*JAX, "particles, tuned")), costs[SINGLE]
        row(model, f"{size:,}", *(cost and cost / costs["smcframe"] for cost in others))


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
        row(model, small, large, f"{large / small:.2f}")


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
                cold = seconds(model, empty)
            row(model, cold, after, cached)


def processor():
    information = Path("/proc/cpuinfo")
    lines = information.read_text().splitlines() if information.exists() else []
    name = next((line.partition(": ")[2] for line in lines if line.startswith("model name")), platform.processor())
    from llvmlite import binding

    return f"{name} ({binding.get_host_cpu_name()}, {'with' if ir.WIDE else 'without'} AVX-512)"


if __name__ == "__main__":
    uses = [getattr(workloads, name) for name in ("many", "threads", "online", "algorithms", "backward", "epidemics")]
    parts = {part.__name__: part for part in (peers, *uses, floor, scaling, starting)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**3, 10**4, 10**5, 10**6])
    parser.add_argument("--epidemic-size", type=int, default=5000, help="the particles for Dacca and measles")
    parser.add_argument("--repeats", type=int, default=6, help="below 3, the test of agreement is unreliable")
    options = parser.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    print(f"{processor()}, Python {platform.python_version()}, NumPy {np.__version__}.")
    for part in options.parts:
        parts[part](options)
