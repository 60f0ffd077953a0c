"""Many runs, and fitting: each on any executor with the same bits, with progress and a checkpoint.

Wherever a pipeline is asked for, a function from parameters to a pipeline will do, and wherever a series is, a
collection of them, whose likelihoods add.
"""

from smcframe.inference._comparison import Comparison, compare
from smcframe.inference._data import Collection
from smcframe.inference._fit import Attempt, Fit, maximize
from smcframe.inference._grid import GridSearch, grid_search
from smcframe.inference._iterated import IteratedFiltering
from smcframe.inference._many import Results, run_many
from smcframe.inference._pmmh import pmmh
from smcframe.inference._posterior import Posterior
from smcframe.inference._precision import LikelihoodVariance, ParticleChoice, choose_particles, likelihood_variance
from smcframe.inference._profile import Profile, profile
from smcframe.inference._replicates import Replicates, replicate

__all__ = [
    "Attempt",
    "Collection",
    "Comparison",
    "Fit",
    "GridSearch",
    "IteratedFiltering",
    "LikelihoodVariance",
    "ParticleChoice",
    "Posterior",
    "Profile",
    "Replicates",
    "Results",
    "choose_particles",
    "compare",
    "grid_search",
    "likelihood_variance",
    "maximize",
    "pmmh",
    "profile",
    "replicate",
    "run_many",
]
