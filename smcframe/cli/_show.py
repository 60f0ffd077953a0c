"""`smcframe show`: a saved result, or a job's results so far. It runs nothing that a file names."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from smcframe.cli._console import Console
from smcframe.cli._outputs import RESULT
from smcframe.cli._reports import Report
from smcframe.storage import load


def command(options: argparse.Namespace, console: Console) -> None:
    if not console.leads:
        return
    saved = Path(options.path).expanduser() / RESULT
    report = Report(load(saved if os.path.isfile(saved) else options.path), warnings=console.warnings)  # noqa: PTH113
    console.report(report.text([]), report.facts([]))
