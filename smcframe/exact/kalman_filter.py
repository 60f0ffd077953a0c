"""The Kalman filter and smoother, and their extended and unscented forms."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np
import scipy

from smcframe.data.series import Series
from smcframe.engine.summaries.options import Summaries
from smcframe.errors import ModelError, UnsupportedError
from smcframe.exact.gaussian_summaries import deviations, summarise_log_normals, summarise_normals, summarise_states
from smcframe.exact.problem import (
    RANDOMNESS,
    Forecaster,
    Problem,
    Records,
    batch_of,
    require_memory,
    summary_options,
    without_x0,
)
from smcframe.exact.system import FilterPass, Normals, System, first_state, linear_system, linearised_system
from smcframe.exact.unscented import SigmaPoints, unscented_system, vector_form
from smcframe.graph import GaussianForm, Structure, structure_of
from smcframe.graph.gaussian import VectorForm
from smcframe.graph.surrogates import on_log_scale, without_circles
from smcframe.model import validation_cache
from smcframe.model.base import Model
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch
from smcframe.model.signature import visible
from smcframe.result import Result
from smcframe.result.data import ResultData
from smcframe.result.roles import warn_of_unused
from smcframe.support.validation import flag

_INSTEAD = {
    "kalman": "The Kalman filter needs a linear model with normal noise: use exact.grid for a few "
    "components, exact.extended_kalman for an approximation if the noise is normal, or a Pipeline.",
    "extended-kalman": "The extended Kalman filter needs normal noise and derivatives: use exact.grid for "
    "a few components, exact.unscented_kalman, which only runs the model, or a Pipeline.",
    "unscented-kalman": "The unscented Kalman filter needs a continuous state, and noise that has a mean and a "
    "variance: use exact.grid for a few components, or a Pipeline.",
}
_KALMAN = {"method": "kalman"}
_on_logs = weakref.WeakKeyDictionary[Structure, tuple[Dynamics, Structure, list[int]] | None]()
"""For a model with log-normal columns, that of their logs, which a forecast then need not trace again."""


def kalman(
    model: Model,
    y: Any,
    *,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
    smooth: bool = True,
    **summaries: Any,
) -> Result:
    """The exact filter and smoother of a linear model with normal noise. Any other model is refused.

    An observation may also be log-normal, if the mean of its log is linear.
    `summaries` are the options of `Pipeline.summaries`, such as `quantiles=` and `covariance=True`.
    """
    return _run(_KALMAN, Problem.of(model, y, times, t0, covariates), smooth, summary_options(summaries))


def extended_kalman(
    model: Model,
    y: Any,
    *,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
    smooth: bool = True,
    **summaries: Any,
) -> Result:
    """`kalman` for a nonlinear model with normal noise, linearised at the latest mean: an approximation.

    `VonMises` noise counts as normal noise with the same variance.
    """
    problem = Problem.of(model, y, times, t0, covariates)
    return _run({"method": "extended-kalman"}, problem, smooth, summary_options(summaries))


def unscented_kalman(
    model: Model,
    y: Any,
    *,
    times: Any = None,
    t0: Any = None,
    covariates: Any = None,
    smooth: bool = True,
    alpha: float = 1.0,
    beta: float = 2.0,
    kappa: float = 0.0,
    **summaries: Any,
) -> Result:
    """`kalman` for a nonlinear model, which is run at a few points about the latest mean: an approximation.

    It needs no derivatives, so the model may call any code. Noise that is not normal counts by its mean and variance.
    For a state of d numbers the points lie `alpha * sqrt(d + kappa)` standard deviations from the mean, and
    `1 - alpha**2 + beta` is added to the central point's weight in a covariance.
    """
    settings = {"method": "unscented-kalman", "points": attrs.asdict(SigmaPoints(alpha, beta, kappa))}
    return _run(settings, Problem.of(model, y, times, t0, covariates), smooth, summary_options(summaries))


def kalman_log_likelihood(model: Model, y: Any, *, times: Any = None, t0: Any = None, covariates: Any = None) -> float:
    """The log-likelihood of `kalman`, with no time spent on summaries. It is -inf if an observation is impossible."""
    problem = Problem.of(model, y, times, t0, covariates)
    if validation_cache.current() is None:  # a search runs its model thousands of times
        warn_of_unused(problem.dynamics.model)
    with np.errstate(all="ignore"):
        _, system = _system(_KALMAN, problem)
        done = system.filter(problem.series.values, states=False)
    _refuse_overflow(problem, done)
    return float(np.cumsum(done.increments)[-1]) if done.steps == len(problem.series) else -math.inf


def is_linear_gaussian(model: Model, y: Any, *, times: Any = None, t0: Any = None, covariates: Any = None) -> bool:
    """Whether `kalman` takes this model, with data of this form."""
    try:
        with np.errstate(all="ignore"):
            _system(_KALMAN, Problem.of(model, y, times, t0, covariates))
    except UnsupportedError:
        return False
    return True


class KalmanForecaster(Forecaster):
    def records(self, problem: Problem, result: ResultData, options: Summaries) -> Records:
        start = Normals(result.extras["state", "mean"], result.extras["state", "root"])
        form, system = _system(result.settings, problem, start)
        done = system.filter(problem.series.values)
        _refuse_overflow(problem, done)
        states = done.filtered.at(slice(1, None))
        return summarise_states("states", states, problem, form, options) | _observed(problem, system, states, options)

    @np.errstate(all="ignore")
    def predictions(self, result: ResultData) -> Records:
        problem = Problem.of(result.model, result.series)
        _, system = _system(result.settings, problem)
        predicted = system.transition.of(system.filter(problem.series.values).filtered.at(slice(-1)))
        return _observed(problem, system, predicted, Summaries(**result.settings["summaries"]))

    def again(self, result: ResultData) -> ResultData:
        settings = {key: result.settings[key] for key in result.settings.keys() & {"method", "points"}}
        options = Summaries(**result.settings["summaries"])
        return _run(settings, Problem.of(result.model, result.series), result.settings["smooth"], options)

    def last_states(self, result: ResultData, ahead: Series, batch: Batch) -> Arrays:
        start = Normals(result.extras["state", "mean"], result.extras["state", "root"])
        form, _ = _system(result.settings, Problem.after(result, ahead), start)
        normals = batch.noise("ancestors", len(result)).normal(start.roots.shape[-1:])
        return form.unpack(start.means.T + start.roots[0] @ normals)

    @np.errstate(all="ignore")
    def trajectories(self, result: ResultData, n: int) -> dict[str, np.ndarray]:
        problem = Problem.of(result.model, result.series)
        signature = problem.dynamics.signature
        width = sum(each.width for each in (signature.carried | signature.derived).values())
        require_memory(3 * n * width * len(result), f"{n:,} trajectories need {{}}: ask for fewer.")
        form, system = _system(result.settings, problem)
        paths = system.filter(problem.series.values, smoothing=True).paths(n, RANDOMNESS.generator("paths", 0))
        rows = [
            visible(x) | problem.dynamics.derived(x, problem.series.moment(t), batch_of(n))
            for t, x in enumerate(map(form.unpack, paths), 1)
        ]
        return {name: np.moveaxis(np.stack([row[name] for row in rows]), -1, 0) for name in rows[0]}


def kalman_at(model: Model, series: Series, steps: Iterable[int], options: Summaries) -> Iterator[ResultData]:
    """For each of these steps, all that a forecast needs of `kalman` on the data up to it, from one pass."""
    problem = Problem.of(model, series)
    with np.errstate(all="ignore"):
        done = _system(_KALMAN, problem)[1].filter(problem.series.values)
    if done.steps < len(series):
        _run(_KALMAN, problem, False, options)  # which says what is wrong
    for t in steps:
        means, roots = done.filtered.at(slice(t, t + 1))
        yield ResultData(
            log_likelihood=done.increments[:t].sum(),
            series=problem.series.head(t),
            columns={},
            probabilities=options.quantiles,
            settings={**_KALMAN, "summaries": attrs.asdict(options)},
            extras={("state", "mean"): means, ("state", "root"): roots},
            model=model,
            forecaster=KalmanForecaster(problem),
        )


def _observed(problem: Problem, system: System, states: Normals, options: Summaries) -> Records:
    """The summaries of the observations that go with these states."""
    means, roots = system.observation.of(states)
    outputs = problem.dynamics.signature.outputs
    observed = {
        name: (Normals(means[:, output.columns], roots[:, output.columns]), output.rows)
        for name, output in outputs.items()
    }
    if not system.logged:
        return summarise_normals("observations", observed, options, problem.dynamics.signature.circular_outputs)
    records: Records = {}
    for name, normal in observed.items():
        summarise = summarise_log_normals if outputs[name].first in system.logged else summarise_normals
        records |= summarise("observations", {name: normal}, attrs.evolve(options, covariance=False))
    return records


def _system(settings: Mapping[str, Any], problem: Problem, start: Normals | None = None) -> tuple[VectorForm, System]:
    method = settings["method"]
    linear = method == "kalman"
    try:
        if method == "unscented-kalman":
            vector = vector_form(problem)
            return vector, unscented_system(problem, vector, SigmaPoints(**settings["points"]), start)
        problem, form, logged = _linear_form(problem) if linear else (problem, _linearised_form(problem), [])
        build = linear_system if linear else linearised_system
        return form, attrs.evolve(build(problem, form, start or first_state(problem, form)), logged=logged)
    except UnsupportedError as error:
        raise UnsupportedError(f"{error} {_INSTEAD[method]}") from None


def _linearised_form(problem: Problem) -> GaussianForm:
    """The first-order form, in which von Mises noise counts as the normal noise that has its variance."""
    dynamics = without_circles(problem.dynamics)
    return structure_of(dynamics, problem.series.moment(problem.steps.start)).linearised()


def _linear_form(problem: Problem) -> tuple[Problem, GaussianForm, list[int]]:
    """The model's linear form, or else that for the logs of its log-normal columns, with those columns' numbers."""
    if problem.structure not in _on_logs:
        moment, dynamics, logged = problem.series.moment(problem.steps.start), problem.dynamics, list[int]()
        with contextlib.suppress(UnsupportedError):  # the linear form then says what is wrong
            dynamics, logged = on_log_scale(dynamics, moment)
        _on_logs[problem.structure] = (dynamics, structure_of(dynamics, moment), logged) if logged else None
    if (on_logs := _on_logs[problem.structure]) is None:
        return problem, problem.structure.linear_gaussian(), []
    dynamics, structure, logged = on_logs
    return attrs.evolve(problem, dynamics=dynamics, structure=structure), structure.linear_gaussian(), logged


def _run(settings: Mapping[str, Any], problem: Problem, smooth: bool, options: Summaries) -> Result:
    smooth = flag("smooth", smooth)
    settings = {**settings, "smooth": smooth}
    problem.summarised(options)
    with np.errstate(all="ignore"):
        form, system = _system(settings, problem)
        done = system.filter(problem.series.values, smoothing=smooth)
        _refuse_overflow(problem, done)
        reached = problem.head(done.steps)
        records = _records(reached, form, system, done, options)
        result = reached.result(settings, options, *records, KalmanForecaster(problem))
    if done.steps < len(problem.series):
        reason = "with no noise, the model fixes it at another value. Give the observation a positive scale"
        if np.any(problem.series.values[done.steps, system.logged] <= 0):
            reason = "a log-normal observation must be positive"
        raise problem.impossible(done.steps + 1, reason, result)
    return result


def _records(
    problem: Problem, form: VectorForm, system: System, done: FilterPass, options: Summaries
) -> tuple[Records, Records]:
    steps = done.steps
    last = done.filtered.at(slice(steps, steps + 1))
    columns: Records = {("increment",): done.increments[:steps]}
    extras: Records = {("state", "mean"): last.means.copy(), ("state", "root"): last.roots.copy()}
    if not steps:
        return columns, extras
    predicted = system.transition.of(done.filtered.at(slice(steps)))
    if options.predicted:
        columns |= summarise_states("predicted", predicted, problem, form, options)
    if options.filtered:
        columns |= summarise_states("filtered", done.filtered.at(slice(1, steps + 1)), problem, form, options)
    if options.residuals:
        means, roots = system.observation.of(predicted)
        spread = deviations(roots)
        columns["residuals",] = scipy.special.ndtr(
            (system.seen(problem.series.values) - means) / np.where(spread > 0, spread, np.inf)
        )
    if len(done.backs):
        later, first = without_x0(summarise_states("smoothed", done.smoothed(), problem, form, options))
        columns |= later
        extras |= first
    return columns, extras


def _refuse_overflow(problem: Problem, done: FilterPass) -> None:
    means, roots = done.filtered
    sound = np.isfinite(means).all(axis=1) & (np.abs(roots) < 1e153).all(axis=(1, 2))
    lost = done.steps < len(done.increments) and np.isnan(done.increments[done.steps])
    if lost or not sound.all():
        row = done.steps if len(sound) == 1 or sound.all() else int(np.argmin(sound)) - 1
        moment = problem.series.moment(problem.steps[min(max(row, 0), len(problem.series) - 1)])
        raise ModelError(
            f"The state of {problem.name} has overflowed by {moment}: look for an explosive transition in a "
            "component that the data do not hold back."
        )
