"""`smcframe backtest`: how the job's forecasts would have done from earlier origins."""

from __future__ import annotations

import argparse
import functools
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from smcframe import Executor, Pipeline, inference
from smcframe.cli import choices, fitting, launch, outputs, pictures
from smcframe.cli.arguments import job_of
from smcframe.cli.build import model_of, pipeline_of
from smcframe.cli.console import Console, as_json, wrapped
from smcframe.cli.data import Data, data_of
from smcframe.cli.job import Job
from smcframe.data.convert import as_series
from smcframe.errors import warn
from smcframe.inference.rolling_origins import origin_rows
from smcframe.result.io.text import csv_text, delivered
from smcframe.support.validation import whole

_HORIZON = 12


def command(options: argparse.Namespace, console: Console) -> None:
    asked, executor = launch.placed(job_of(options))
    launch.check_shared(asked, executor)
    if "checkpoint" in asked.table:
        warn("The checkpoint has no effect, since a backtest saves nothing.")
    asked = asked.but({"checkpoint": None})
    if (prepared := launch.run_on_root(executor, lambda: _prepared(asked))) is None:
        return
    job, data, rows, notes = prepared
    job = _fitted(job, data.head(rows[0]).centred(job), executor)
    asked = asked.but({"data.centres": job.get("data.centres", {}), "seed": job.get("seed")})

    def refit(past: pd.Series | pd.DataFrame, _: object) -> Pipeline:
        own = job
        if len(past) > rows[0]:
            known = data.head(len(past))
            own = _fitted(executor.agreed(_settled(asked, known)[0]), known.centred(job), executor)
        return pipeline_of(own, model_of(own)).executor(executor)

    every = job.get("backtest.refit")
    is_exact = job.get("method") == "kalman"
    quantiles = job.get("summaries.quantiles", [0.025, 0.1])
    with job.at("backtest"):
        found = inference.backtest(
            pipeline_of(job, model_of(job)).executor(executor),
            data.y,
            horizon=job.get("backtest.horizon", _HORIZON),
            origins=rows,
            levels=sorted(round(1 - 2 * each, 12) for each in quantiles if each < 0.5),
            period=job.get("backtest.period"),
            refit=refit if every else None,
            refit_every=every or 1,
            exact=None if is_exact and every else is_exact,  # a later choice may be a model of counts
            **data.centred(job).keywords,
        )
    if executor.leads:
        with launch.unawaited():
            written = outputs.write_files(job, functools.partial(_contents, job, found, notes, console.warnings))
        where = f"Wrote in {written[0].parent}: {', '.join(each.name for each in written)}" if written else ""
        console.report(
            f"{_text(found, notes)}\n\n{wrapped(where)}".rstrip(), _facts(found, notes, console.warnings, written)
        )


def _prepared(job: Job) -> tuple[Job, Data, list[int], list[str]]:
    """The model is settled on the rows up to the first origin, so that no forecast has seen what it is scored on."""
    outputs.check(job)
    notes: list[str] = []
    data = data_of(job, notes)
    with job.at("backtest"):
        horizon = whole("horizon", job.get("backtest.horizon", _HORIZON))
        every = whole("refit", job.get("backtest.refit", 0), 0)
        rows = origin_rows(as_series(data.y, **data.keywords), job.get("backtest.origins"), horizon)
    is_open = job.get("suit", True) or "fit" in job.table
    job, chosen = _settled(job, data.head(rows[0]))
    if job.get("method") != "kalman" and not job.has_particles:
        raise job.error("method", "A backtest uses the Kalman filter or particles, or a method such as etkf.")
    if is_open:
        again = f", and again at every {every} origin(s)" if every else ""
        notes.append(f"Whatever was left open was settled on the first {rows[0]:,} rows{again}.")
    else:
        notes.append("The model's values are the job's. If they came from all these data, the scores flatter it.")
        if every:
            warn("--refit has no effect, since the job leaves no value open: give the data file itself.")
    return job, data, rows, notes + chosen


def _settled(job: Job, data: Data) -> tuple[Job, list[str]]:
    settled, notes = choices.settled(job, data)
    return fitting.settled(settled, job.get("particles")) if "fit" in job.table else settled, notes


def _fitted(job: Job, data: Data, executor: Executor) -> Job:
    return fitting.with_values(job, fitting.fitted(job, data, executor).parameters) if "fit" in job.table else job


def _text(found: inference.Backtest, notes: list[str]) -> str:
    return "\n".join([str(found), "", "Notes:", *(wrapped(note, "- ", "  ") for note in notes)])


def _facts(found: inference.Backtest, notes: list[str], warnings: list[str], written: list[Path]) -> dict[str, Any]:
    def named(scores: inference.Scores) -> dict[str, Any]:
        return attrs.asdict(scores) | {"coverage": {f"{level:g}": share for level, share in scores.coverage.items()}}

    return {
        **named(inference.Scores(found.mase, found.crps, found.coverage)),
        "naive": named(found.naive),
        "period": found.period,
        "origins": len(found.frame.index.unique("origin")),
        "by_horizon": found.by_horizon.reset_index().to_dict("list"),
        "notes": notes,
        "warnings": warnings,
        "files": [str(each) for each in written],
    }


def _contents(
    job: Job, found: inference.Backtest, notes: list[str], warnings: list[str], folder: Path
) -> outputs.Contents:
    table = csv_text(found.frame.reset_index().set_index("origin"))
    files: outputs.Contents = {"backtest.csv": lambda path: delivered(table, path, overwrite=True)}
    if job.get("out.plots", True) and pictures.can_draw():
        files["backtest.png"] = pictures.png(found.plot)
    facts = _facts(found, notes, warnings, [folder / name for name in (*files, outputs.SUMMARY, outputs.FACTS)])
    return files | {outputs.SUMMARY: f"{_text(found, notes)}\n".encode(), outputs.FACTS: as_json(facts).encode()}
