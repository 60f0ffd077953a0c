"""Made the files beside it: `PYTHONPATH=tests python tests/storage/format_1/make.py`.

They stand for users' files, so they are never made again: a change that they fail is a change that must be mended.
A new format gets a folder of its own.
"""

import contextlib
import json
import warnings
from pathlib import Path

import smcframe as smc
from smcframe.result.settings import environment
from smcframe.storage import Stopped
from support import format_1
from support.saving import At

HERE = Path(__file__).parent
DATA = {"y": format_1.Y, "covariates": format_1.COVARIATES}

if __name__ == "__main__":
    # No installation has this environment, so on every machine the files are met as another version's.
    environment().update(smcframe=f"{smc.__version__}+format1", processor="unknown")
    warnings.filterwarnings("ignore", "Rank 1 has another")

    result = format_1.SAVED.seed(1).run(**DATA)
    result.save(HERE / "result.h5")
    lines = [f" {json.dumps(name)}: {json.dumps(values)}" for name, values in format_1.readings(result).items()]
    (HERE / "result.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")

    pipeline = format_1.STOPPED.seed(2).executor("multiprocessing", workers=2).observe(At(format_1.STOPPED_AT))
    with contextlib.suppress(Stopped):
        pipeline.checkpoint(HERE / "checkpoint", history=True).run(**DATA)
    (HERE / "checkpoint" / ".lock").unlink()
