"""Made the files beside it: `PYTHONPATH=tests python tests/storage/format_1/make.py`.

They stand for users' files, so they are never made again: a change that they fail is a change that must be mended.
This makes only those that are missing. A new format gets a folder of its own.
"""

import contextlib
import functools
import json
import signal
import warnings
from pathlib import Path

import attrs
import numpy as np

import smcframe as smc
from smcframe.cli import main
from smcframe.engine.settings import environment
from smcframe.storage import Stopped
from support import format_1, format_1_methods
from support.format_1 import LEAN, rows
from support.saving import At, stop

HERE = Path(__file__).parent
DATA = {"y": format_1.Y, "covariates": format_1.COVARIATES}
SEED = 3


def note(path, readings):
    """Readings come from a run that stores nothing, so they owe nothing to the code that reads files."""
    lines = [f" {json.dumps(name)}: {json.dumps(np.asarray(each).tolist())}" for name, each in readings.items()]
    path.parent.mkdir(exist_ok=True)
    path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


def result(path):
    made = format_1.SAVED.seed(1).run(**DATA)
    made.save(path)
    note(path, format_1.readings(made))


def checkpoint(folder):
    pipeline = format_1.STOPPED.seed(2).executor("multiprocessing", workers=2).observe(At(format_1.STOPPED_AT))
    with contextlib.suppress(Stopped):
        pipeline.checkpoint(folder, history=True).run(**DATA)


def halted(halt, folder):
    pipeline = halt.pipeline.seed(SEED)
    note(folder, format_1.run_readings(pipeline.run(**rows(halt.filtered))))
    if folder.name == "sharded":
        pipeline = pipeline.executor("multiprocessing", workers=3)
        pipeline.checkpoint(folder).log_likelihood(**rows(halt.t))
    stop(pipeline.checkpoint(folder), t=halt.t, stage=halt.stage, **rows(halt.steps))


def online(folder):
    pipeline = format_1.ONLINE.seed(SEED)
    with pipeline.checkpoint(folder, **format_1.ONLINE_HISTORY).start() as started:
        format_1.fed(started, format_1.ONLINE_STEPS)
    with pipeline.start() as started:
        note(folder, format_1.run_readings(format_1.fed(started, format_1.ONLINE_STEPS).result()))


@attrs.define
class After:
    """Stops a call once it has finished so many runs."""

    count: int
    finished: int = 0

    def smcframe_tasks(self, done):
        self.finished = done
        if done >= self.count:
            signal.raise_signal(signal.SIGTERM)


def many(call, count, folder):
    with contextlib.suppress(Stopped):
        call(LEAN.seed(SEED).observe(after := After(count)).checkpoint(folder))
    assert after.finished == count
    if folder.name != "search":
        note(folder, call(LEAN.seed(SEED)))


def run_many(folder):
    data = rows(2)
    pipeline, series = LEAN.seed(SEED), {format_1.SERIES_NAME: data.pop("y")}
    pipeline.checkpoint(folder).run_many(series, **data)
    note(folder, format_1.run_readings(pipeline.run_many(series, **data)[format_1.SERIES_NAME]))


def command(folder):
    folder.mkdir()
    with contextlib.chdir(folder):  # so that the files hold relative paths
        format_1.Y.to_csv("flow.csv")
        assert main(format_1.FIT_LINE.split()) == 0
        assert main([*format_1.RUN_LINE.split(), "--seed", str(SEED), "--budget", "0"]) == 75
        Path("own.toml").write_text(format_1.OWN_JOB)
        assert main(["run", "own.toml"]) == 0
        for path in Path("own").iterdir():
            if path.name != "job.toml":
                path.unlink()


def part_run(pipeline, y, folder):
    y = y[: format_1_methods.STORED]
    note(folder, {"filtered": pipeline.seed(SEED).run(y).filtered.mean("x")})
    pipeline.seed(SEED).checkpoint(folder).run(y)


def chain(call, folder):
    line = format_1_methods.LINE.seed(SEED)
    note(folder, {"draws": call(line, format_1_methods.STORED).draws["tau"]})
    call(line.checkpoint(folder), format_1_methods.STORED)


def smc2(folder):
    line = format_1_methods.LINE.seed(SEED)
    note(folder, {"increments": format_1_methods.sequential(line).increments})
    format_1_methods.sequential(line.checkpoint(folder))


MAKERS = {
    "result.h5": result,
    "checkpoint": checkpoint,
    **{f"runs/{name}": functools.partial(halted, halt) for name, halt in format_1.HALTS.items()},
    "runs/online": online,
    **{f"calls/{name}": functools.partial(many, *each) for name, each in format_1.CALLS.items()},
    "calls/run-many": run_many,
    "posterior.nc": lambda path: format_1.posterior_of(LEAN.seed(SEED)).save(path),
    "command": command,
    **{f"methods/{name}": functools.partial(part_run, *each) for name, each in format_1_methods.RUNS.items()},
    **{f"methods/{name}": functools.partial(chain, call) for name, call in format_1_methods.CHAINS.items()},
    "methods/smc2": smc2,
}

if __name__ == "__main__":
    # No installation has this environment, so on every machine the files are met as another version's.
    environment().update(smcframe=f"{smc.__version__}+format1", processor="unknown")
    warnings.filterwarnings("ignore", r"Rank \d has another")

    for name, make in MAKERS.items():
        if not (HERE / name).exists():
            make(HERE / name)
    for lock in HERE.rglob(".lock"):  # it names the host
        lock.unlink()
