"""What the smoothers cost, and how far each is from the exact smoother.

python tests/benchmarks/smoothers.py [lag] [peer] [length] [error]

Times are processor seconds on one core. A ratio is the median over repeats, within each of which the runs
alternate.
"""

import statistics
import sys
import time
import warnings
from pathlib import Path

import attrs
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Normal
from support import peers

REPEATS = 3
PARAMETERS = {"phi": 0.97, "sigma": 0.17, "beta": 0.63}
SMOOTHERS = ["fixed-lag", "stored-path", "fixed-point", "backward-simulation", "two-filter", "backward-equation"]


@attrs.frozen
class Volatility(smc.Model):
    phi: float
    sigma: float
    beta: float

    def initial(self, step):
        return {"h": Normal(0, self.sigma / np.sqrt(1 - self.phi**2))}

    def transition(self, x, step):
        return {"h": Normal(self.phi * x["h"], self.sigma)}

    def observation(self, x, step):
        return Normal(0, self.beta * np.exp(x["h"] / 2))

    def backward(self, x, step):
        return {"h": Normal(x["h"] / self.phi, self.sigma / self.phi)}


def volatility(particles):
    """A pipeline that summarises the smoothed state alone, by its mean, deviation and seven quantiles."""
    pipeline = smc.Pipeline(Volatility(**PARAMETERS)).particles(particles).seed(1)
    return pipeline.summaries(predicted=False, filtered=False)


def returns(steps):
    return np.asarray(smc.simulate(volatility(1).model, steps, seed=1).observations)


def seconds(function, *arguments):
    start = time.process_time()
    function(*arguments)
    return time.process_time() - start


def alternated(measures, repeats=REPEATS):
    """Each measure's values, after a round that compiles."""
    rounds = [[measure() for measure in measures] for _ in range(repeats + 1)]
    return np.moveaxis(np.array(rounds[1:]), 1, 0)


def lag():
    print("Fixed lag with seven quantiles: 100,000 particles, 600 steps")
    y = returns(600)
    for share in (0.5, 1):
        base = volatility(100_000).resample_below(share)
        runs = [base.log_likelihood, *(base.smoother("fixed-lag", lag=lag).run for lag in (20, 200))]
        alone, short, long = alternated([lambda run=run: seconds(run, y) for run in runs])
        print(
            f"  resample_below({share}): likelihood {np.median(alone) / len(y) * 1e4:.1f} ns a particle and step; "
            f"lag 20 over that {np.median(short / alone):.2f}; "
            f"lag 200 over lag 20 {np.median(long / short):.2f}"
        )


def peer():
    print("Backward simulation with as many paths as particles: the time of particles 0.4 over ours")
    with peers.Peer("particles", Path(__file__).with_name("smoothers_peer.py")) as other:

        def theirs(method, m, y):
            return other.call("backward_simulation", method=method, m=m, y=y, parameters=PARAMETERS)[:2]

        y, methods = returns(200), ["Metropolis", "hybrid rejection", "quadratic"]
        times = alternated([lambda method=method: theirs(method, 1000, y[:20])[1] for method in methods], 1)
        fastest = methods[np.argmin(times)]
        print("  their fastest method:", fastest)
        for m, steps in ((10_000, 200), (100_000, 50)):
            y = returns(steps)
            pipeline = volatility(m).summaries(quantiles=()).smoother("backward-simulation", trajectories=m)
            slow, fast = alternated(
                [lambda m=m, y=y: theirs(fastest, m, y), lambda p=pipeline, y=y: _both_passes(p, y)]
            )
            print(
                f"  m = {m:>7,}: whole run {np.median(slow.sum(1) / fast.sum(1)):.1f}, backward pass alone "
                f"{np.median(slow[:, 1] / fast[:, 1]):.1f}; a path and step takes them "
                f"{np.median(slow[:, 1]) / m / len(y) * 1e9:.0f} ns "
                f"and us {np.median(fast[:, 1]) / m / len(y) * 1e9:.0f}"
            )


@attrs.frozen
class Storing(smc.Smoother):
    needs_history = True


def _both_passes(pipeline, y):
    """On both sides the forward pass stores the history. Ours is timed by a run that does not go back."""
    forward = seconds(pipeline.smoother(Storing()).run, y)
    return forward, seconds(pipeline.run, y) - forward


def length():
    print("The time of 2,000 steps over that of 200, at 2,000 particles")
    y = returns(2000)
    for name in SMOOTHERS:
        run = volatility(2000).smoother(name).run
        short, long = alternated([lambda n=n, run=run: seconds(run, y[:n]) for n in (200, 2000)])
        print(f"  {name:20} {np.median(long / short):.1f}")


def error():
    print("Root mean square errors, in the exact smoother's deviations, over 300 steps and 3 seeds")
    trend = {"tau2": 0.014, "sigma2": 1.0}
    cases = {
        "Gaussian trend": (smc.Pipeline("trend", **trend), None),
        "volatility": (volatility(1), {"h": (-5, 5)}),
        "nonlinear growth": (smc.Pipeline("nonlinear-growth"), {"x": (-40, 40)}),
    }
    for title, (pipeline, bounds) in cases.items():
        y = smc.simulate(pipeline.model, 300, seed=2).observations
        truth = exact.grid(pipeline.model, y, bounds=bounds, nodes=500) if bounds else exact.kalman(pipeline.model, y)
        print(f"  {title}: error of the mean, error of the deviation, milliseconds; m = 1,000 | 10,000")
        for name in (None, *(each for each in SMOOTHERS if each != "fixed-point")):
            chosen = pipeline.summaries(predicted=False, filtered=name is None).smoother(name)
            try:
                cells = [_errors(chosen.particles(m), y, truth.smoothed) for m in (1000, 10_000)]
            except smc.errors.UnsupportedError:
                continue
            print(f"    {name or 'the filter':20}", " | ".join(cells))


def _errors(pipeline, y, truth):
    name, errors, times = truth.names[0], [], []
    for seed in range(REPEATS):
        start = time.process_time()
        result = pipeline.seed(seed).run(y)
        times.append(time.process_time() - start)
        found = result.smoothed if "smoothed" in result.stages else result.filtered
        errors.append([found.mean(name) - truth.mean(name), found.std(name) - truth.std(name)])
    mean, spread = np.sqrt(np.mean(np.square(errors / truth.std(name)), axis=(0, 2)))
    return f"{mean:.3f} {spread:.3f} {statistics.median(times) * 1000:6.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", smc.SmcWarning)
    parts = {part.__name__: part for part in (lag, peer, length, error)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
