"""Each proposal against the bootstrap filter, by the variance of the log-likelihood times the seconds of a run.

Run `python tests/benchmarks/proposals.py`. A run is one whole call of `log_likelihood`, with its set-up. The
proposals take turns, seed by seed, and time is the median CPU time. A gain's range is the middle 90% over
resampled seeds. `SMCFRAME_DATA` names the folder that holds `blsallfood.csv`.
"""

import argparse
import os
import time
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

import smcframe as smc
import smcframe_models
from smcframe.distributions import Normal

DATA = Path(os.environ.get("SMCFRAME_DATA", Path(__file__).parents[3] / "shared" / "data"))
BOOTSTRAP = "bootstrap"


@attrs.frozen
class SharpWalk(smc.Model):
    """The observation noise has a hundredth of the system noise's variance."""

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], 1.0)}

    def observation(self, x, step):
        return Normal(x["x"], 0.1)


def race(pipeline, y, proposals, seeds, *stream):
    """For each proposal, the log-likelihood and the seconds of each seed."""
    pipelines = {name: pipeline.proposal(name) for name in (BOOTSTRAP, *proposals)}
    found = {name: [] for name in pipelines}
    for seed in range(seeds + 1):
        for name, each in pipelines.items():
            start = time.process_time()
            found[name].append((each.seed(seed).stream(*stream).log_likelihood(y), time.process_time() - start))
    return {name: np.array(runs[1:]).T for name, runs in found.items()}  # the first run compiles


def report(title, found):
    def cost(name, picks):
        return found[name][0][picks].var(axis=-1, ddof=1) * np.median(found[name][1])

    seeds = found[BOOTSTRAP].shape[1]
    resampled = np.random.default_rng(0).integers(seeds, size=(1000, seeds))
    print(f"\n{title}\n{'':15}{'mean':>11}{'variance':>11}{'ms':>9}{'gain':>13}")
    for name, (values, seconds) in found.items():
        gain = cost(BOOTSTRAP, slice(None)) / cost(name, slice(None))
        low, high = np.quantile(cost(BOOTSTRAP, resampled) / cost(name, resampled), [0.05, 0.95])
        figures = f"{values.mean():11.2f}{values.var(ddof=1):11.3g}{1e3 * np.median(seconds):9.1f}{gain:13.4g}"
        spread = "" if name == BOOTSTRAP else f"  ({low:.4g} to {high:.4g})"
        print(f"{name:15}{figures}{spread}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--series", type=int, default=5, help="how many walks to simulate")
    arguments = parser.parse_args()
    seeds, count = arguments.seeds, arguments.series
    walks = []
    for series in range(1, count + 1):
        y = smc.simulate(SharpWalk(), 100, seed=series).observations
        walks.append(race(smc.Pipeline(SharpWalk()).particles(1000), y, ["guided", "auxiliary"], seeds, series))
        report(f"Sharp random walk {series}: 100 steps, 1,000 particles", walks[-1])
    summed = {name: sum(found[name] for found in walks) for name in walks[0]}
    report(f"The {len(walks)} walks together: their likelihoods and times add", summed)
    y = pd.read_csv(DATA / "blsallfood.csv")["y"].to_numpy(float)
    suited = smcframe_models.seasonal.suited_to(y, period=12, noise="mixture")
    unknown = {"seasonal.pattern": [0.0] * 12, "seasonal.x0_variance": float(np.var(suited["seasonal.pattern"]))}
    for prior, options in (("is read from the first three years", suited), ("is unknown", suited | unknown)):
        found = race(smc.Pipeline("seasonal", **options).particles(1000), y, ["rao-blackwell"], seeds)
        title = f"Trend and season with mixture noise, on blsallfood, 1,000 particles: the first pattern {prior}"
        report(title, found)


if __name__ == "__main__":
    main()
