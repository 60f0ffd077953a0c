"""The distributions that a model returns. Each both samples and scores, for every particle at once."""

from smcframe.distributions.base import Distribution
from smcframe.distributions.continuous import Uniform
from smcframe.distributions.noise import Noise
from smcframe.distributions.symmetric import Cauchy, Laplace, Normal, PearsonVII, StudentT

__all__ = ["Cauchy", "Distribution", "Laplace", "Noise", "Normal", "PearsonVII", "StudentT", "Uniform"]
