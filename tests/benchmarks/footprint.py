"""The peak memory of a likelihood run, in bytes a particle, and the time to import.

Run `python tests/benchmarks/footprint.py`. The memory is the difference between runs of 5 and 10 million particles.
"""

import subprocess
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.bytecode import as_installed

RUN = """
import resource, sys
import numpy as np, smcframe as smc
pipeline = smc.Pipeline("stochastic-volatility").seed(1).resample_below({threshold}).compile({compiled})
pipeline.particles(50_000).log_likelihood(np.ones(3))
for particles in (5_000_000, 10_000_000):
    pipeline.particles(particles).log_likelihood(np.linspace(-3, 3, 22 if {compiled} else 4))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def python(code, variables):
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, env=variables)
    return [float(word) for word in done.stdout.split()]


def main(variables):
    print("| Likelihood run | `resample_below` | Bytes a particle |\n|---|--:|--:|")
    for compiled in (True, False):
        for threshold in (0.5, 1):
            small, large = python(RUN.format(compiled=compiled, threshold=threshold), variables)
            print(f"| {'compiled' if compiled else 'as NumPy'} | {threshold} | {(large - small) / 5e6:.0f} |")
    timed = "import time, {}; print(time.process_time())"
    pairs = [[python(timed.format(name), variables)[0] for name in ("smcframe", "numpy")] for _ in range(5)]
    ours, numpy = map(min, zip(*pairs, strict=True))
    print(f"\nStarting Python and importing smcframe takes {ours:.2f} s, and NumPy alone {numpy:.2f} s.")


if __name__ == "__main__":
    with as_installed() as installed:
        main(installed)
