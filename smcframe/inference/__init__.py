"""Many runs, and fitting: each on any executor with the same bits, with progress and a checkpoint.

Wherever a pipeline is asked for, a function from parameters to a pipeline will do, and wherever a series is, a
collection of them, whose likelihoods add.
"""

from smcframe.inference._data import Collection
from smcframe.inference._grid import GridSearch, grid_search
from smcframe.inference._many import Results, run_many
from smcframe.inference._replicates import Replicates, replicate

__all__ = ["Collection", "GridSearch", "Replicates", "Results", "grid_search", "replicate", "run_many"]
