"""Settles what a job leaves open, once, and says what was chosen and why."""

from __future__ import annotations

import hashlib
import json
import secrets
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from smcframe import Executor, Model, Pipeline
from smcframe.cli import toml
from smcframe.cli.build import factory_of, folded, method_of, model_of, options_in, pipeline_of, typed
from smcframe.cli.data import Data, counts_rows
from smcframe.cli.default_model import are_small_counts, chosen, guessed, is_automatic
from smcframe.cli.job import Job
from smcframe.cli.values import encoded
from smcframe.data.convert import as_series
from smcframe.engine.partition import block_count, summed_block
from smcframe.engine.plan import Plan
from smcframe.errors import SmcError, suggest, warn
from smcframe.exact import is_linear_gaussian
from smcframe.executors.threads import Threads
from smcframe.methods.base import Mixing
from smcframe.methods.ensemble_kalman import EnsembleKalman
from smcframe.model.arithmetic import is_arithmetic
from smcframe.model.signature import Signature
from smcframe.model.validate import validate_model
from smcframe.result.io.text import delivered
from smcframe.result.roles import declared_roles
from smcframe_models.additive import Composite

BY_PARTICLES = (
    "particles",
    "block",
    "proposal",
    "resampler",
    "quasi_random",
    "resample_below",
    "keep",
    "observers",
    "compile",
    "device",
)
"""The keys that only a run by particles has a use for, but for those that a fit has a use for too."""
_SUMS = ("additive", "seasonal", "seasonal-cycle", "ar-outliers")
_TERMS = ("trend", "seasonal", "cycle", "ar")
_LARGE_STATE = 4
"""From this many linear numbers on, the plain filter's particles are too sparse."""
_KALMAN_FILTERS = 1000
_LAG = 20
_MEMBERS, _ENSEMBLE_LAG = 40, 5
"""Few members cannot tell the correlations over a long lag from noise."""
_ASKED = ("method", "suit", "model", "wrappers", "proposal")
_REMEMBERED = ("method", "suit", "model", "proposal", "smoother", "particles", "summaries", "seed")


def settled(job: Job, data: Data) -> tuple[Job, list[str]]:
    """The job with nothing left to the data, and a sentence for each choice."""
    job = job.but({"data.columns": _columns(job, data)})
    record = _record(job)
    if record and record.is_file() and has_begun(job):
        kept = toml.rooted(toml.load(record), record.parent)
        note = "The model and the method are those that were settled when the checkpoint began."
        table = (
            kept | job.table | {"model": kept["model"], "suit": False, "data": kept.get("data", {}) | job.get("data")}
        )
        return attrs.evolve(job, table=table), [note]
    notes: list[str] = []
    job = _with_regression(_named(job, data, notes), data, notes)
    data = data.centred(job)
    job = _suited(job, data, notes)
    model = model_of(job)
    pipeline_of(job, model)  # refuses a part's bad option, even if the method will have no use for it
    _warn_of_long_gaps(job, data)
    _warn_of_unused(job, model)
    job = _with_method(job, model, data, notes)
    _warn_of_idle_flags(job, data)
    if "seed" not in job.table and "fit" in job.table and not has_begun(job):
        job = job.but({"seed": secrets.randbelow(2**31)})
    if record:
        kept = {key: job.table[key] for key in _REMEMBERED if key in job.table}
        kept |= {"data": {"centres": job.get("data.centres")}} if job.get("data.centres") else {}
        delivered(toml.dumps(kept, record.parent), record, overwrite=True)
    return job, notes


def has_begun(job: Job) -> bool:
    """Whether the job's checkpoint holds any work."""
    return bool(job.get("checkpoint.folder")) and any(Path(job.get("checkpoint.folder")).rglob("*.h5"))


def _record(job: Job) -> Path | None:
    """Where the choices are kept: under a name that follows from what was asked, so that another job leaves it be."""
    if not isinstance(job.get("checkpoint.folder"), str):
        return None
    folder = Path(job.get("checkpoint.folder")).expanduser()
    asked = {key: each for key, each in job.canonical().table.items() if key in _ASKED}
    # By way of TOML, which makes paths relative to the folder, but not in its layout, which is another library's.
    text = json.dumps(tomllib.loads(toml.dumps(asked, folder)), sort_keys=True, default=str)
    return folder / f"settled-{hashlib.sha256(text.encode()).hexdigest()[:12]}.toml"


