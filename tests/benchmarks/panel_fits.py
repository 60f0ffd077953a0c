"""How near the top a panel's fit ends, with particles and the default settings, and what a pass over it costs.

    python tests/benchmarks/panel_fits.py [--series 20 100] [--methods search if2] [--particles 1000] [--seeds 1]

Each series is 50 observations of an autoregression in noise, about a mean of its own. The coefficient and the noise are
shared. The shortfall is the exact maximum less the exact log-likelihood at the fit, both by a separate Kalman filter.
"""

import argparse
import itertools
import sys
import time
from pathlib import Path

import smcframe as smc
from smcframe import inference

sys.path.insert(0, str(Path(__file__).parents[1]))
from support.panels import BOUNDS, Town, exact_at, exact_top, panel


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, nargs="+", default=[20, 100])
    parser.add_argument("--methods", nargs="+", default=["search", "if2"])
    parser.add_argument("--particles", type=int, default=1000)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    options = parser.parse_args()
    print("| Series | Method | Seed | Shortfall | That of each start | Converged | Passes | CPU seconds |")
    print("|--:|---|--:|--:|---|---|--:|--:|")
    for count, method, seed in itertools.product(options.series, options.methods, options.seeds):
        data, pipeline = panel(count), smc.Pipeline(Town()).particles(options.particles).seed(seed)
        began = time.process_time()
        fit = inference.maximize(pipeline, data, BOUNDS, specific=["mu"], method=method, exact=False)
        seconds, top = time.process_time() - began, exact_top(data)
        best, *each = (f"{top - exact_at(data, end.parameters):.2f}" for end in (fit, *fit.attempts))
        cells = count, method, seed, best, ", ".join(each), fit.converged, fit.evaluations, f"{seconds:.0f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
