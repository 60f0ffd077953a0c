"""The `[fit]` of a job: which parameters, by which method, and what came of it."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs
import pandas as pd

from smcframe import Executor, Model, Pipeline, inference, parameters
from smcframe.cli.build import factory_of, flat, model_of, pipeline_of
from smcframe.cli.choices import warn_of_idle_workers
from smcframe.cli.data import Data, listed
from smcframe.cli.job import PARTS, Job
from smcframe.cli.values import decoded, encoded
from smcframe.engine.registry import options_of
from smcframe.errors import suggest
from smcframe.result.report import Report, Table
from smcframe.support.validation import flag

_SEARCH = ("free", "start", "starts", "replicates", "profile", "standard_errors")
_METHODS = {"if2": inference.IteratedFiltering, "ifad": inference.IFAD}
_MAXIMIZERS = ("search", *_METHODS)
_CHAINS = ("priors", "free", "start", "draws", "chains", "warmup")
_KEYS = {
    "search": _SEARCH,
    **{name: (*_SEARCH, *options_of(method)) for name, method in _METHODS.items()},
    "pmmh": (*_CHAINS, "correlation", "independent"),
    "particle-gibbs": _CHAINS,
    "smc2": ("priors", "free", "start", "size", "most_particles"),
    "grid": ("values", "replicates", "rank_by"),
}
"""The keys that each way of fitting takes. The first names the parameters."""
_EXAMPLES = {"priors": "--prior 'NAME=Uniform(0,1)'", "values": "--values NAME=1,2"}
_POSITIVE, _STATIONARY, _ANY = [0.0, math.inf], [-1.0, 1.0], [-math.inf, math.inf]
_PARTICLES, _FEW_PARTICLES = 1000, 100


def settled(job: Job, particles: int | None) -> Job:
    """With the method, the parameters and their bounds written out. `particles` is what the user asked for."""
    table = job.get("fit")
    by = table.get("by", "pmmh" if "priors" in table else "grid" if "values" in table else "search")
    if not isinstance(by, str) or by not in _KEYS:
        raise job.error("fit.by", f"There is no such way to fit. {suggest(by, _KEYS)}")
    for key in sorted(table.keys() - {"by", "particles", *_KEYS[by]}):
        raise job.error(f"fit.{key}", f"A fit by {by} does not take {key}. {suggest(key, _KEYS[by])}")
    if job.get("method") != "kalman" and not job.has_particles:
        raise job.error("method", "A fit uses the Kalman filter or particles, or a method such as etkf.")
    key = _KEYS[by][0]
    if key in _EXAMPLES and not (isinstance(table.get(key), Mapping) and table[key]):
        raise job.error(f"fit.{key}", f"A fit by {by} needs {key}, by name, as in {_EXAMPLES[key]}.")
    changes: dict[str, Any] = {"fit.by": by}
    if "free" in table or by in _MAXIMIZERS:
        changes["fit.free"] = _bounds(job, model_of(job))
    if job.get("method") == "kalman" and by == "search" and "free" not in table:
        changes["fit.starts"] = table.get("starts", 1)  # a library model that was suited starts near its maximum
    if job.has_particles or by != "search":
        is_precise = job.get("proposal.name") in ("rao-blackwell", "twisted") or table.get("correlation")
        usual = _FEW_PARTICLES if is_precise or by in ("particle-gibbs", "smc2") else _PARTICLES
        usual = min(usual, job.get("particles")) if job.names_a_method else usual
        changes["fit.particles"] = table.get("particles", particles or usual)
    return job.but(changes)


def _bounds(job: Job, model: Model) -> dict[str, Any]:
    given = job.get("fit.free")
    values = parameters(model)
    of_library = type(model).__module__.startswith("smcframe_models.")
    if given is None:
        given = [path for path in values if of_library and _is_usually_free(path, model, values)]
    if not given or not isinstance(given, str | list | Mapping):
        raise job.error(
            "fit.free", f"Name each parameter to estimate, as in --free NAME=LOW:HIGH. {suggest('', values)}"
        )
    named = flat(given) if isinstance(given, Mapping) else dict.fromkeys(map(str, listed(given)), True)
    return {path: _usual_bounds(path, of_library, values) if each is True else each for path, each in named.items()}


def _is_usually_free(path: str, model: Any, values: Mapping[str, float]) -> bool:
    """The variances, and the few other numbers that a library model's `suited_to` gives only roughly."""
    if path == "sigma2":
        return model.errors.kind not in ("poisson", "negative-binomial", "binomial")
    if path.startswith("regression.coefficients."):
        return model.regression.fixed
    is_variance = path.rpartition(".")[2] in ("tau2", "slope_tau2") and values[path] > 0
    return is_variance or path in ("phi", "sigma", "beta", "errors.size") or _is_lone_coefficient(path, values)


def _is_lone_coefficient(path: str, values: Mapping[str, float]) -> bool:
    return path.endswith(".coefficients[0]") and path.replace("[0]", "[1]") not in values


