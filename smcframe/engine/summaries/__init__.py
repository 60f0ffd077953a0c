"""Means, quantiles, densities and residuals of a weighted cloud, with the same result on any number of workers.

Start at `options.summarise`, which calls the other files for what the user has asked for.
"""

from smcframe.engine.summaries.options import Summaries

__all__ = ["Summaries"]  # old pickles name it here
