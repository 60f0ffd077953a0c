"""What the compiler costs: first results of wide models from an empty cache, and the comparison with the model.

Run `python tests/benchmarks/compiling.py`. Each figure is the least CPU time of three new processes.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.bytecode import as_installed

WIDE = """
import time, warnings
import attrs, numpy as np, smcframe as smc
from smcframe.distributions import Normal

warnings.simplefilter("ignore")
matrix = np.random.default_rng(0).normal(size=({rows}, {rows})) / {rows}

def lorenz(v):
    return v + 0.01 * ((np.roll(v, -1, 0) - np.roll(v, 2, 0)) * np.roll(v, 1, 0) - v + 8)

def dense(v):
    return matrix @ v

@attrs.frozen
class Wide(smc.Model):
    def initial(self, step):
        return dict(v=Normal(np.zeros(({rows}, 1)), 1))

    def transition(self, x, step):
        return dict(v=Normal({move}(x["v"]), 0.1))

    def observation(self, x, step):
        return Normal(x["v"], 1)

result = smc.Pipeline(Wide()).particles(100).seed(1).run(np.zeros((20, {rows})))
print(time.process_time(), int(result.compiled))
"""
COMPARED = """
import time
import numpy as np, smcframe as smc, smcframe_models

pipeline = smc.Pipeline({model}).particles(1000).seed(1)
y = np.random.default_rng(0).normal(size={rows})
pipeline.log_likelihood(y[:3])  # which compiles
for _ in range(2):
    start = time.process_time()
    pipeline.log_likelihood(y)
    print(1000 * (time.process_time() - start))
"""
MODELS = {"volatility": "'stochastic-volatility'", "seasonal": "smcframe_models.seasonal()"}


def python(code, variables):
    done = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, env=variables)
    return [float(word) for word in done.stdout.split()]


def from_an_empty_cache(code, variables):
    with tempfile.TemporaryDirectory() as cache:
        return python(code, {**variables, "SMCFRAME_CACHE": cache})


def main(variables):
    print("| Model | Observed variables | Seconds to a first result | Runs as |\n|---|--:|--:|---|")
    for move, rows in [("lorenz", 40), ("lorenz", 100), ("lorenz", 400), ("lorenz", 1000), ("dense", 100)]:
        seconds, compiled = min(from_an_empty_cache(WIDE.format(move=move, rows=rows), variables) for _ in range(3))
        print(f"| {move} | {rows:,} | {seconds:.1f} | {'machine code' if compiled else 'NumPy'} |", flush=True)
    print("\n| Model | Rows | First run, ms | Repeated, ms |\n|---|--:|--:|--:|")
    for name, rows in [("volatility", 100), ("volatility", 1000), ("volatility", 20_000), ("seasonal", 1000)]:
        runs = [python(COMPARED.format(model=MODELS[name], rows=rows), variables) for _ in range(3)]
        first, repeated = map(min, zip(*runs, strict=True))
        print(f"| {name} | {rows:,} | {first:.0f} | {repeated:.0f} |", flush=True)


if __name__ == "__main__":
    with as_installed() as installed:
        main(installed)