def _columns(job: Job, data: Data) -> Any:
    names = list(data.y.columns)
    if len(names) > 1 and counts_rows(job):
        fact = "The model takes one column" if job.get("data.columns") else "There are several columns of numbers"
        raise job.error("data.columns", f"{fact}: name one with --column. {suggest('', names)}")
    return job.get("data.columns", names)


def _warn_of_long_gaps(job: Job, data: Data) -> None:
    series = as_series(data.y, **data.keywords)
    gaps = np.diff(series.times)
    if not counts_rows(job) or job.get("data.skipped") == "ignore" or not (gaps > 0).any():
        return
    # Nights, weekends and a week's holiday are meant to be passed over.
    usual = np.median(gaps[gaps > 0])
    if (ratio := gaps.max() / usual) > 15 and np.count_nonzero(gaps > gaps.max() / 2) < 3:
        warn(
            f"The gap before {series.moment(int(gaps.argmax()) + 2)} is {ratio:,.0f} times the usual one, and the "
            "library's models take one step a row. Give --skipped fill to add the rows, or --skipped ignore if "
            "that is meant."
        )


def _warn_of_unused(job: Job, model: Model) -> None:
    fitted = [job.get(f"fit.{key}") for key in ("free", "priors", "values")]
    for path in declared_roles(model).get("unused", ()):
        if f"model.{path}" in job.flags or any(isinstance(each, dict | list) and path in each for each in fitted):
            warn(f"{path} has no effect, given the model's other options.")


def _warn_of_idle_flags(job: Job, data: Data) -> None:
    method = job.get("method")
    reasons = {
        "seed": not job.has_particles and "fit" not in job.table and f"the method {method} draws no random numbers",
        "grid": method != "grid" and f"the method is {method}",
        **dict.fromkeys(("out.folder", "out.overwrite"), job.get("out.write") is False and "no files are written"),
        "data.fill_covariates": data.covariates is None and "there are no covariates",
        "forecast.file": job.get("forecast.steps") == 0 and "there is no forecast",
    }
    for key, flag in job.flags.items():
        if reason := reasons.get(key) or reasons.get(key.partition(".")[0]):
            warn(f"{flag} has no effect, since {reason}.")


def warn_of_idle_workers(job: Job, pipeline: Pipeline) -> None:
    """For a job of one filter at a time, whose workers each take whole blocks of particles."""
    workers = job.get("executor.workers", 1) if "executor.workers" in job.flags else 1
    plan = pipeline.plan
    blocks = plan.blocks
    if isinstance(pipeline.workers, Threads) and plan.compile:
        blocks = block_count(plan.cloud_size, summed_block(plan.cloud_size, plan.block_size))
    if workers > 1 and type(pipeline.workers).team is Executor.team:
        warn(f"--workers has no effect, since the executor {job.get('executor.name')} does not split a single filter.")
    elif workers > blocks:
        effect = "no effect" if blocks == 1 else f"no effect beyond {blocks}"
        warn(
            f"--workers has {effect}, since each worker takes whole blocks, and {plan.particles:,} particles "
            f"make {blocks}. If a particle is costly, give a smaller --block N."
        )


def _named(job: Job, data: Data, notes: list[str]) -> Job:
    options = job.get("model", {})
    if job.get("model.name") is not None:
        return job
    if is_automatic(options) and job.get("suit", True):
        job = _with_centres(job, data, [] if data.covariates is None else list(data.covariates), notes)
        with job.at("model"):
            table, reason = chosen(data.centred(job), options, job.get("forecast.steps", job.get("backtest.horizon")))
        notes.append(f"{reason} So the model is {table['name']}: --model names another.")
        return job.but({"model": table, "suit": False})
    name, reason = guessed(data, options)
    notes.append(f"{reason} So the model is {name}: --model names another.")
    if not any(path.startswith("errors") for path in options) and are_small_counts(data):
        notes.append("The values look like small counts, which --set errors=poisson would treat as such.")
    return job.but({"model": {"name": name, **options}})


