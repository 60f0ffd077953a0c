"""`smcframe run`, `forecast` and `fit`: a job from its data to its report."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from smcframe import Pipeline, exact, parameters
from smcframe.cli import choices, fitting, launch, mpi_job, outputs, reports
from smcframe.cli.arguments import job_of
from smcframe.cli.build import model_of, pipeline_of
from smcframe.cli.console import Console, in_flags
from smcframe.cli.data import MOST_STEPS, USUAL_STEPS, Data, data_of, times_of
from smcframe.cli.job import Job
from smcframe.cli.values import decoded
from smcframe.errors import ImpossibleObservationError, SmcError, warn
from smcframe.result import Forecast, Result
from smcframe.storage import load
from smcframe.support.validation import whole


def command(options: argparse.Namespace, console: Console) -> None:
    job, executor = launch.placed(job_of(options))
    launch.check_shared(job, executor)
    must_forecast = options.command == "forecast"
    prepared = launch.run_on_root(executor, lambda: _prepared(job, must_forecast))
    if prepared is None:
        return
    job, data, notes = prepared
    is_shared = job.has_particles or "fit" in job.table
    if (ranks := mpi_job.launched()) > 1:
        notes.append(f"The job ran on {ranks} ranks, under mpi." if is_shared else f"Of {ranks} ranks, one was enough.")
    fit = None
    if "fit" in job.table:
        fit = fitting.fitted(job, data, executor)
        job = fitting.with_values(job, fit.parameters)
        if job.get("proposal.name") == "twisted":
            job = job.but({"proposal": None})
            notes.append("The fit was twisted. The run at its estimates is not, so that it has filtered summaries.")
    if not job.has_particles and not executor.leads:
        return
    pipeline = pipeline_of(job, model_of(job)).executor(executor)
    if fit is None:
        choices.warn_of_idle_workers(job, pipeline)
    try:
        result = _earlier(options, job, data, pipeline) or _result(job, data, pipeline)
    except ImpossibleObservationError as error:
        if console.json:
            console.report(
                "", {"log_likelihood": -math.inf, "impossible_step": error.step, "error": in_flags(str(error))}
            )
        raise
    if not executor.leads:
        return
    with launch.unawaited():
        result = attrs.evolve(result, writer=None)  # this rank alone goes on
        forecast = _forecast(job, data, result, must_forecast)
        report = reports.Report(result, forecast, fit, notes, console.warnings, must_forecast)
        written = outputs.write(job.but({"seed": result.seed}), data, report)
    console.report(report.text(written), report.facts(written))


def _prepared(job: Job, must_forecast: bool) -> tuple[Job, Data, list[str]]:
    """All that can be refused is refused here, before the long part."""
    outputs.check(job)
    notes: list[str] = []
    data = data_of(job, notes)
    if job.get("data.sha256", data.sha256) != data.sha256 and "data.file" not in job.flags:
        notes.append("The data file has changed since the job file was written.")
    particles = job.get("particles")
    job, chosen = choices.settled(job, data)
    if "fit" in job.table:
        job = fitting.settled(job, particles)
    job = job.but({"forecast.steps": _steps(job, data, must_forecast, chosen)})
    return job, data.centred(job), notes + chosen


def _steps(job: Job, data: Data, must: bool, notes: list[str]) -> int | None:
    with job.at("forecast.steps"):
        asked = job.get("forecast.steps")
        steps = None if asked is None else whole("The number of steps", asked, int(must))
    if steps and steps > MOST_STEPS:
        raise job.error("forecast.steps", f"That is past the limit of {MOST_STEPS:,} steps.")
    if data.covariates is None:
        return steps
    lacks = (
        f"A forecast needs {', '.join(data.covariates)} for each step ahead: add rows with no observation below the "
        "data, or give them in --future FILE."
    )
    if (steps or must) > len(data.ahead):
        raise job.error("forecast.steps", f"{lacks} There are {len(data.ahead)} such rows.")
    if steps is None and not len(data.ahead):
        notes.append(lacks)
    return steps


def _earlier(options: argparse.Namespace, job: Job, data: Data, pipeline: Pipeline) -> Result | None:
    """A forecast from a run's folder starts from the saved result, if nothing that made it has changed."""
    if (
        options.command != "forecast"
        or job.source is None
        or Path(options.source) == job.source
        or mpi_job.launched() > 1
    ):
        return None
    if job.get("data.sha256") != data.sha256 or any(not key.startswith(("forecast.", "out.")) for key in job.flags):
        return None
    saved = job.source.with_name(outputs.RESULT)
    try:
        is_current = saved.stat().st_mtime >= job.source.stat().st_mtime
        found = load(saved, pipeline) if is_current and ".py:" not in str(job.table) else None
    except (SmcError, OSError):
        return None
    return found if found and (found.clouds or not job.has_particles) else None


def _result(job: Job, data: Data, pipeline: Pipeline) -> Result:
    method = job.get("method")
    if job.has_particles:
        return pipeline.run(data.y, **data.keywords)

    options = {"smooth": job.get("smoother.name") != "none", **decoded(job.get("summaries")), **data.keywords}
    with launch.unawaited(), job.at("grid" if "grid" in job.table else "method"):
        if method == "grid":
            return exact.grid(pipeline.model, data.y, **job.get("grid", {}), **options)
        return getattr(exact, method.replace("-", "_"))(pipeline.model, data.y, **options)


def _forecast(job: Job, data: Data, result: Result, must: bool) -> Forecast | None:
    """One that fails must not cost the user the run, unless it is all that was asked for."""
    steps = job.get("forecast.steps")
    if steps is None:
        steps = _usual_steps(data, result) if must or not outputs.is_large(job) else 0
    if not steps:
        return None
    ahead = data.ahead.iloc[: int(steps)]
    known: dict[str, Any] = {"covariates": {name: ahead[name].to_numpy() for name in ahead} or None}
    if len(ahead) == steps and (isinstance(ahead.index, pd.DatetimeIndex | pd.PeriodIndex) or _is_uneven(data)):
        known["times"] = ahead.index
    try:
        return result.forecast(int(steps), **known)
    except SmcError as error:
        if must:
            raise
        warn(f"There is no forecast: {error}")
        return None


def _is_uneven(data: Data) -> bool:
    """Whether the rows ahead have numeric times that the forecast would not come to by itself."""
    past, ahead = times_of(data.y), times_of(data.ahead)
    if past is None or ahead is None:
        return False
    gaps = np.diff(np.concatenate([past, ahead]))
    return not np.allclose(gaps, gaps[0])


def _usual_steps(data: Data, result: Result) -> int:
    if len(data.ahead) or data.covariates is not None:
        return len(data.ahead)
    periods = [value for path, value in parameters(result.model).items() if path.endswith("seasonal.period")]
    return max([USUAL_STEPS, *(int(each) for each in periods)])
