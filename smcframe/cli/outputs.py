"""The folder that a run writes. Nothing in it is replaced unless the user asks."""

from __future__ import annotations

import itertools
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from smcframe.cli import pictures, toml
from smcframe.cli.console import as_json
from smcframe.cli.data import Data
from smcframe.cli.job import Job
from smcframe.cli.reports import Report
from smcframe.engine.settings import environment
from smcframe.errors import StorageError, warn
from smcframe.result import Result
from smcframe.result.diagnostics import printable
from smcframe.result.io.files import writing
from smcframe.result.io.text import csv_text, delivered
from smcframe.result.tables import summary_columns
from smcframe.support.paths import write_atomically

JOB, FITTED, RESULT, INPUT = "job.toml", "fitted.toml", "result.h5", "input.dat"
AS_RUN, SUMMARY, FACTS = "job-as-run.toml", "summary.txt", "summary.json"
_NAMES = (
    JOB,
    FITTED,
    RESULT,
    INPUT,
    SUMMARY,
    FACTS,
    "states.csv",
    "forecast.csv",
    "predictions.csv",
    "fit.csv",
    "backtest.csv",
    *pictures.NAMES,
)
"""All that a run may write. Any other file in the folder is left alone."""
Contents = dict[str, bytes | Callable[[Path], object]]
"""By its name, what a file holds, or a function that writes it."""
_MARK = "# Written by smcframe"
_LARGE = 2_000_000


def is_large(job: Job) -> bool:
    """Whether the cloud is too large to gather unasked, for a forecast or for the saved result."""
    return job.get("particles", 0) > _LARGE


def check(job: Job) -> None:
    """Refuses a folder that the results could not go to."""
    if job.get("out.folder") is None or not job.get("out.write", True):
        return
    folder = Path(job.get("out.folder")).expanduser()
    with writing(folder):
        nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not nearest.is_dir():
        raise StorageError(f"{nearest} is a file: give --out a folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise StorageError(f"{nearest} cannot be written: check its permissions, or give --out another folder.")
    _superseded(job, folder)


def _superseded(job: Job, folder: Path) -> list[Path]:
    """The files that the run's own would take the place of."""
    present = [folder / name for name in _NAMES if os.path.lexists(folder / name)]
    if _job_name(folder) != JOB:
        present = [each for each in (*present[1:], folder / _job_name(folder)) if each.exists()]
    for path, key in itertools.product(list(present), ("data.file", "forecast.file")):
        if _is_same(path, job.get(key)) and path.name == INPUT:
            present.remove(path)
        elif _is_same(path, job.get(key)):
            raise StorageError(f"The results would replace the data, {path}: give --out another folder.")
    if present and not job.get("out.overwrite"):
        raise StorageError(
            f"{folder} already holds {', '.join(each.name for each in present)}: give --overwrite to replace "
            f"{'them' if present[1:] else 'it'}, or --out another folder."
        )
    return present


def _is_same(path: Path, other: str | None) -> bool:
    return other is not None and path.exists() and Path(other).exists() and path.samefile(other)


def _job_name(folder: Path) -> str:
    """A job file of the user's own stays as it is, even in the folder of results."""
    with writing(folder):
        own = (folder / JOB).is_file() and not (folder / JOB).read_bytes().startswith(_MARK.encode())
    return AS_RUN if own else JOB


def earlier_facts(folder: Path) -> dict[str, Any]:
    """What the last run into this folder recorded, if anything."""
    try:
        facts = json.loads((folder / FACTS).read_bytes())
    except (OSError, ValueError):
        return {}
    return facts if isinstance(facts, dict) and isinstance(facts.get("files"), list) else {}


def _new_folder(job: Job) -> Path:
    source = Path(job.get("data.file"))
    stem = re.sub(r"(\.\w{1,4})?(\.gz)?$", "", source.name)[:100] if source.is_file() else ""
    for number in itertools.count(1):
        folder = Path(f"{stem or 'smcframe'}-results" + (f"-{number}" if number > 1 else ""))
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def write(job: Job, data: Data, report: Report) -> list[Path]:
    """Gives the files that it wrote, the job's first."""
    return write_files(job, lambda folder: _contents(job, data, report, folder))


def write_files(job: Job, contents: Callable[[Path], Contents]) -> list[Path]:
    """`contents` is told the folder."""
    if not job.get("out.write", True):
        return []
    try:
        folder = Path(job.get("out.folder")).expanduser() if job.get("out.folder") else _new_folder(job)
    except OSError as error:
        warn(f"No files were written, since no folder can be made here ({error.strerror}): give --out FOLDER.")
        return []
    old = _superseded(job, folder)
    files = contents(folder)
    ours = {Path(str(each)).name for each in earlier_facts(folder).get("files", ())}
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            if callable(content):
                content(folder / name)
            else:
                write_atomically(folder / name, content)
        for path in old:
            if path.name in ours - files.keys():  # it would pass for a part of this run
                path.unlink()
    return [folder / name for name in files]


def _contents(job: Job, data: Data, report: Report, folder: Path) -> Contents:
    result, forecast, fit = report.result, report.forecast, report.fit
    piped = {} if data.content is None else {INPUT: data.content}
    changes = {"data.sha256": data.sha256, "out": None} | ({"data.file": str(folder / INPUT)} if piped else {})
    jobs = {_job_name(folder): fit.job, FITTED: job} if fit else {_job_name(folder): job}
    files: dict[str, Any] = {
        name: _job_text(each.but(changes), report.notes, folder, name) for name, each in jobs.items()
    }
    files |= piped
    if fit:
        files["fit.csv"] = lambda path: delivered(csv_text(fit.frame), path, overwrite=True)
    files[RESULT] = lambda path: result.save(path, overwrite=True, particles=not is_large(job))
    files["states.csv"] = lambda path: result.to_csv(path, overwrite=True)
    if forecast is not None:
        files["forecast.csv"] = lambda path: forecast.to_csv(path, overwrite=True)
    if job.get("out.predictions"):
        files["predictions.csv"] = lambda path: delivered(csv_text(_predictions(result)), path, overwrite=True)
    files |= pictures.drawn(result, forecast, fit.plots if fit else {}) if job.get("out.plots", True) else {}
    facts = report.facts([folder / name for name in (*files, SUMMARY, FACTS)])
    return files | {SUMMARY: f"{report.text([])}\n".encode(), FACTS: as_json(facts).encode()}


def _predictions(result: Result) -> pd.DataFrame:
    summary = result.predictions()
    observed = dict(zip(result.series.columns, result.series.values.T, strict=True))
    return pd.DataFrame(observed | dict(summary_columns(summary, summary.names, {})), result.index)


def _job_text(job: Job, notes: list[str], folder: Path, name: str) -> bytes:
    made = ", ".join(f"{key} {value}" for key, value in environment().items() if key != "smcframe")
    lines = [
        f"{_MARK} {environment()['smcframe']}. `smcframe run {name}` repeats the run, bit for bit with",
        f"# {made}.",
        *(f"# {printable(note)}" for note in notes),
    ]
    return "\n".join([*lines, "", toml.dumps(job.ordered(), folder)]).encode(errors="replace")
