"""Many runs, and fitting: each on any executor with identical results, with progress and a checkpoint.

Wherever a pipeline is asked for, a function from parameters to a pipeline will do, and wherever a series is, a
collection of them, whose likelihoods add.

To read the code, start at `likelihood`, the log-likelihood as a function of the parameters, and then `grid`, the
simplest of its users.
"""

from smcframe.inference.comparison import Comparison, EvidenceComparison, compare
from smcframe.inference.evidence import SequentialPosterior, smc2
from smcframe.inference.fit import Attempt, Fit, maximize
from smcframe.inference.forecast_scores import Backtest, Scores
from smcframe.inference.gibbs import particle_gibbs
from smcframe.inference.grid import GridSearch, grid_search
from smcframe.inference.if2 import IteratedFiltering
from smcframe.inference.ifad import IFAD
from smcframe.inference.many_series import run_many
from smcframe.inference.particle_metropolis import pmmh
from smcframe.inference.posterior import Posterior
from smcframe.inference.precision import LikelihoodVariance, ParticleChoice, choose_particles, likelihood_variance
from smcframe.inference.profile_likelihood import Profile, profile
from smcframe.inference.replicates import Replicates, replicate
from smcframe.inference.rolling_origins import backtest
from smcframe.inference.scores import Score, score
from smcframe.pipeline.jobs.collection import Collection
from smcframe.pipeline.jobs.run_many import Results

__all__ = [
    "IFAD",
    "Attempt",
    "Backtest",
    "Collection",
    "Comparison",
    "EvidenceComparison",
    "Fit",
    "GridSearch",
    "IteratedFiltering",
    "LikelihoodVariance",
    "ParticleChoice",
    "Posterior",
    "Profile",
    "Replicates",
    "Results",
    "Score",
    "Scores",
    "SequentialPosterior",
    "backtest",
    "choose_particles",
    "compare",
    "grid_search",
    "likelihood_variance",
    "maximize",
    "particle_gibbs",
    "pmmh",
    "profile",
    "replicate",
    "run_many",
    "score",
    "smc2",
]