def _suited(job: Job, data: Data, notes: list[str]) -> Job:
    with job.at("model"):
        factory: Any = factory_of("model", job.get("model.name"))
    if not (job.get("suit", True) and hasattr(factory, "suited_to")):
        return job.but({"suit": False})
    given = options_in(job.get("model"), factory)
    with job.at("model"):
        values = typed(given, factory)
        found = factory.suited_to(data.y, data.covariates, **values)
        options = {key: given[key] if values.get(key, found) is each else encoded(each) for key, each in found.items()}
    if options.keys() - given.keys() and "fit" not in job.table:
        notes.append("Values that were not set were suited to the data. `smcframe fit` estimates them with care.")
    reserved = {key: options.pop(key) for key in ("name", "options") if key in options}
    table = {"name": job.get("model.name"), **folded(options), **({"options": reserved} if reserved else {})}
    return job.but({"model": table, "suit": False})


def _with_regression(job: Job, data: Data, notes: list[str]) -> Job:
    """The library's sums take covariates in a regression, so naming one asks for that."""
    if data.covariates is not None and job.get("model.name") == "structural" and job.get("suit", True):
        exposure = job.get("model").get("errors.exposure")
        return _with_centres(job, data, [name for name in data.covariates if name != exposure], notes)
    if data.covariates is None or job.get("model.name") not in _SUMS:
        return job
    given = options_in(job.get("model"), factory_of("model", job.get("model.name")))
    regression = given.get("regression", {})
    by_path = any(path.startswith("regression.coefficients") for path in given)
    if by_path or not isinstance(regression, Mapping) or "coefficients" in regression:
        return job
    errors = given["errors"] if isinstance(given.get("errors"), Mapping) else {"kind": given.get("errors")}
    used = [errors.get(key, given.get(f"errors.{key}")) for key in ("exposure", "trials")]
    if not (names := [name for name in data.covariates if name not in used]):
        return job
    # A coefficient that never moves would collapse in the plain filter, which counts need.
    fixed = errors.get("kind") in ("poisson", "negative-binomial", "binomial")
    if fixed and "fit" not in job.table:
        notes.append("The regression's coefficients are rough, and held fixed: `smcframe fit` estimates them.")
    job = _with_centres(job, data, names, notes)
    rest = {key: value for key, value in job.get("model").items() if key != "regression"}
    if job.get("model.name") == "additive" and not any(path.partition(".")[0] in _TERMS for path in given):
        rest["trend"] = {"order": 1}
    return job.but({"model": rest | {"regression": {"coefficients": names, "fixed": fixed, **regression}}})


def _with_centres(job: Job, data: Data, names: list[str], notes: list[str]) -> Job:
    """Far from zero, a covariate's term could be told from the trend only to within a large constant."""
    given = data.covariates
    far = [name for name in names if given is not None and abs(given[name].mean()) > 3 * given[name].std() > 0]
    if given is None or not far or "centres" in job.get("data"):
        return job
    centres = {name: _middle(given[name]) for name in far}
    notes.append(f"The regression measures {' and '.join(f'{k} from {v:g}' for k, v in centres.items())}.")
    return job.but({"data.centres": centres})


def _middle(values: pd.Series) -> float:
    return round(float(values.mean()), -int(np.floor(np.log10(values.std()))))


def _with_method(job: Job, model: Model, data: Data, notes: list[str]) -> Job:
    signature = _tried(model, data, job.names_a_method)
    minor = declared_roles(model).get("minor", ())
    names = signature.components | signature.derived
    major = {"components": [name for name in names if name not in minor]} if names.keys() & minor else {}
    job = job.but({"summaries": {"residuals": not _is_twisted(job), **major, **job.get("summaries", {})}})
    if job.names_a_method:
        return _with_members(job)
    method = job.get("method", "auto")
    asked = [key for key in (*BY_PARTICLES, "smoother", "executor", "checkpoint") if _asks(job, key)]
    flags = [flag for key, flag in job.flags.items() if key.partition(".")[0] in asked]
    if method == "auto" or (method != "particles" and "method" not in job.flags and flags):
        if "grid" in job.table:
            method = "grid"
        elif asked or not is_linear_gaussian(model, data.y, **data.keywords):
            method = "particles"
        else:
            method = "kalman"
            notes.append(
                "The model is linear with normal or log-normal noise, so the Kalman filter gave the exact answer. "
                "--method particles uses particles all the same."
            )
    if method == "particles":
        return _with_parts(job.but({"method": method}), model, signature, data, notes)
    if asked:
        idle = f" ({', '.join(flags)})" if flags else ""
        warn(f"The method {method} uses no particles, so it ignores {', '.join(asked)}{idle}.")
    return job.but({"method": method, **dict.fromkeys(asked)})