def _usual_bounds(path: str, of_library: bool, values: Mapping[str, float]) -> list[float]:
    name = path.rpartition(".")[2]
    is_scale = re.fullmatch(r"sigma2?|(slope_)?tau2?|(\w+_)?(variance|scale)|df", name)
    if is_scale or (of_library and name in ("beta", "size")):
        return _POSITIVE
    return _STATIONARY if of_library and (name == "phi" or _is_lone_coefficient(path, values)) else _ANY


def with_values(job: Job, values: Mapping[str, Any]) -> Job:
    """The job of a plain run at these values."""
    options = _function_options(job)
    job = job.but({"fit": None, "checkpoint": None})
    for path, value in values.items():
        later = path.partition(".")[0] in PARTS or ("wrappers" in job.table and path not in options)
        later = later or (job.names_a_method and path.startswith("method."))
        key = f"{'set' if later or path in job.get('set', {}) else 'model'}.{path}"
        job = job.but({key: None}).but({key: value})
    return job


def _function_options(job: Job) -> dict[str, Any]:
    """If a function makes the model, its options. They are no paths into the model, so a change makes it anew."""
    factory = factory_of("model", job.get("model.name"))
    if isinstance(factory, type) or not callable(factory):
        return {}
    return {name: job.get("model").get(name, default) for name, default in options_of(factory).items()}


def _remade(job: Job, executor: Executor, values: Mapping[str, Any]) -> Pipeline:
    changed = with_values(job, values).but({"checkpoint": job.get("checkpoint")})
    return pipeline_of(changed, model_of(changed)).executor(executor)


@attrs.frozen(eq=False)
class Fitted:
    """A fit, in the forms that the command prints and writes."""

    job: Job
    """The one that asked for it."""
    parameters: dict[str, Any]
    facts: dict[str, Any]
    report: Report
    frame: pd.DataFrame
    plots: Mapping[str, Callable[[], Any]] = attrs.Factory(dict)


def fitted(job: Job, data: Data, executor: Executor) -> Fitted:
    by = job.get("fit.by")
    count = job.get("fit.particles")
    options = {
        key: flat(each) if key in ("start", "priors", "values") and type(each) is dict else each
        for key, each in job.get("fit").items()
        if key not in ("by", "particles")
    }
    own = job.but({"particles": count}, job.flags.get("fit.particles")) if count is not None else job
    source: Any = pipeline_of(own, model_of(own)).executor(executor)
    if options.get("chains") == 1:
        warn_of_idle_workers(job, source)
    names = {name for key in ("free", "priors", "values") for name in options.get(key, ())}
    if made := {name: each for name, each in _function_options(job).items() if name in names}:
        current = made | {name: source.get(name) for name in names - made.keys()}
        options = {"start": current} | options if by in _MAXIMIZERS else options
        source = functools.partial(_remade, own, executor)
    with job.at("fit"):
        methods = {
            "pmmh": _sampled,
            "particle-gibbs": _sampled,
            "smc2": _sampled_in_one_pass,
            "grid": _searched_on_grid,
        }
        return methods.get(by, _maximized)(job, source, data, decoded(options))


def _maximized(job: Job, source: Pipeline | Callable[..., Pipeline], data: Data, options: dict[str, Any]) -> Fitted:
    free = options.pop("free")
    profiled = listed(options.pop("profile", None))
    for name in profiled:
        if not (isinstance(name, str) and (name in free or name.rpartition("[")[0] in free)):
            raise job.error("fit.profile", f"{name!r} is not one of the fitted parameters. {suggest(name, free)}")
    if method := _METHODS.get(job.get("fit.by")):
        options["method"] = method(**{key: options.pop(key) for key in options.keys() & options_of(method)})
    has_errors = flag("standard_errors", options.pop("standard_errors", False))
    fit = inference.maximize(source, data.y, free, exact=job.get("method") == "kalman", **options, **data.keywords)
    profiles = {name: fit.profile(name) for name in profiled}
    intervals = {name: [*each.interval] for name, each in profiles.items()}
    keys = ("parameters", "log_likelihood", "standard_error", "aic", "exact", "converged", "evaluations")
    how = "the exact likelihood" if fit.exact else f"{job.get('fit.particles'):,} particles"
    said = {
        "Fit": f"maximum likelihood by {fit.method}, with {how}, from {len(fit.attempts)} start(s)",
        "Maximum": f"{_with_error(fit.log_likelihood, fit.standard_error)}, AIC {fit.aic:.2f}",
    }
    rows = [["", "estimate", *["standard error"] * has_errors, "bounds", *["95% interval"] * bool(profiles)]]
    estimates = getattr(fit.parameters, "flat", fit.parameters)
    for name, value in estimates.items():
        error = [f"{fit.parameter_errors[name]:.3g}"] if has_errors else []
        interval = [_span(intervals[name]) if name in intervals else ""] * bool(profiles)
        rows.append([name, f"{value:.5g}", *error, _shown_bounds(name, free), *interval])
    facts = {key: getattr(fit, key) for key in keys} | {"intervals": intervals}
    if has_errors:
        facts |= {"parameter_errors": fit.parameter_errors, "covariance": fit.covariance.tolist()}
    plots = {"fit.png": functools.partial(_profiles_plot, profiles)} if profiles else {}
    return Fitted(job, estimates, facts, Report(said, [Table("Estimates:", rows)]), fit.to_frame(), plots)


