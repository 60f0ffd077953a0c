"""The twisted proposal and quasi-random numbers against the bootstrap filter, and against bssm and `particles`.

    python tests/benchmarks/precise_likelihoods.py [bssm] [twisted] [quasi] [--runs N]

A method's cost is the variance of its log-likelihood times its CPU time. Runs are made in calls of `replicate` with 20
each, and the methods take turns. Each call has a parameter that differs in its tenth digit, so it fits its own twist.
`SMCFRAME_DATA` names the folder of the data.
"""

import argparse
import sys
import time
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

import smcframe as smc
from proposals import DATA
from smcframe import inference
from smcframe.distributions import Normal, Poisson

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import bssm, peers

START = {"phi": 0.974, "sigma": 0.171, "beta": 0.632}
VOLATILITY = smc.Pipeline("stochastic-volatility", **START)
A_FIT = 20


@attrs.frozen
class Counts(smc.Model):
    """Poisson counts whose log rate is an autoregression."""

    mean: float = 2.15
    phi: float = 0.98
    sigma: float = 0.05

    def initial(self, step):
        return {"x": Normal(0, self.sigma / np.sqrt(1 - self.phi**2))}

    def transition(self, x, step):
        return {"x": Normal(self.phi * x["x"], self.sigma)}

    def observation(self, x, step):
        return Poisson(np.exp(self.mean + x["x"]))


def returns():
    y = pd.read_csv(DATA / "gbp_usd_1981_1985.csv")["return_pct"].to_numpy()
    return y - y.mean()


def race(title, pipelines, y, runs):
    """The first pipeline is the one that the gains are over."""
    values, seconds = {name: [] for name in pipelines}, {name: [] for name in pipelines}
    for call in range(runs // A_FIT + 1):
        for name, pipeline in pipelines.items():
            own = pipeline.set(sigma=pipeline.get("sigma") * (1 + 1e-10 * call)).seed(call)
            began = time.process_time()
            values[name].extend(inference.replicate(own, y, A_FIT if call else 2).log_likelihoods)
            seconds[name].append((time.process_time() - began) / A_FIT)
    print(f"\n{title}\n{'':24}{'mean':>10}{'variance':>11}{'ms a run':>10}{'variance ratio':>16}{'gain':>8}")
    figures = {name: (np.var(values[name], ddof=1), np.median(seconds[name][1:])) for name in pipelines}
    plain_variance, plain_time = next(iter(figures.values()))
    for name, (variance, taken) in figures.items():
        ratio = plain_variance / variance
        row = f"{np.mean(values[name]):10.3f}{variance:11.3g}{1e3 * taken:10.2f}{ratio:16.1f}"
        print(f"{name:24}{row}{ratio * plain_time / taken:8.1f}", flush=True)


def against_bssm(runs):
    for model, y, data, mean, deviation in (bssm.exponential(), bssm.growth()):
        pipeline = smc.Pipeline(model).particles(100).seed(1).proposal("twisted")
        found = inference.replicate(pipeline, y, 10 * runs, **data).log_likelihoods
        print(f"{type(model).__name__}: {found.mean():.3f} ± {found.std(ddof=1):.4f}; bssm {mean} ± {deviation}")


def twisted(runs):
    vans = pd.read_csv(DATA / "seatbelts.csv")["VanKilled"].to_numpy(float)
    for title, pipeline, y in (("945 returns", VOLATILITY, returns()), ("192 counts", smc.Pipeline(Counts()), vans)):
        plain = pipeline.particles(1000)
        others = {f"twisted, {rounds} rounds": plain.proposal("twisted", rounds=rounds) for rounds in (0, 2)}
        race(f"{title}, 1,000 particles", {"bootstrap": plain, **others}, y, runs)


def quasi(runs):
    y = returns()
    for size, count in ((2**10, runs), (2**14, runs // 2)):
        plain = VOLATILITY.particles(size)
        race(f"945 returns, {size:,} particles", {"plain": plain, "quasi-random": plain.quasi_random()}, y, count)
    ours, theirs = [], []
    with peers.Peer("particles", Path(__file__).with_name("samplers_peer.py")) as peer:
        peer.call("quasi_random", size=64, y=y[:10], start=START)
        for seed in range(3):
            began = time.process_time()
            value = plain.quasi_random().seed(seed).log_likelihood(y)
            ours.append(time.process_time() - began)
            taken, other = peer.call("quasi_random", size=size, y=y, start=START)
            theirs.append(taken)
            assert abs(value - other) < 0.3, "the models differ"
    print(f"One run: {min(ours):.3f} s, and {min(theirs):.3f} s in particles: {min(theirs) / min(ours):.1f} times")


def main():
    parts = {"bssm": against_bssm, "twisted": twisted, "quasi": quasi}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=int, default=200)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.runs)


if __name__ == "__main__":
    main()
