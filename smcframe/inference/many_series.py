"""One pipeline on many series."""

from __future__ import annotations

from typing import Any

from smcframe.errors import OptionError
from smcframe.pipeline.jobs.run_many import Results
from smcframe.pipeline.pipeline import Pipeline


def run_many(pipeline: Pipeline, series: Any, *, times: Any = None, t0: Any = None, covariates: Any = None) -> Results:
    """A result for each series of a mapping, a list or a frame's columns, each with its own stream and checkpoint.

    A series' numbers depend on the seed and its name, and not on the other series. One that fails does not stop
    the others. `times`, `t0` and `covariates` serve all the series, or are mappings with an entry for each.
    """
    if not isinstance(pipeline, Pipeline):
        raise OptionError(f"{pipeline!r} is not a pipeline: give smc.Pipeline(model).")
    return pipeline.run_many(series, times=times, t0=t0, covariates=covariates)
