"""Made the file beside it, with release 0.1 installed: `PYTHONPATH=tests python tests/storage/pickles_0_1/make.py`.

It stands for users' pickles, so it is never made again: a change that it fails is a change that must be mended, in
`smcframe.support.moved`.
"""

import contextlib
import pickle
import tempfile
import zipfile
from pathlib import Path

import cloudpickle

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.resamplers import Systematic
from support import old_pickles


class NotebookModel(smc.Model):
    """cloudpickle stores a class of the main script whole, with the names of what it uses."""

    def initial(self, step):
        return {"level": Normal(0, 1)}

    def transition(self, x, step):
        return {"level": Normal(x["level"], 0.7)}

    def observation(self, x, step):
        return Normal(x["level"], 0.9)


class NotebookResampler(Systematic):
    pass


with (
    zipfile.ZipFile(Path(__file__).resolve().with_name("pickles.zip"), "x", zipfile.ZIP_DEFLATED) as archive,
    tempfile.TemporaryDirectory() as folder,
    contextlib.chdir(folder),
):
    groups = {"pipelines": old_pickles.pipelines(), "results": old_pickles.results("result.h5")}
    groups["inferences"] = old_pickles.inferences()
    for name, group in groups.items():
        archive.writestr(f"{name}.pickle", pickle.dumps(group))
    notebook = old_pickles.plain(NotebookModel()).resampler(NotebookResampler())
    archive.writestr("notebook.pickle", cloudpickle.dumps(notebook))