def _shown_bounds(name: str, free: Mapping[str, Any]) -> str:
    """A vector's may be a simplex, or have an end for each element."""
    vector, _, index = name.rpartition("[")
    bounds = free[name] if name in free else free[vector]
    if isinstance(bounds, str):
        return bounds
    return _span(end[int(index[:-1])] if isinstance(end, list | tuple) else end for end in bounds)


def _profiles_plot(profiles: Mapping[str, inference.Profile]) -> Any:
    from matplotlib import pyplot

    _, axes = pyplot.subplots(len(profiles), squeeze=False, figsize=(7, 3.4 * len(profiles)), layout="constrained")
    return [each.plot(ax=ax) for each, ax in zip(profiles.values(), axes.ravel(), strict=True)]


def _sampled(job: Job, source: Pipeline | Callable[..., Pipeline], data: Data, options: dict[str, Any]) -> Fitted:
    by = job.get("fit.by")
    sample: Callable[..., inference.Posterior] = inference.pmmh if by == "pmmh" else inference.particle_gibbs
    posterior = sample(source, data.y, bounds=options.pop("free", None), **options, **data.keywords)
    summary = posterior.summary()
    chains, draws = posterior.accepted.shape
    said = {
        "Fit": f"{by} with {job.get('fit.particles'):,} particles: {chains} chain(s) of {draws:,} draws, of which "
        f"{posterior.accepted.mean():.0%} were accepted. The run below is at the posterior means."
    }
    facts = {
        "parameters": posterior.parameters,
        "posterior": summary.to_dict("index"),
        "acceptance": posterior.acceptance,
    }
    report = Report(said, [_posterior_table(summary)])
    return Fitted(job, posterior.parameters, facts, report, posterior.to_frame(), {"fit.png": posterior.plot})


def _sampled_in_one_pass(
    job: Job, source: Pipeline | Callable[..., Pipeline], data: Data, options: dict[str, Any]
) -> Fitted:
    posterior = inference.smc2(source, data.y, bounds=options.pop("free", None), **options, **data.keywords)
    summary, frame = posterior.summary(), posterior.to_frame()
    said = {
        "Fit": f"smc2 with {len(frame):,} values, whose filters ended with {posterior.particles[-1]:,} particles. "
        "The run below is at the posterior means.",
        "Log evidence": f"{posterior.log_evidence:.3f} (Monte Carlo error {posterior.standard_error:.2g})",
    }
    facts = {key: getattr(posterior, key) for key in ("parameters", "log_evidence", "standard_error")}
    facts["posterior"] = summary.to_dict("index")
    return Fitted(job, posterior.parameters, facts, Report(said, [_posterior_table(summary)]), frame)


def _posterior_table(summary: pd.DataFrame) -> Table:
    forms = {"mean": ".5g", "std": ".4g", "2.5%": ".5g", "50%": ".5g", "97.5%": ".5g", "ess": ",.0f", "rhat": ".3f"}
    forms = {key: form for key, form in forms.items() if key in summary}
    rows = [[name, *(format(row[key], form) for key, form in forms.items())] for name, row in summary.iterrows()]
    return Table("Posterior:", [["", *forms], *rows])


def _searched_on_grid(
    job: Job, source: Pipeline | Callable[..., Pipeline], data: Data, options: dict[str, Any]
) -> Fitted:
    search = inference.grid_search(source, data.y, options.pop("values"), **options, **data.keywords)
    said = {
        "Fit": f"the best of {search.surface.size:,} points, with {job.get('fit.particles'):,} particles",
        "Maximum": _with_error(search.log_likelihood, search.standard_error),
    }
    rows = [["", "best"], *([name, str(value)] for name, value in search.parameters.items())]
    facts = {key: getattr(search, key) for key in ("parameters", "log_likelihood", "standard_error")}
    frame = search.to_frame().rename_axis("point")
    return Fitted(
        job,
        encoded(search.parameters),
        facts,
        Report(said, [Table("Estimates:", rows)]),
        frame,
        {"fit.png": search.plot},
    )


def _with_error(value: float, error: float) -> str:
    return f"log-likelihood {value:.3f}" + (f" (Monte Carlo error {error:.2g})" if 0 < error < math.inf else "")


def _span(ends: Iterable[float | None]) -> str:
    return " to ".join("?" if end is None else f"{end:.4g}" for end in ends)
