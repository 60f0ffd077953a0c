"""PMMH iterations a second on the volatility model, beside `particles` with as many particles.

    python tests/benchmarks/pmmh.py

Both resample systematically when the ESS falls below a half, on 945 simulated returns and one core. The figures
are the best of three interleaved rounds, by CPU time. Ours include the whole call, with its set-up and diagnostics.
"""

import sys
import time
import warnings
from pathlib import Path

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Gamma, Uniform

sys.path.insert(0, str(Path(__file__).parents[1]))
from support import peers

ROUNDS = 3
SIZES = {100: (200, 10), 1000: (100, 6), 10_000: (20, 3)}
"""By number of particles: our iterations in a round, and the peer's."""
START = {"phi": 0.974, "sigma": 0.171, "beta": 0.632}
PRIORS = {"phi": Uniform(-1, 1), "sigma": Gamma(2, 0.1), "beta": Gamma(2, 0.5)}
FORMS = ("by hand", "as in its manual")


def ours(pipeline, y, iterations):
    began = time.process_time()
    inference.pmmh(pipeline, y, PRIORS, draws=iterations // 2, chains=1, warmup=iterations // 2)
    return (time.process_time() - began) / iterations


def main():
    warnings.filterwarnings("ignore", "The chains have not mixed")
    pipeline = smc.Pipeline("stochastic-volatility", **START).seed(1)
    _, y = smc.simulate(pipeline.model, 945, seed=1)
    print("| particles | smcframe | particles, by hand | particles, as in its manual | over the faster |")
    print("|---|---|---|---|---|")
    with peers.Peer("particles", Path(__file__).with_name("pmmh_peer.py")) as peer:
        ours(pipeline.particles(100), y, 20)
        peer.call("run", form=FORMS[0], size=100, y=y, iterations=2, start=START)
        for size, (own, theirs) in SIZES.items():
            seconds = {side: [] for side in ("ours", *FORMS)}
            for _ in range(ROUNDS):
                seconds["ours"].append(ours(pipeline.particles(size), y, own))
                for form in FORMS:
                    taken, value = peer.call("run", form=form, size=size, y=y, iterations=theirs, start=START)
                    seconds[form].append(taken)
                    assert abs(value - pipeline.log_likelihood(y)) < 200 / size**0.5, "the models differ"
            rates = [1 / min(each) for each in seconds.values()]
            cells = " | ".join(f"{rate:.1f}" for rate in rates)
            print(f"| {size:,} | {cells} | {rates[0] / max(rates[1:]):.1f} |", flush=True)


if __name__ == "__main__":
    main()
