"""The peak memory of a likelihood run, in bytes a particle, and the time to import.

python tests/benchmarks/footprint.py
"""

import subprocess
import sys
import time

RUN = """
import resource, sys
import numpy as np, smcframe as smc
pipeline = smc.Pipeline("stochastic-volatility").seed(1).resample_below({threshold}).compile({compiled})
pipeline.particles(50_000).log_likelihood(np.ones(3))
pipeline.particles({particles}).log_likelihood(np.linspace(-3, 3, 10))
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def seconds(code):
    start = time.perf_counter()
    python(code)
    return time.perf_counter() - start


def main():
    for compiled in (True, False):
        for threshold in (0.5, 1):
            small, large = (
                int(python(RUN.format(particles=m, compiled=compiled, threshold=threshold))) for m in (10**7, 2 * 10**7)
            )
            print(f"compiled={compiled}, resample_below={threshold}: {(large - small) / 1e7:.0f} bytes a particle")
    pairs = [(seconds("import smcframe"), seconds("import numpy")) for _ in range(5)]
    ours, numpy = map(min, zip(*pairs, strict=True))
    print(f"python -c 'import smcframe': {ours:.2f} s, {ours / numpy:.1f} times that of numpy")


if __name__ == "__main__":
    main()
