"""The runs and calls whose checkpoints are in `tests/storage/format_1/methods`. Like those files, they never change."""

import attrs
import numpy as np

import smcframe as smc
from smcframe import inference
from smcframe.distributions import LogNormal, Normal

STORED, WHOLE = 3, 5
"""The rows or draws that a checkpoint holds, and those that it is carried on to."""
Y = np.array([[0.3, -0.8, 1.1, 0.2], [0.9, np.nan, 0.4, -0.5], [1.6, 0.1, 0.7, 0.0], [1.2, 0.5, -0.2, 0.8], [0.4] * 4])
PRIOR = {"tau": LogNormal(0, 0.5)}


@attrs.frozen
class Square(smc.Model):
    """A field of two by two sites."""

    def initial(self, step):
        return {"x": Normal(np.zeros((2, 2, 1)), 1.0)}

    def transition(self, x, step):
        return {"x": Normal(0.6 * x["x"] + 0.2 * x["x"][::-1], 0.5)}

    def observation(self, x, step):
        return Normal(x["x"], 1.0)

    def sites(self):
        cells = np.moveaxis(np.indices((2, 2)), 0, -1)
        return smc.Sites(states={"x": cells}, observed=cells)


@attrs.frozen
class Swinging(smc.Model):
    tau: float = 0.7

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(0.8 * x["x"], self.tau)}

    def observation(self, x, step):
        return Normal(0, np.exp(x["x"] / 2))


def squares(previous, x, step):
    return {"change": (x["x"] - previous["x"]) ** 2}


_FIELD = smc.Pipeline(Square()).particles(12).summaries(quantiles=[], predicted=False)
LINE = smc.Pipeline(Swinging()).particles(16).summaries(quantiles=[], predicted=False).compile(False)
RUNS = {
    "letkf": (_FIELD.method("letkf", radius=1.0, inflation="adaptive").smoother("fixed-lag", lag=2), Y),
    "block": (_FIELD.method("block", size=2), Y),
    "paris": (LINE.smoother("paris", sums=squares), Y[:, 0]),
    "quasi-random": (LINE.quasi_random(), Y[:, 0]),
}
CHAINS = {
    "independent": lambda line, draws: inference.pmmh(line, Y[:, 0], PRIOR, draws, 1, warmup=25, independent=True),
    "correlated": lambda line, draws: inference.pmmh(line, Y[:, 0], PRIOR, draws, 1, warmup=2, correlation=0.9),
    "gibbs": lambda line, draws: inference.particle_gibbs(line, Y[:, 0], PRIOR, draws, 1, warmup=2),
}


def sequential(line):
    return inference.smc2(line, Y[:, 0], PRIOR, 12)
