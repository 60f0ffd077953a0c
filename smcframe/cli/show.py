"""`smcframe show`: a saved result, or a job's results so far. It runs nothing that a file names."""

from __future__ import annotations

import argparse
import datetime
import json
import os
from pathlib import Path
from typing import Any

from smcframe import Result
from smcframe.cli.console import Console, as_json
from smcframe.cli.outputs import RESULT, SUMMARY, earlier_facts
from smcframe.cli.reports import Report
from smcframe.errors import StorageError
from smcframe.pipeline.checkpoint import commits
from smcframe.pipeline.jobs.task_log import count_saved
from smcframe.result.io import files
from smcframe.result.report import Report as Page
from smcframe.result.report import model_name
from smcframe.storage import load

_SAME_RUN = ("model", "method", "seed")
_WAYS = {"maximize": "maximum likelihood", "grid_search": "a grid"}


def command(options: argparse.Namespace, console: Console) -> None:
    if not console.leads:
        return
    path = Path(options.path).expanduser()
    has_result, has_tasks = (os.path.isfile(path / name) for name in (RESULT, commits.JOB))  # noqa: PTH113 - never raises
    if has_tasks and not has_result:
        console.report(*_of_many_runs(path))
        return
    if not has_result and "by_horizon" in (facts := earlier_facts(path)) and (path / SUMMARY).is_file():  # a backtest
        console.report((path / SUMMARY).read_text("utf-8", "replace").rstrip(), facts)
        return
    result = load(path / RESULT if has_result else options.path)
    report = Report(result, warnings=console.warnings)
    console.report(*_as_printed(path, result) or (report.text([]), report.facts([])))


def _as_printed(folder: Path, result: Result) -> tuple[str, dict[str, Any]] | None:
    """The estimates, the forecast and the notes are in the run's summary alone. It must still be this result's."""
    facts = earlier_facts(folder)
    settings = json.loads(as_json(result.settings))
    if facts.get("steps") != len(result) or any(facts.get("settings", {}).get(k) != settings.get(k) for k in _SAME_RUN):
        return None
    try:
        return (folder / SUMMARY).read_text("utf-8").rstrip(), facts
    except (OSError, ValueError):
        return None


def _of_many_runs(folder: Path) -> tuple[str, dict[str, Any]]:
    """A fit's checkpoint holds the values of its tasks, from which only the fit itself can make the estimates."""
    try:
        settings = files.read(folder / commits.JOB, "job")[0]["settings"]
    except files.DamagedError as error:
        raise StorageError(f"{error}: restore it from a copy, or delete {folder} to start afresh.") from None
    call = settings["job"].get("call")
    names = settings["job"].get("names", [])
    count = count_saved(folder)
    newest = max(each.stat().st_mtime for each in (folder / commits.JOB, *folder.glob("tasks")))
    saved = datetime.datetime.fromtimestamp(newest).astimezone().isoformat(" ", "seconds")
    said = {
        "Checkpoint": f"a fit of {', '.join(names)} by {_WAYS.get(call, call)}" if names else f"a job of {call}",
        "Model": model_name(settings.get("model") or {}),
        "Seed": str(settings["seed"]),
        "Saved": f"{count:,} task(s), most recently at {saved}",
        "Results": "Run the same job again: it skips what is saved, does the rest, and reports.",
    }
    facts = {"job": call, "fitted": names, "tasks": count, "saved": saved, "seed": settings["seed"]}
    return str(Page({key: each for key, each in said.items() if each}, [])), facts | {"settings": settings}
