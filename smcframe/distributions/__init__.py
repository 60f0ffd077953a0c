"""The distributions that a model returns. Each both samples and scores, for every particle at once.

To read the code, start at `base.Distribution`. The other files group the families.
"""

from smcframe.distributions.base import Distribution
from smcframe.distributions.bounded import Censored, Truncated
from smcframe.distributions.categorical import Categorical, EulerMultinomial
from smcframe.distributions.circular import VonMises
from smcframe.distributions.continuous import Beta, Gamma, LogNormal, Uniform
from smcframe.distributions.counts import BetaBinomial, Binomial, NegativeBinomial, Poisson
from smcframe.distributions.detections import Detections
from smcframe.distributions.mixture import Mixture
from smcframe.distributions.multivariate import MultivariateNormal
from smcframe.distributions.noise import Noise
from smcframe.distributions.reporting import Floored, Rounded, ZeroInflated
from smcframe.distributions.shares import Dirichlet, Multinomial
from smcframe.distributions.symmetric import Cauchy, Laplace, Normal, PearsonVII, StudentT
from smcframe.distributions.transformed import Transformed

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "Categorical",
    "Cauchy",
    "Censored",
    "Detections",
    "Dirichlet",
    "Distribution",
    "EulerMultinomial",
    "Floored",
    "Gamma",
    "Laplace",
    "LogNormal",
    "Mixture",
    "Multinomial",
    "MultivariateNormal",
    "NegativeBinomial",
    "Noise",
    "Normal",
    "PearsonVII",
    "Poisson",
    "Rounded",
    "StudentT",
    "Transformed",
    "Truncated",
    "Uniform",
    "VonMises",
    "ZeroInflated",
]
