"""The noise primitives beside NumPy's generator, and the cost of a call to `Normal` at 1,000 particles.

Run `python tests/benchmarks/noise.py`. Each particle has its own parameters. Time is CPU time, the least of
the interleaved repeats.
"""

import functools
import time

import numpy as np

from smcframe.distributions import Noise, Normal

SIZE = 4096


def race(*calls, repeats=15, batch=20):
    """The seconds that each call takes."""
    best = [np.inf] * len(calls)
    for _ in range(repeats):
        for index, call in enumerate(calls):
            start = time.thread_time()
            for _ in range(batch):
                call()
            best[index] = min(best[index], (time.thread_time() - start) / batch)
    return best


def primitives():
    noise, rng = Noise(1, 1, 0, SIZE), np.random.default_rng(1)
    spread = rng.uniform(0.5, 1.5, SIZE)
    yield "uniform", noise.uniform, functools.partial(rng.random, SIZE)
    yield "normal", noise.normal, functools.partial(rng.standard_normal, SIZE)
    for name in ("gamma", "poisson", "binomial"):
        for mean in (2, 20, 200):
            given = (
                (np.rint(700 * spread).astype(int), mean * spread[::-1] / 700)
                if name == "binomial"
                else (mean * spread,)
            )
            ours, theirs = (functools.partial(getattr(source, name), *given) for source in (noise, rng))
            yield f"{name}, mean {mean}", ours, theirs
    yield "von Mises", lambda: noise.von_mises(spread), lambda: rng.vonmises(0, spread)


def main():
    print(f"{'ns a draw':22}{'smcframe':>9}{'NumPy':>9}{'ratio':>7}")
    for name, *calls in primitives():
        ours, theirs = (seconds / SIZE * 1e9 for seconds in race(*calls))
        print(f"{name:22}{ours:9.1f}{theirs:9.1f}{theirs / ours:7.1f}")
    x, noise = np.linspace(0.5, 1.5, 1000), Noise(1, 1, 0, 1000)
    times = race(lambda: Normal(x, 0.2).sample(noise), lambda: Normal(0, x).total_log_prob(0.3), batch=300)
    print("Normal at 1,000 particles, in us: sample {:.1f}, score {:.1f}".format(*np.array(times) * 1e6))


if __name__ == "__main__":
    main()
