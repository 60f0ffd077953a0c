"""What checkpoints and histories cost.

python tests/benchmarks/storage.py [checkpoints] [history] [memory] [--folder FOLDER]

The files go into a temporary folder, within FOLDER if it is given, and need 4.5 GB. It should be on a real disk.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import smcframe as smc
from smcframe.pipeline.checkpoint.checkpointer import DirectoryCheckpointer
from smcframe.pipeline.checkpoint.segments import DiskHistory

VOLATILITY = smc.Pipeline("stochastic-volatility").seed(1)
LARGE = """
import resource, sys
import smcframe as smc
pipeline = smc.Pipeline("stochastic-volatility").seed(1).particles(500_000).smoother("backward-simulation")
pipeline.checkpoint(sys.argv[1]).run(smc.simulate(pipeline.model, 340, seed=2).observations)
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def series(steps):
    return smc.simulate(VOLATILITY.model, steps, seed=2).observations


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*.h5"))


class Stopwatch:
    """Adds up the time within some methods, since the difference between two whole runs is mostly noise."""

    def __init__(self, owner, *names):
        self.total, self._owner, self._methods = 0.0, owner, {name: getattr(owner, name) for name in names}

    def __enter__(self):
        for name, method in self._methods.items():
            setattr(self._owner, name, self._timed(method))
        return self

    def __exit__(self, *_):
        for name, method in self._methods.items():
            setattr(self._owner, name, method)

    def _timed(self, method):
        def timed(*arguments):
            start = time.perf_counter()
            try:
                return method(*arguments)
            finally:
                self.total += time.perf_counter() - start

        return timed


def checkpoints(folder):
    """Each run lasts a little under two intervals, so it saves once on the way and once at its end."""
    pipeline = VOLATILITY.particles(100_000).smoother("fixed-lag", lag=20)
    pipeline.checkpoint(folder / "warm").run(series(50))
    y = series(int(9.0 * 300 / seconds(pipeline.run, series(300))))
    shares, ratios = [], []
    for repeat in range(3):
        plain = seconds(pipeline.run, y)
        with Stopwatch(DirectoryCheckpointer, "on_step", "finished") as saving:
            saved = seconds(pipeline.checkpoint(folder / str(repeat), every="5s").run, y)
        shares.append(saving.total / (saved - saving.total))
        ratios.append(saved / plain - 1)
    print(
        f"100,000 particles, lag 20, a checkpoint of {size_of(folder / '0') / 2e6:.0f} MB every 5 s: "
        f"{statistics.median(shares):.1%} more time; "
        f"whole runs against plain ones: {', '.join(f'{each:+.1%}' for each in ratios)}"
    )


def plain_write(path, size):
    block = np.random.default_rng(0).bytes(1 << 23)
    start = time.perf_counter()
    with path.open("wb", buffering=0) as file:
        for done in range(0, size, len(block)):
            file.write(memoryview(block)[: size - done])
        os.fsync(file.fileno())
    return time.perf_counter() - start


def history(folder):
    """Both sides wait until their bytes are on the disk."""
    pipeline, y = VOLATILITY.particles(100_000), series(300)
    pipeline.checkpoint(folder / "warm", history=True).run(y[:5])
    pairs = []
    for _ in range(5):
        with Stopwatch(DiskHistory, "add", "write", "sync") as writing:
            pipeline.checkpoint(folder / "run", history=True).run(y)
        size = size_of(folder / "run" / "history")
        pairs.append((size / writing.total, size / plain_write(folder / "plain", size)))
        shutil.rmtree(folder / "run")
        (folder / "plain").unlink()
    ours, plain = (statistics.median(each) / 1e6 for each in zip(*pairs, strict=True))
    ratio = statistics.median(a / b for a, b in pairs)
    print(
        f"a history of {size / 1e6:.0f} MB: {ours:.0f} MB/s, against {plain:.0f} MB/s for a plain write: "
        f"{ratio:.2f} times its speed"
    )


def memory(folder):
    start = time.perf_counter()
    peak = int(subprocess.run([sys.executable, "-c", LARGE, folder], stdout=subprocess.PIPE, check=True).stdout)
    print(
        f"a history of {size_of(folder / 'history') / 1e9:.2f} GB, written and smoothed by backward simulation in "
        f"{time.perf_counter() - start:.0f} s: {peak / 1e9:.2f} GB of memory at the peak"
    )


def main():
    parts = {each.__name__: each for each in (checkpoints, history, memory)}
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--folder")
    arguments = parser.parse_args()
    for name in arguments.parts:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()
