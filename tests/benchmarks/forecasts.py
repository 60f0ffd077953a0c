"""How well `automatic` forecasts, and at what cost.

python tests/benchmarks/forecasts.py [M3] [M1] [Tourism] [seasons] [command] [--sample N]

The first three are competitions' monthly and quarterly series, on which it takes turns with statsforecast's AutoETS
on one core. `--sample` takes N series of each kind, chosen with a fixed seed. Times are processor seconds.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))

from measuring import header, one_core, row, timed

import smcframe as smc
from smcframe import exact, inference
from smcframe.errors import UnsupportedError
from smcframe_models import automatic
from support.peers import Peer

SIDE = Path(__file__).with_name("forecasts_peer.py")
PROBABILITIES = [0.025, 0.1, 0.5, 0.9, 0.975]
KINDS = {"monthly": ("M", 12), "quarterly": ("Q", 4)}


def forecast(y, horizon):
    model = automatic(y)
    try:
        result = exact.kalman(model, y, smooth=False, quantiles=PROBABILITIES)
    except UnsupportedError:  # a model of counts
        result = smc.Pipeline(model).seed(1).summaries(quantiles=PROBABILITIES).run(y)
    return result.forecast(horizon).observations.quantile().T


def scores(seconds, quantiles, past, future, period):
    lowest, low, median, high, highest = np.array(quantiles)
    mase = np.abs(future - median).mean() / np.abs(past[period:] - past[:-period]).mean()
    return mase, np.mean((low <= future) & (future <= high)), np.mean((lowest <= future) & (future <= highest)), seconds


def competition(peer, name, sample):
    header(name, "Series", "Method", "MASE", "In 80%", "In 95%", "CPU seconds")
    for kind, (frequency, period) in KINDS.items():
        collection = peer.call("collection", name=name, kind=kind)
        picks = np.random.default_rng(0).permutation(len(collection))[:sample]
        found = {"automatic": [], "AutoETS": []}
        for pick in [picks[0], *picks]:  # the first call loads code, and is not counted
            past, future = (np.array(each, float) for each in collection[pick])
            y = pd.Series(past, pd.period_range("1980-01", periods=len(past), freq=frequency))
            theirs = peer.call("forecast", y=past, period=period, horizon=len(future))
            found["automatic"].append(scores(*timed(forecast, y, len(future)), past, future, period))
            found["AutoETS"].append(scores(*theirs, past, future, period))
        for method, own in found.items():
            mase, narrow, wide, seconds = np.mean(own[1:], axis=0)
            row(kind, f"{len(picks):,}", method, f"{mase:.3f}", f"{narrow:.1%}", f"{wide:.1%}", seconds * len(picks))


def seasons(peer):
    """Weekly origins in the later half of real hourly data, and quarterly ones in simulated daily data."""
    demand = np.reshape(peer.call("electricity"), (-1, 2)).mean(axis=1)
    hourly = pd.Series(demand, pd.date_range("2000-06-05", periods=len(demand), freq="h"))
    rng, t = np.random.default_rng(0), np.arange(5 * 365)
    year = 30 * np.sin(2 * np.pi * t / 365.25) + 10 * np.cos(4 * np.pi * t / 365.25)
    values = 200 + year + 15 * (t % 7 > 4) + rng.normal(0, 0.3, len(t)).cumsum() + rng.normal(0, 4, len(t))
    daily = pd.Series(values, pd.date_range("2019-01-07", periods=len(t)))
    header("Series", "Steps ahead", "MASE", "Seasonal naive", "In 80%", "In 95%")
    cases = {
        "hourly": (hourly, (24, 168), range(1008, 1849, 24), 7),
        "daily": (daily, (7, 90), range(1095, 1735, 30), 6),
    }
    for name, (y, horizons, origins, every) in cases.items():
        first = automatic(y[: origins[0]])
        found = inference.backtest(first, y, horizon=horizons[-1], origins=origins, refit=automatic, refit_every=every)
        for horizon in horizons:
            means = found.by_horizon.loc[:horizon].mean()
            errors = (f"{means[each]:.2f}" for each in ("mase", "naive_mase"))
            row(name, f"1 to {horizon}", *errors, f"{means['coverage_80']:.0%}", f"{means['coverage_95']:.0%}")


def command():
    """The best of three runs after one that fills the caches."""
    rng, t = np.random.default_rng(0), np.arange(200)
    logs = 5 + 0.2 * np.sin(np.pi * t / 6) + rng.normal(0.004, 0.01, 200).cumsum() + rng.normal(0, 0.03, 200)
    sales = pd.Series(np.exp(logs).round(1), pd.period_range("2005-01", periods=200, freq="M", name="month"), name="y")
    spent = []
    with tempfile.TemporaryDirectory() as folder:
        sales.to_csv(Path(folder, "sales.csv"))
        for _ in range(4):
            before, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
            subprocess.run([sys.executable, "-m", "smcframe", "run", "sales.csv", "-q"], cwd=folder, check=True)
            spent.append((sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, time.perf_counter() - start))
    header("Command", "CPU seconds", "Elapsed seconds")
    row("run, on 200 months", *np.min(spent[1:], axis=0))


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["M3", "M1", "Tourism", "seasons", "command"])
    parser.add_argument("--sample", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", smc.errors.SmcWarning)
    for part in options.parts:
        if part == "command":
            command()
            continue
        with one_core() as core, Peer("statsforecast", SIDE, core) as peer:
            if part == "seasons":
                seasons(peer)
            else:
                competition(peer, part, options.sample)


if __name__ == "__main__":
    main()