def _with_members(job: Job) -> Job:
    method = method_of(job)
    usual = _MEMBERS if isinstance(method, EnsembleKalman) else attrs.fields(Plan).particles.default
    smoother = {"name": "fixed-lag", "lag": _ENSEMBLE_LAG} if isinstance(method, Mixing) else {"name": "none"}
    return job.but({"particles": job.get("particles", usual), "smoother": job.get("smoother", smoother)})


def _is_twisted(job: Job) -> bool:
    """Whether the run that is reported has no filtered particles. The run after a fit is never twisted."""
    return job.get("proposal.name") == "twisted" and "fit" not in job.table


def _asks(job: Job, key: str) -> bool:
    """Whether a key asks for particles. An exact fit has a use for workers and for a checkpoint."""
    if key in ("executor", "checkpoint") and "fit" in job.table:
        return False
    return key in job.table and job.get("smoother.name" if key == "smoother" else key) not in ("none", "cpu")


def _tried(model: Model, data: Data, sparing: bool) -> Signature:
    signature = validate_model(model, as_series(data.y, **data.keywords), sparing)[0].signature
    if data.covariates is None or (sparing and not is_arithmetic(model)):
        return signature
    unread = list(data.covariates)
    for name in data.covariates:
        try:
            validate_model(
                model, as_series(data.y, **data.keywords | {"covariates": data.covariates.drop(columns=name)})
            )
        except (SmcError, KeyError):
            unread.remove(name)
    warns_itself = isinstance(model, Composite) and unread == list(data.covariates)
    if unread and not warns_itself:
        warn(
            f"The model does not seem to read the covariate {unread[0]!r}. Of the library's, additive, seasonal and "
            "structural take covariates in a regression."
        )
    return signature


def _with_parts(job: Job, model: Model, signature: Signature, data: Data, notes: list[str]) -> Job:
    width = sum(each.width for each in signature.components.values())
    constants = getattr(model, "constants", ())
    is_open = "proposal" not in job.table and job.get("device", "cpu") == "cpu" and (width >= _LARGE_STATE or constants)
    is_open = is_open and not _needs_points(job)
    linear = _linear_part(job, model, data) if is_open or job.get("proposal.name") == "rao-blackwell" else []
    size = sum(signature.components[name].width for name in linear)
    if is_open and (size >= _LARGE_STATE or set(linear) & set(constants)):
        job = job.but({"proposal.name": "rao-blackwell"})
        share = f"all {width}" if size == width else f"{size} of the {width}"
        notes.append(
            "The plain filter would lose its way in this state, so the proposal is rao-blackwell: each particle "
            f"carries a Kalman filter for {share} numbers in it. --proposal names another."
        )
    carries = job.get("proposal.name") == "rao-blackwell"
    job = job.but({"particles": job.get("particles", _KALMAN_FILTERS if carries else Pipeline(model).plan.particles)})
    if "smoother" in job.table:
        return job
    if _is_twisted(job):
        return job.but({"smoother.name": "stored-path"})
    # A season, or a coefficient, is told by observations that come much later.
    lag = max(_LAG, min(3 * size, 60))
    return job.but({"smoother": {"name": "fixed-lag", "lag": lag if carries else _LAG}})


def _needs_points(job: Job) -> bool:
    """Whether a method was asked for that cannot run rao-blackwell."""
    return bool(job.get("quasi_random") or job.get("fit.correlation") or job.get("fit.by") == "particle-gibbs")


def _linear_part(job: Job, model: Model, data: Data) -> list[str]:
    """The components that rao-blackwell can take, under the job's smoother."""
    trial = pipeline_of(Job({key: job.table[key] for key in job.table.keys() & {"smoother", "proposal"}}), model)
    trial = trial if "proposal" in job.table else trial.proposal("rao-blackwell")
    trial = trial.particles(8).seed(0).compile(False).summaries(quantiles=[])
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            found = trial.run(as_series(data.y, **data.keywords).head(min(3, len(data.y)))).diagnostics
    except SmcError:
        return []
    return [name.removeprefix("linear ") for name in found if name.startswith("linear ")]
