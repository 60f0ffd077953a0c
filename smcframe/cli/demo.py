"""`smcframe demo`: a trend with Cauchy noise finds the year in which the Nile's flow dropped."""

from __future__ import annotations

import argparse
import itertools
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from smcframe import Pipeline, Result
from smcframe.cli import pictures
from smcframe.cli.console import Console
from smcframe.data.readers import read
from smcframe.errors import StorageError
from smcframe.result.io.files import writing

_PARTICLES = 100_000
_MODEL = {"noise": "cauchy", "tau2": 4.0, "sigma2": 16_000.0, "x0_mean": 1000.0, "x0_variance": 100_000.0}
_TEXT = """\
The annual flow of the Nile at Aswan, 1871 to 1970 (Cobb, 1978), as a trend with Cauchy noise.
It was filtered and smoothed with {particles:,} particles, {how}.

  log-likelihood  {log_likelihood:.2f}
  the drop        in {year}, from {before:.0f} to {after:.0f} (10^8 cubic metres)
  plot            {plot}

Now your own data:  smcframe run FILE --column NAME"""


def command(options: argparse.Namespace, console: Console) -> None:
    if not console.leads:
        return
    if options.out and Path(options.out).exists() and not options.overwrite:
        raise StorageError(f"{options.out} exists: give --overwrite to replace it, or --out another name.")
    with resources.files(__package__).joinpath("nile.csv").open("rb") as stream:
        flow = read(stream, "flow")
    pipeline = Pipeline("smcframe:trend", **_MODEL).particles(_PARTICLES).seed(1).smoother("fixed-lag", lag=20)
    result = pipeline.run(flow)
    level = result.smoothed.median("level")
    step = int(np.argmin(np.diff(level))) + 1
    facts: dict[str, Any] = {
        "log_likelihood": result.log_likelihood,
        "year": int(result.index[step]),
        "before": np.median(level[:step]),
        "after": np.median(level[step:]),
        "particles": _PARTICLES,
        "compiled": result.compiled,
        "plot": None,
    }
    if pictures.can_draw():
        facts["plot"] = str(_saved(pictures.png(lambda: _plot(result, facts["year"])), options))
    how = "on the compiled path" if result.compiled else f"as plain NumPy ({result.not_compiled})"
    console.report(_TEXT.format(**facts | {"plot": facts["plot"] or "none"}, how=how), facts)


def _plot(result: Result, year: int) -> object:
    ax = result.plot("level")
    ax.axvline(year, color="C3", linewidth=0.8, linestyle="--")
    ax.annotate(f" the drop, {year}", (year, 0.96), xycoords=("data", "axes fraction"), color="C3", va="top")
    ax.set_title("The Nile at Aswan", loc="left", fontsize="medium")
    ax.set_ylabel("annual flow, $10^8$ m$^3$")
    return ax


def _saved(picture: bytes, options: argparse.Namespace) -> Path:
    """Under a new name, if another file has the usual one."""
    names = ("smcframe-demo.png" if number == 1 else f"smcframe-demo-{number}.png" for number in itertools.count(1))
    for path in [Path(options.out)] if options.out else map(Path, names):
        if options.overwrite or not path.exists() or (path.is_file() and path.read_bytes() == picture):
            break
    with writing(path):
        path.write_bytes(picture)
    return path
