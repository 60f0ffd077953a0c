"""Filter initialization (Yano, section 2.2): a second run, from the x0 that the first one estimates."""

from __future__ import annotations

from typing import Any

from smcframe.errors import OptionError, UnsupportedError
from smcframe.model.base import defines
from smcframe.model.wrappers.initialized import Initialized
from smcframe.result.result import Result
from smcframe.smoothers.backward_equation import BackwardEquation


def initialize_filter(pipeline: Any, y: Any, *, times: Any = None, t0: Any = None, covariates: Any = None) -> Result:
    """Runs a `Pipeline` from an x0 that is estimated from the data, in place of the model's `initial`.

    A first run, with the backward-equation smoother, carries the last cloud back to x0. The second run starts
    from those particles, which `result.particles(0)` are drawn from. It has the pipeline's smoother, or the
    backward-equation one if there is none.

    The data are used twice, so the result's likelihood is too high to compare models by.
    """
    if not hasattr(pipeline, "plan"):
        raise OptionError(f"{pipeline!r} is not a pipeline: give smc.Pipeline(model).")
    if not defines(pipeline.model, "backward"):
        raise UnsupportedError(
            f"Filter initialization needs {type(pipeline.model).__name__}.backward(self, x, step), which undoes a "
            "step in the form of transition, and there is none: write one, or widen the distribution of x0."
        )
    data = {"times": times, "t0": t0, "covariates": covariates}
    bare = pipeline.keep().summaries(
        predicted=False, filtered=False, quantiles=(), density=False, covariance=False, residuals=False
    )
    first = _in_folder(bare.smoother(BackwardEquation()), "first").run(y, **data)
    second = _in_folder(pipeline, "second").seed(first.seed).stream("initialized")
    x0 = first.particles(0, smoothed=True)
    names = [name for name in x0 if name in first.clouds["state", len(first)]]
    model = Initialized(pipeline.model, tuple(names), tuple(x0[name] for name in names))
    return second._planned(model=model, smoother=pipeline.plan.smoother or BackwardEquation()).run(y, **data)


def _in_folder(pipeline: Any, name: str) -> Any:
    checkpoint = pipeline.plan.checkpoint
    if checkpoint is None:
        return pipeline
    return pipeline._planned(checkpoint=checkpoint.within(name))
