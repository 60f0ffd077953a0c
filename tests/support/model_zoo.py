"""Every built-in distribution, wrapper and library model, as each back end must compile them."""

import numpy as np

import smcframe as smc
import smcframe_models
from smcframe import distributions as d

DISTRIBUTIONS = {
    "Normal": lambda a, s: d.Normal(a, s),
    "Cauchy": lambda a, s: d.Cauchy(a, s),
    "Laplace": lambda a, s: d.Laplace(a, s),
    "StudentT": lambda a, s: d.StudentT(2 + s, a, s),
    "PearsonVII": lambda a, s: d.PearsonVII(1.5, a, s),
    "Uniform": lambda a, s: d.Uniform(a - s, a + 1),
    "LogNormal": lambda a, s: d.LogNormal(a, s),
    "Gamma": lambda a, s: d.Gamma(s, 2.0),
    "Beta": lambda a, s: d.Beta(s, 2.0),
    "VonMises": lambda a, s: d.VonMises(a, s),
    "Poisson": lambda a, s: d.Poisson(40 * s),
    "Binomial": lambda a, s: d.Binomial(np.floor(150 * s), s / (1 + s)),
    "NegativeBinomial": lambda a, s: d.NegativeBinomial(5 * s, 1 + s),
    "Categorical": lambda a, s: d.Categorical([s / (2 + s), 1 / (2 + s), 1 / (2 + s)]),
    "EulerMultinomial": lambda a, s: d.EulerMultinomial(20, s, 0.3),
    "Mixture": lambda a, s: d.Mixture([0.3, 0.7], [d.Normal(a, s), d.Cauchy(0.0, 2.0)]),
    "Censored": lambda a, s: d.Censored(d.Normal(a, s), low=0.0, high=2.0),
    "Truncated": lambda a, s: d.Truncated(d.Normal(a, s), low=-0.5),
    "BetaBinomial": lambda a, s: d.BetaBinomial(12, s, 2.0),
    "ZeroInflated": lambda a, s: d.ZeroInflated(d.Poisson(3 * s), 0.3),
    "Rounded": lambda a, s: d.Rounded(d.Normal(a, s)),
    "Floored": lambda a, s: d.Floored(d.Normal(a, s), 1e-9),
    "Transformed": lambda a, s: d.Transformed(d.Normal(a, s), np.sinh, np.arcsinh, lambda y: -np.log1p(y * y) / 2),
}
"""Each of one number, from any number `a` and a positive one `s`."""

TREND = smcframe_models.Trend(tau2=0.01)
DRIFTING = smc.Unknown(d.Uniform(-4, -2), "log10", walk=0.01)
WEATHER = smc.Switch({"calm": {"sigma2": 0.01}, "noisy": {"sigma2": 0.1}}, stay=0.9)
SHAPES = smc.Switch({"flat": {}, "slope": {"order": 2, "tau2": DRIFTING}, "jump": {"noise": "cauchy"}}, stay=0.7)
WRAPPED = {
    "a step's distribution": smc.SelfOrganizing(
        TREND, tau2=smc.Unknown(d.Uniform(-4, 0), "log", walk=d.Cauchy(0, 1e-6))
    ),
    "equations and numbers": smc.Switching(TREND, shape=SHAPES, weather=WEATHER),
    "unknown regimes": smc.SelfOrganizing(
        smc.Switching(TREND, weather=WEATHER), {"weather.stay": smc.Unknown(d.Uniform(1, 5), "logit", shrinkage=0.99)}
    ),
    "regimes of unknowns": smc.Switching(smc.SelfOrganizing(TREND, tau2=DRIFTING), weather=WEATHER),
}


def library_case(name):
    """A model of the library, and a few rows of data for it."""
    options = {"additive": {"trend": {}}, "lorenz-96": {"size": 5, "spacing": 2}}.get(name, {})
    y = np.array([1.3, np.nan, 0.8, 2.1])
    return smcframe_models._MODELS[name](**options), np.outer(y, [1, 2, 3]) if "lorenz" in name else y
