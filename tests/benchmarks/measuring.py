"""What the parts of `speed.py` share: taking turns on one core, comparing the answers, and printing tables."""

import contextlib
import os
import sys
import time
from pathlib import Path

import numpy as np

from support.peers import Peer

SIDES = Path(__file__).with_name("speed_sides")
SECONDS_EACH = 1.0


def timed(function, *arguments, clock=time.process_time, **options):
    start = clock()
    value = function(*arguments, **options)
    return clock() - start, value


def take_turns(runners, repeats, seconds_each=SECONDS_EACH):
    """For each runner, the seconds and the values of its calls. A runner takes `seed`, and returns those two.

    The first call compiles. After it each has up to `repeats` turns, and stops when it has had three turns and
    `seconds_each`.
    """
    runs = {name: [] for name in runners}
    for seed in range(repeats + 1):
        # Back and forth, since whoever follows a long pause pays for memory that the system has taken back.
        for name, run in list(runners.items())[:: -1 if seed % 2 else 1]:
            if seed <= 3 or sum(np.max(seconds) for seconds, _ in runs[name][1:]) < seconds_each:
                runs[name].append(run(seed=seed))
    seconds = {name: np.array([each for each, _ in own]) for name, own in runs.items()}
    values = {name: np.array([each for _, each in own]) for name, own in runs.items()}
    return seconds, values


def least(seconds, scale=1.0):
    """Each runner's best time after its first call."""
    return {name: own[1:].min(axis=0) * scale for name, own in seconds.items()}


def check_agreement(values, case):
    """The runners have one distribution of answers, whose variance they all help to estimate."""
    first, ours = next(iter(values.items()))
    variance = np.mean([np.var(own, ddof=1) for own in values.values()])
    for name, own in values.items():
        if not abs(np.mean(own) - np.mean(ours)) < 5 * np.sqrt(variance * (1 / len(own) + 1 / len(ours))) + 0.01:
            sys.exit(f"{name} gives {np.mean(own):.3f} for {case}, and {first} {np.mean(ours):.3f}.")


def row(*cells):
    texts = (f"{cell:,.{int(abs(cell) < 100)}f}" if isinstance(cell, float) else cell or "" for cell in cells)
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


def particles_peer(core):
    return Peer("particles", SIDES / "with_particles.py", core)


def jax_peer(core, precision):
    """JAX's precision belongs to the process, since pypomp makes arrays as it is imported."""
    return Peer("jax", SIDES / "with_jax.py", core, {"JAX_ENABLE_X64": str(int(precision == "float64"))})
