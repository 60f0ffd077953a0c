"""The score: the gradient of the log-likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import ModelError, OptionError
from smcframe.executors import Serial
from smcframe.inference.gradients import DISCOUNT, STEP, Gradients, Stencil, checked_discount
from smcframe.inference.likelihood import Source, Target, first_made, made, shown
from smcframe.inference.problem import is_exact
from smcframe.inference.transforms import Transforms
from smcframe.pipeline.jobs.collection import members
from smcframe.pipeline.jobs.likelihoods import Values
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.validation import flag, is_number


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Score:
    """The log-likelihood and its gradient, from one run of the filter."""

    log_likelihood: float
    gradient: dict[str, Any]
    """The derivative by each parameter: a float, or an array for a parameter that is a vector."""
    exact: bool
    """Whether both are the Kalman filter's."""
    seed: int

    def __repr__(self) -> str:
        return f"Score(log_likelihood={self.log_likelihood:.3f}, gradient: {shown(self.gradient)})"


def score(
    pipeline: Source,
    y: Any,
    parameters: str | Iterable[str] | Mapping[str, Any],
    *,
    discount: float = DISCOUNT,
    exact: bool | None = None,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
) -> Score:
    """The gradient of the log-likelihood, from the unchanged model.

    Args:
        parameters: The paths of the parameters, which may name whole vectors; or a mapping from them to values.
        discount: How much of its past a particle remembers at each observation. With 1 the estimate is consistent, and
            a smaller value trades a little bias for less variance.
        exact: By default, a linear Gaussian model's gradient is the Kalman filter's. False forces particles.
    """
    discount = checked_discount(discount)
    given = _values(pipeline, parameters)
    paths = [
        name + "".join(f"[{at}]" for at in index) for name, each in given.items() for index in np.ndindex(each.shape)
    ]
    for path in (each for each in paths if paths.count(each) > 1):
        raise OptionError(f"{path!r} is named twice, alone or within a vector: name each parameter once.")
    point = np.concatenate([each.ravel() for each in given.values()])

    def by_name(flat: np.ndarray) -> dict[str, Any]:
        parts = zip(given.items(), np.split(flat, np.cumsum([each.size for each in given.values()])), strict=False)
        return {name: part.reshape(each.shape) if each.ndim else part.item() for (name, each), part in parts}

    def from_vectors(values: Values, /) -> Pipeline | None:
        return made(pipeline, by_name(np.array(list(values.values()))))

    # A path keeps the type of the vector that it leads into, and a function takes the vector whole.
    source = pipeline if isinstance(pipeline, Pipeline) else from_vectors
    centre = dict(zip(paths, point.tolist(), strict=True))
    steps = {path: STEP * (abs(value) or 0.1) for path, value in centre.items()}
    stencil = Stencil(centre, {path: (centre[path] - step, centre[path] + step, step) for path, step in steps.items()})
    first = first_made(source, [centre])
    target = Target.of(source, first, y, times, t0, covariates).varying(paths)
    if exact is None or flag("exact", exact):
        # A coefficient of zero could hide a term that is not linear.
        nearby = target.pipeline(
            {path: value or steps[path] for path, value in centre.items()}, Serial(), members(target.data)[0][0]
        )
        transforms = Transforms.within(dict.fromkeys(paths))
        target = attrs.evolve(target, exact=is_exact(nearby or first, target, transforms, required=bool(exact)))
    with first.checkpoint(None)._job("score", target.data, {"parameters": paths}) as job:
        gradients = Gradients(attrs.evolve(target, seed=job.seed), stencil, discount)
        for message in gradients.review():
            job.warn(message)
        found = gradients.at(stencil)
    if target.exact and discount not in (DISCOUNT, 1):
        job.warn(f"discount={discount:g} has no effect, since the gradient is exact: give exact=False for particles.")
    if broken := [path for path, slope in zip(paths, found.gradient, strict=True) if not np.isfinite(slope)]:
        raise ModelError(
            f"The gradient of {type(first.model).__name__} by {', '.join(broken)} is not finite at "
            f"{shown(stencil.centre)}: look for a root or a log of a value that is exactly 0, or for dynamics so "
            "chaotic that a path's derivative overflows."
        )
    return Score(log_likelihood=found.value, gradient=by_name(found.gradient), exact=target.exact, seed=job.seed)


def _values(source: Source, parameters: Any) -> dict[str, np.ndarray]:
    names = [parameters] if isinstance(parameters, str) else list(parameters) if np.iterable(parameters) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise OptionError(f"The parameters are {parameters!r}: name them, as in ['phi', 'sigma'].")
    if not isinstance(parameters, Mapping):
        if not isinstance(source, Pipeline):
            raise OptionError("Only a pipeline has values of its own: give smc.Pipeline(model), or values by name.")
        parameters = {name: source.get(name) for name in names}
    arrays = {name: np.asarray(value, object) for name, value in parameters.items()}
    for name, array in arrays.items():
        if not (array.size and all(is_number(each) and np.isfinite(each) for each in array.flat)):
            raise OptionError(
                f"{name} is {parameters[name]!r}, and only finite numbers have a gradient: give it a value, or name a "
                f"number inside it, as in '{name}.name'."
            )
    return {name: array.astype(float) for name, array in arrays.items()}
