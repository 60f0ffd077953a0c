"""Effective draws a second, for the volatility model's three parameters on the 945 pound-dollar returns.

    python tests/benchmarks/samplers.py [ours] [smc2] [particles] [--scale FACTOR]

A figure is the least bulk effective sample size of the three, over the CPU time on one core. We run four chains, and
our time includes their warm-up. `particles` is given the posterior's mean and covariance, so it has none. Its chains
are too slow to run for long, so they are only timed, and the same random walk on our filter gives their effective
size. That of `smc2` comes from the spread of its posterior means over seeds.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from pmmh import PRIORS
from precise_likelihoods import VOLATILITY, returns

from smcframe import inference
from smcframe.inference.mcmc_diagnostics import bulk_ess

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import peers

PLAIN = VOLATILITY.seed(1)
TWISTED = PLAIN.proposal("twisted").particles(16)
OURS = {
    "pmmh, twisted, 16": (inference.pmmh, TWISTED, 4000, {}),
    "the same, independent=False": (inference.pmmh, TWISTED, 3000, {"independent": False}),
    "pmmh, twisted, rounds=0, 16": (inference.pmmh, TWISTED.proposal("twisted", rounds=0), 4000, {}),
    "pmmh, 200": (inference.pmmh, PLAIN.particles(200), 6000, {}),
    "pmmh, independent, 400": (inference.pmmh, PLAIN.particles(400), 4000, {"independent": True}),
    "pmmh, correlated, 50": (inference.pmmh, PLAIN.particles(50), 6000, {"correlation": 0.95}),
    "particle_gibbs, 16": (inference.particle_gibbs, PLAIN.particles(16), 2500, {}),
}
_WALKS = 4
MEAN, COVARIANCE = [4.5, -1.76, -0.44], [[0.36, -0.08, 0.015], [-0.08, 0.04, -0.002], [0.015, -0.002, 0.022]]
"""Those of the posterior, as the logit of phi and the logs of sigma and beta."""


def report(name, draws, seconds, sizes, means):
    shown = f"{' '.join(f'{each:5.0f}' for each in sizes)}   {' '.join(f'{each:.3f}' for each in means)}"
    print(f"{name:30}{draws:7}{seconds:8.1f}   {shown}{min(sizes) / seconds:9.2f}", flush=True)


def ours(y, scale):
    for name, (sample, pipeline, draws, options) in OURS.items():
        sample(pipeline, y, PRIORS, 4, 1, warmup=4, **options)  # compiles
        began = time.process_time()
        found = sample(pipeline, y, PRIORS, int(scale * draws), 4, **options)
        seconds = time.process_time() - began
        report(name, found.accepted.size, seconds, list(found.ess.values()), found.parameters.values())


def smc2(y, scale, size=200):
    inference.smc2(PLAIN.particles(100), y[:5], PRIORS, 10)
    seeds, began = range(max(int(8 * scale), 2)), time.process_time()
    runs = [inference.smc2(PLAIN.particles(100).seed(seed), y, PRIORS, size) for seed in seeds]
    seconds, draws = (time.process_time() - began) / len(runs), np.array([list(run.draws.values()) for run in runs])
    sizes = draws.var(axis=(0, 2)) / draws.mean(axis=2).var(axis=0, ddof=1)
    report("smc2, from 100", size, seconds, np.minimum(sizes, size), draws.mean(axis=(0, 2)))
    evidences, errors = np.transpose([(run.log_evidence, run.standard_error) for run in runs])
    print(f"  log evidence {evidences.mean():.2f} ± {evidences.std(ddof=1):.2f}, said to be ± {errors.mean():.2f}")


def effective_share_of_a_walk(y, size, draws):
    """The effective draws for each iteration of the peer's PMMH, from the very same chain run on our filter."""
    rng, pipeline = np.random.default_rng(1), PLAIN.particles(size)
    points, values, rows = np.tile(MEAN, (_WALKS, 1)), -np.inf, []
    for at in range(draws // _WALKS):
        new = points + rng.multivariate_normal(np.zeros(3), 2.38**2 / 3 * np.array(COVARIANCE), _WALKS) * bool(at)
        named = dict(zip(PRIORS, natural(new.T), strict=True))
        found = pipeline.stream(at).log_likelihoods(y, named) + np.log1p(-(named["phi"] ** 2)) + new[:, 1:].sum(axis=1)
        found += sum(law.log_prob(named[name]) for name, law in PRIORS.items())
        moves = np.log(rng.random(_WALKS)) < found - values
        points, values = np.where(moves[:, None], new, points), np.where(moves, found, values)
        rows.append(points)
    return np.array([bulk_ess(each) for each in np.transpose(rows)]) / draws, natural(np.transpose(rows))


def natural(free):
    return np.array([np.tanh(free[0] / 2), *np.exp(free[1:])])


def theirs(y, scale):
    """Ours takes turns with it, so that a busy machine slows both."""
    draws, seconds = int(8000 * scale), {"pmmh": [], "gibbs": [], "twisted": [], "plain": []}
    with peers.Peer("particles", Path(__file__).with_name("samplers_peer.py")) as peer:
        for _ in range(4):
            for kind, size in (("pmmh", 400), ("gibbs", 30)):
                told = {"kind": kind, "size": size, "y": y, "mean": MEAN, "covariance": COVARIANCE}
                seconds[kind].append(peer.call("chain", **told, iterations=12)[0] / 12)
            for kind, pipeline in (("twisted", TWISTED), ("plain", PLAIN.particles(400))):
                began = time.process_time()
                inference.pmmh(pipeline, y, PRIORS, 150, 1, warmup=50, independent=True)
                seconds[kind].append((time.process_time() - began) / 200)
    each = {kind: np.median(taken[1:]) for kind, taken in seconds.items()}
    shares, rows = effective_share_of_a_walk(y, 400, draws)
    report("particles: PMMH, 400", draws, draws * each["pmmh"], draws * shares, rows.mean(axis=(1, 2)))
    print("  ms an iteration:", ", ".join(f"{kind} {1e3 * taken:.1f}" for kind, taken in each.items()))


def main():
    parts = {"ours": ours, "smc2": smc2, "particles": theirs}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the lengths of the runs")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "The chains have not mixed")
    print(f"{'sampler, particles':30}{'draws':>7}{'CPU s':>8}   {'effective sizes':20}{'means':17}{'a second':>9}")
    for name in arguments.parts:
        parts[name](returns(), arguments.scale)


if __name__ == "__main__":
    main()
