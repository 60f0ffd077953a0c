"""Putting the parts together, and running them.

Start at `pipeline.py`, the builder that users hold. `run` drives a team of filters to a result, `online` feeds one an
observation at a time, and `forecast` carries one on past the data. `checkpoint` saves and restores a run, and `jobs`
deals out the many runs of a fit.
"""

from smcframe.pipeline.pipeline import Pipeline

__all__ = ["Pipeline"]
