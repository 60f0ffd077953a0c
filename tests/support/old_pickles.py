"""What the pickles in tests/storage/pickles_0_1 hold. It is frozen with them.

The data are NumPy's alone, since pandas does not promise to load the pickles of its other versions.
"""

import attrs
import numpy as np

import smcframe as smc
from smcframe import exact, inference
from smcframe.distributions import LogNormal, Normal, Uniform
from smcframe_models import Trend, seasonal, suited

Y = np.array([0.6, -0.4, np.nan, 1.9, 0.8, 3.6, 2.4, 3.9])
BOUNDS = {"tau": (0.05, 5)}


@attrs.frozen
class Level(smc.Model):
    tau: float = 0.7
    sigma: float = 0.9

    def initial(self, step):
        return {"level": Normal(0, 1)}

    def transition(self, x, step):
        return {"level": Normal(x["level"], self.tau)}

    def observation(self, x, step):
        return Normal(x["level"], self.sigma)

    def backward(self, x, step):
        return {"level": Normal(x["level"], self.tau)}


def plain(model):
    return smc.Pipeline(model).particles(60).seed(1).compile(False).summaries(quantiles=[0.5])


def pipelines():
    """Each built-in part, wrapper and library model."""
    level = plain(Level())
    made = {name: level.proposal(name) for name in ("system-noise", "auxiliary", "guided")}
    made["genetic"] = level.proposal("genetic", bounds={"level": (-6, 8)})
    made["rao-blackwell"] = level.proposal("rao-blackwell")
    for name in ("multinomial", "residual", "stratified", "deterministic"):
        made[name] = level.resampler(name)
    for name in ("fixed-lag", "stored-path", "backward-simulation", "backward-equation", "two-filter"):
        made[name] = level.smoother(name)
    made["fixed-point"] = level.smoother("fixed-point", at=2)
    for name in ("threads", "multiprocessing"):
        made[name] = level.executor(name, workers=2)
    made["checkpoint"] = level.checkpoint("saved")
    made["unknown"] = plain(smc.SelfOrganizing(Level(), tau=smc.Unknown(Uniform(-1, 0), "log10", walk=0.01)))
    made["switch"] = plain(smc.Switching(Level(), weather=smc.Switch({"calm": {}, "wild": {"sigma": 3}}, stay=0.9)))
    made["trend"] = plain(Trend(noise="cauchy"))
    made["seasonal"] = smc.Pipeline("seasonal", period=4).particles(60).seed(1).compile(False)
    made["suited"] = plain(suited(seasonal, np.resize(Y, 24), period=4))
    return made


def results(saved):
    """`saved` is a path at which a result may be stored."""
    particles = plain(Level()).smoother("backward-simulation").run(Y)
    particles.save(saved)
    found = {"particles": particles, "kalman": exact.kalman(Level(), Y), "loaded": smc.load(saved, Level())}
    found["grid"] = exact.grid(Level(), Y, {"level": (-8, 12)}, nodes=100)
    return found | {"forecast": particles.forecast(2), "simulation": smc.simulate(Level(), 4, seed=1)}


def inferences():
    level = plain(Level())
    fit = inference.maximize(level, Y, BOUNDS, starts=1)
    return {
        "fit": fit,
        "if2": inference.maximize(level, Y, BOUNDS, method=inference.IteratedFiltering(iterations=3), starts=1),
        "profile": inference.profile(level, Y, BOUNDS, "tau", 8),
        "comparison": inference.compare({"free": fit}),
        "grid": inference.grid_search(level, Y, {"tau": [0.4, 0.7]}),
        "replicates": inference.replicate(level, Y, 3),
        "posterior": inference.pmmh(level, Y, {"tau": LogNormal(-0.5, 0.5)}, draws=8, chains=1, warmup=2),
        "results": level.run_many({"north": Y}),
        "variance": inference.likelihood_variance(level, Y),
        "choice": inference.choose_particles(level, Y, pilot=60, replicates=10),
    }
