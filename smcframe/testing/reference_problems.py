"""The models and data on which parts are tried."""

from __future__ import annotations

import ast
import contextlib
import re
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from smcframe import Model, Pipeline, State, Step, simulate, stack
from smcframe.data.convert import as_series, blank_series
from smcframe.data.covariate import Covariate
from smcframe.data.series import Series
from smcframe.distributions import Categorical, Normal, Poisson
from smcframe.errors import SmcError, UnknownNameError, UnsupportedError
from smcframe.model.validate import validate_model
from smcframe.testing.outcomes import ConformanceError
from smcframe.testing.subject import Options

_STEPS = 8


@attrs.frozen
class Autoregression(Model):
    """Linear and Gaussian, so that the answers are known."""

    def initial(self, step: Step) -> State:
        return {"x": Normal(0.5, 1.0)}

    def transition(self, x: State, step: Step) -> State:
        return {"x": Normal(0.8 * x["x"] + step.covariates["push"], 0.7 * np.sqrt(step.dt))}

    def observation(self, x: State, step: Step) -> Any:
        return Normal(x["x"], 1.0)

    def backward(self, x: State, step: Step) -> State:
        return {"x": Normal((x["x"] - step.covariates["push"]) / 0.8, 0.7 * np.sqrt(step.dt) / 0.8)}


@attrs.frozen
class Assorted(Model):
    """What users' models have besides: a vector, an integer, named columns, counts, a past and a derived value."""

    def initial(self, step: Step) -> State:
        return {"x": Normal(0.0, 1.0), "pair": Normal(stack([1.0, -1.0]), 0.5), "regime": Categorical([0.5, 0.5])}

    def transition(self, x: State, step: Step) -> State:
        high = np.where(x["regime"] > 0, 0.7, 0.3)
        return {
            "x": Normal(0.7 * x["x"] + 0.5 * x["regime"], 0.6),
            "pair": Normal(0.8 * x["pair"], 0.5),
            "regime": Categorical([1 - high, high]),
        }

    def observation(self, x: State, step: Step) -> Any:
        return {
            "level": Normal(x["x"] + 0.5 * x["pair"][0] - 0.3 * step.previous["x"], 1.0),
            "count": Poisson(np.where(x["regime"] > 0, 3.0, 1.0)),
        }

    def derived(self, x: State, step: Step) -> State:
        return {"gap": x["pair"][0] - x["pair"][1]}


@attrs.frozen(eq=False)
class Problem:
    model: Model
    series: Series
    name: str
    note: str = ""
    """What to tell a user if a part raises an error on it."""

    def pipeline(self, particles: int, seed: int, block: int | None = None) -> Pipeline:
        return Pipeline(self.model).compile(False).particles(particles, block=block).seed(seed)

    @contextlib.contextmanager
    def named(self) -> Iterator[None]:
        """Says in any error which problem it arose on."""
        try:
            yield
        except Exception as error:
            error.add_note(f"This was on {self.name}.{'' if isinstance(error, ConformanceError) else self.note}")
            raise


def autoregression(steps: int = 24) -> Problem:
    """With uneven times, a covariate and a gap. It outlasts the default lag."""
    t = np.arange(1, steps + 1)
    y = 1.8 * np.sin(0.9 * t) + np.cos(2.3 * t)
    y[3] = np.nan
    series = as_series(y, t + 0.3 * np.sin(2.0 * t), 0.0, {"push": 0.6 * np.cos(t)})
    return Problem(Autoregression(), series, "the kit's linear Gaussian model", _NOT_FOR_ALL)


def assorted() -> Problem:
    y = {"level": [0.9, -0.4, np.nan, np.nan, 2.1, 1.0], "count": [3, 0, 1, np.nan, np.nan, 4]}
    name = "the kit's model with a vector, an integer, two columns and step.previous"
    return Problem(Assorted(), as_series(y), name, _NOT_FOR_ALL)


_NOT_FOR_ALL = " If the part is for some models only, have prepare raise UnsupportedError for others, and pass model=."


def users(model: Model, given: Options) -> Problem:
    """A user's model on the user's data, with whatever is lacking made up."""
    steps = len(as_series(given.y)) if given.y is not None else _length(given)
    covariates = given.covariates
    note = ""
    if covariates is None and (names := _covariates_read(model, steps, given)):
        covariates = {name: np.ones(steps) for name in names}
        note = f" The kit took the covariates {names} to be 1 throughout: if they cannot be, pass covariates=."
    data = {"times": given.times, "t0": given.t0, "covariates": covariates}
    problem = Problem(model, blank_series(steps, **data), type(model).__name__, note)
    with problem.named():
        y = _invented(problem, data, given.seed) if given.y is None else given.y
        return attrs.evolve(problem, series=as_series(y, **data))


def _length(given: Options) -> int:
    covariates = {} if given.covariates is None else given.covariates
    columns = [given.times, *(each for _, each in covariates.items() if not isinstance(each, Covariate))]
    return next((len(column) for column in columns if np.ndim(column)), _STEPS)


def _covariates_read(model: Model, steps: int, given: Options) -> list[str]:
    """A model does not declare its covariates, so they are learnt from its complaints."""
    names: list[str] = []
    while True:
        covariates = {name: np.ones(steps) for name in names} or None
        try:
            validate_model(model, blank_series(steps, given.times, given.t0, covariates))
        except SmcError as error:
            found = re.search(r"reads the covariate ('.*?'|\".*?\"), which", str(error))
            if isinstance(error, UnknownNameError) and found and ast.literal_eval(found[1]) not in names:
                names.append(ast.literal_eval(found[1]))
                continue
        return names


def _invented(problem: Problem, data: dict[str, Any], seed: int) -> Any:
    """A simulation; or, if the observation has no sampler, a constant that the model allows."""
    steps = len(problem.series)
    with contextlib.suppress(UnsupportedError):
        return simulate(problem.model, steps, seed, **data).observations
    signature = validate_model(problem.model, problem.series)[0].signature
    for value in (1.0, 0.5, 0.0, 2.0, 10.0, -1.0):
        columns = {name: np.full((steps, *output.rows), value) for name, output in signature.outputs.items()}
        y = columns if signature.named_outputs else columns.popitem()[1]
        with contextlib.suppress(SmcError):
            if problem.pipeline(100, seed).log_likelihood(y, **data) > -np.inf:
                return y
    raise ConformanceError("Its observations cannot be simulated, and it allows no constant that was tried: pass y=.")
