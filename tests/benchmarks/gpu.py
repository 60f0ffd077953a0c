"""All that needs a GPU: the tests, NVIDIA's checks of memory and races, and the speed beside JAX's filters.

    python tests/benchmarks/gpu.py [--parts tests sanitizer speed] [--cases volatility Dacca] [--peers-here]

Time is wall time, the least of the repeats after a first call that compiles, and the run stops if the answers
disagree. The peers are installed at first use in an environment of their own, unless `--peers-here` says that this one
has JAX for CUDA, pypomp and cuthbert.
"""

import argparse
import functools
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

from measuring import SIDES, check_agreement, header, least, row, take_turns, timed  # noqa: E402
from speed import series  # noqa: E402
from speed_sides import epidemics  # noqa: E402
from speed_sides.ours import MODELS  # noqa: E402

import smcframe as smc  # noqa: E402
from smcframe.backends.cuda import driver  # noqa: E402
from support.peers import Peer  # noqa: E402

TESTS = [sys.executable, "-m", "pytest", "-q", str(HERE.parent / "backends" / "cuda")]
CASES = {
    "volatility": ("volatility", 1024, 1024, 1000),
    "SIR": ("SIR", 1024, 1024, 50),
    "Dacca": ("Dacca", 1296, 5000, None),
    "measles": ("measles", 256, 5000, None),
    "large": ("volatility", 1, 2**20, 1000),
    "huge": ("volatility", 1, 2**24, 100),
}
"""The model, the filters, the particles of each, and the steps, unless the data are published."""
LIBRARIES = ("JAX scan", "cuthbert", "pypomp")
CPU_PARTICLES = 2**20
"""One core is timed on no more particles than this in all, and its time is scaled up."""


def tests(options):
    subprocess.run([*TESTS, "-k", "gpu or real_card"], check=True)


def sanitizer(options):
    if not shutil.which("compute-sanitizer"):
        print("compute-sanitizer is not on the path, so memory and races were not checked.")
        return
    chosen = "gpu and (summaries_of_vectors or each_row or each_way or kinds_of_model)"
    for tool in ("memcheck", "racecheck", "synccheck"):
        subprocess.run(["compute-sanitizer", "--tool", tool, "--error-exitcode", "1", *TESTS, "-k", chosen], check=True)


def ours(model, device, filters, size, data):
    pipeline = smc.Pipeline(model).particles(size).resample_below(1).device(device)

    def run(seed):
        own, clock = pipeline.seed(seed), time.perf_counter
        if filters == 1:
            return timed(own.log_likelihood, clock=clock, **data)
        seconds, found = timed(smc.inference.replicate, own, n=filters, clock=clock, **data)
        return seconds, found.log_likelihoods.mean()

    return run


def race(case, peers, repeats):
    name, filters, size, steps = CASES[case]
    if steps is None:
        table = peers["float64"].call("published_data", name=name)
        model, libraries = epidemics.MODELS[name].of(table["covariates"]), ["pypomp"]
        data = {"y": np.array(table["y"]), "times": np.array(table["times"]), "t0": table["t0"]}
    else:
        model, libraries = MODELS[name], LIBRARIES
        data = dict(zip(("y", "times"), series(name, steps), strict=True)) | {"t0": 0.0}
    runners = {"smcframe": ours(model, "cuda", filters, size, data)}
    told = {"model": name, "size": size, "filters": filters, "y": np.asarray(data["y"]), "times": data["times"]}
    for precision, peer in peers.items():
        for library in libraries:
            runners[library, precision] = functools.partial(peer.call, "run_side_by_side", library=library, **told)
    seconds, values = take_turns(runners, repeats)
    # The peers' binomial sampler is approximate, which a mean of a thousand filters can show.
    if name in ("volatility", "Dacca"):
        check_agreement({key: own for key, own in values.items() if "float32" not in key}, case)
    fewer = (1, min(size, CPU_PARTICLES)) if filters == 1 else (2, size)
    one_core = least(take_turns({"": ours(model, "cpu", *fewer, data)}, 1)[0])[""] * filters * size / np.prod(fewer)
    best = least(seconds)
    for key, spent in best.items():
        label = key if key == "smcframe" else ", ".join(key)
        row(
            f"{name}, {filters:,} of {size:,}",
            label,
            1e3 * spent,
            f"{spent / best['smcframe']:.2f}",
            values[key].mean(),
        )
    row("", "smcframe, one core", 1e3 * one_core, f"{one_core / best['smcframe']:.0f}", None)


def speed(options):
    def peer(precision):
        settings = {"JAX_ENABLE_X64": str(int(precision == "float64")), "JAX_PLATFORMS": "cuda"}
        settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # three processes share the card
        return Peer(None if options.peers_here else "jax-cuda", SIDES / "with_jax.py", None, settings)

    header(driver.card("cuda").name, "Library", "ms", "Time relative to smcframe", "Mean log-likelihood")
    with peer("float64") as double, peer("float32") as single:
        for case in options.cases:
            race(case, {"float64": double, "float32": single}, options.repeats)


def main():
    parts = {each.__name__: each for each in (tests, sanitizer, speed)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peers-here", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", smc.SmcWarning)
    try:
        driver.card("cuda")
    except smc.SmcError as error:
        sys.exit(str(error))
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
