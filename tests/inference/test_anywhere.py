"""Every call gives the same bits on any executor, and after any interruption."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import LogNormal, Normal
from smcframe.errors import StorageError
from smcframe.result.io import files
from smcframe.storage import Stopped
from support import mpi
from support.fitting import SERIES, WALK
from support.inference_calls import CALLS, PRIOR, SPLIT, TAU, Fuse, Y, everything, grid, numbers
from support.walk import Walk


@pytest.fixture(scope="module")
def serial():
    return everything("serial", {})


@pytest.mark.parametrize("executor", ["threads", "multiprocessing"])
def test_workers_change_no_bit(serial, executor, tmp_path):
    assert everything(executor, {"workers": 2}, tmp_path) == serial


@pytest.mark.parametrize(
    ("ranks", "group", "names"), [(2, 1, list(CALLS)), (4, 2, ["grid", "many", "iterated", "chains"])], ids=["2", "2x2"]
)
def test_every_rank_gets_the_same_bits(serial, ranks, group, names, tmp_path):
    for found in mpi.on_ranks(ranks, everything, "mpi", {"ranks_per_task": group}, tmp_path, names):
        assert [name for name in names if found[name] != serial[name]] == []


_RANKS = """
import numpy as np, pytest
from smcframe import inference
from smcframe.errors import ModelError, OptionError, StorageError
from smcframe.storage import Stopped
from support.inference_calls import SPLIT, Y
from mpi4py import MPI

rank, pipeline = MPI.COMM_WORLD.rank, SPLIT.seed(None).executor("mpi")
runs = inference.replicate(pipeline.checkpoint("runs"), Y, 4)
if rank == 1:  # one rank alone may ask
    assert runs.worst.log_likelihood == runs.log_likelihoods.min()
runs.best.save("best.h5")
with pytest.raises(OptionError, match="differ in their data"):
    inference.replicate(pipeline, Y + rank, 4)
with pytest.raises(StorageError, match="different job"):
    inference.replicate(pipeline.checkpoint("runs"), Y + 1, 4)
with pytest.raises(ModelError, match="tau=-1"):
    inference.grid_search(pipeline, Y, {"tau": [1.0, -1.0, 2.0]})
with pytest.raises(Stopped):
    inference.replicate(pipeline.checkpoint("late", budget=0), Y, 50)
np.save(f"{rank}.npy", runs.log_likelihoods)
"""


def test_ranks_agree_on_a_seed_on_errors_and_on_who_writes(tmp_path):
    done = mpi.mpiexec(2, "-c", _RANKS, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    first, second = (np.load(tmp_path / f"{rank}.npy") for rank in range(2))
    assert np.array_equal(first, second)
    assert smc.load(tmp_path / "best.h5").log_likelihood == max(first)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "lines"])
def test_a_job_that_is_stopped_again_and_again_ends_with_the_same_bits(serial, name, tmp_path):
    for after in (0, 2):
        Fuse.light(after, signal.SIGTERM)
        with pytest.raises(Stopped, match="SIGTERM"):
            numbers(name, SPLIT.checkpoint(tmp_path))
    assert numbers(name, SPLIT.checkpoint(tmp_path).executor("threads", workers=2)) == serial[name]
    Fuse.light()
    assert numbers(name, SPLIT.checkpoint(tmp_path)) == serial[name]
    assert Fuse.filters() == (name == "replicates")  # whose best run is made when it is asked for


_KILLED = """
import signal, sys
from support.inference_calls import SPLIT, Fuse, numbers
Fuse.light(int(sys.argv[1]), signal.SIGKILL)
numbers(sys.argv[2], SPLIT.seed(None).checkpoint(sys.argv[3], every=1))
"""


@pytest.mark.parametrize(("name", "after"), [("grid", 7), ("search", 40), ("iterated", 8), ("chains", 21)])
def test_a_killed_job_carries_on_with_the_seed_that_it_chose(name, after, tmp_path):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])}
    done = subprocess.run([sys.executable, "-c", _KILLED, str(after), name, tmp_path], env=environment, timeout=300)
    assert done.returncode == -signal.SIGKILL
    Fuse.light()
    resumed, rest = numbers(name, SPLIT.seed(None).checkpoint(tmp_path)), Fuse.filters()
    Fuse.light()
    assert resumed == numbers(name, SPLIT.seed(files.read(tmp_path / "job.h5", "job")[0]["settings"]["seed"]))
    assert rest == Fuse.filters() - after


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_checkpointed_job_can_be_made_longer(tmp_path):
    pipeline = SPLIT.checkpoint(tmp_path / "runs")
    inference.replicate(pipeline, Y, 3)
    Fuse.light()
    longer = inference.replicate(pipeline, Y, 5)
    assert Fuse.filters() == 2
    assert np.array_equal(longer.log_likelihoods, inference.replicate(SPLIT, Y, 5).log_likelihoods)
    pipeline, whole = SPLIT.checkpoint(tmp_path / "chains"), inference.pmmh(SPLIT, Y, PRIOR, 30, 3, warmup=10)
    for draws, count in ((10, 2), (30, 3), (5, 1)):
        found = inference.pmmh(pipeline, Y, PRIOR, draws, count, warmup=10)
        assert np.array_equal(found.draws["tau"], whole.draws["tau"][:count, :draws])


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_folder_refuses_another_job(tmp_path):
    pipeline = SPLIT.checkpoint(tmp_path)
    inference.pmmh(pipeline, Y, PRIOR, 5, 1, warmup=5)
    for call, difference in [
        (lambda: inference.pmmh(pipeline, Y, {"tau": LogNormal(0, 2)}, 5, 1, warmup=5), "priors.tau"),
        (lambda: inference.pmmh(pipeline, Y + 1, PRIOR, 5, 1, warmup=5), "data"),
        (lambda: inference.pmmh(pipeline.set(sigma=2.0), Y, PRIOR, 5, 1, warmup=5), "sigma"),
        (lambda: inference.replicate(pipeline, Y, 2), "call"),
    ]:
        with pytest.raises(StorageError, match=f"different job.*{difference}"):
            call()


def _drifting(power):
    @attrs.frozen
    class Drifting(Walk):
        drift: float = 0.0

        def transition(self, x, step):
            return {"x": Normal(x["x"] + self.drift**power, self.tau)}

    return smc.Pipeline(Drifting()).particles(20).seed(1).compile(False)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda source: inference.grid_search(source, Y, {"drift": [0.0, 0.5]}),
        lambda source: inference.maximize(source, Y, {"drift": (-1, 1)}, starts=1),
        lambda source: inference.pmmh(source, Y, {"drift": Normal(0, 1)}, 4, 1, warmup=2),
    ],
)
def test_an_edit_that_the_starting_point_hides_is_refused(call, tmp_path):
    for _ in range(2):
        call(_drifting(1).checkpoint(tmp_path / "model"))
    with pytest.raises(StorageError, match=r"at drift=0\.\d+, its behaviour has changed: Drifting\.transition"):
        call(_drifting(2).checkpoint(tmp_path / "model"))
    pipeline = _drifting(1).checkpoint(tmp_path / "function")
    for _ in range(2):
        call(lambda drift: pipeline.set(drift=drift))
    with pytest.raises(StorageError, match=r"at drift=0\.\d+, model\.drift was"):
        call(lambda drift: pipeline.set(drift=2 * drift))


def _guided(guide=1.2, look_ahead=2.0):
    class Guided(type(_drifting(1).model)):
        def guide(self, x, step):
            return {"x": Normal(x["x"], guide)}

        def look_ahead(self, x, step):
            return Normal(x["x"], look_ahead)

    return smc.Pipeline(Guided()).proposal("auxiliary").particles(50).seed(1).compile(False)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize("method", ["guide", "look_ahead"])
def test_an_edited_guide_or_look_ahead_is_refused(method, tmp_path):
    for count in (2, 3):
        inference.replicate(_guided().checkpoint(tmp_path), Y, count)
    with pytest.raises(StorageError, match="the proposal for Guided gives other values"):
        inference.replicate(_guided(**{method: 1.5}).checkpoint(tmp_path), Y, 3)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_folder_with_no_record_of_the_proposal_carries_on(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("smcframe.pipeline.checkpoint.task_store.proposing", lambda *_: None)
        inference.replicate(_guided().checkpoint(tmp_path), Y, 2)
    assert len(inference.replicate(_guided().checkpoint(tmp_path), Y, 3)) == 3


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_the_order_of_a_collection_changes_nothing(tmp_path):
    def paths(pipeline, series):
        return inference.pmmh(pipeline, series, PRIOR, 4, 1, warmup=2).trajectories(2)

    series = {"long": Y, "short": Y[:3]}
    first = paths(SPLIT.checkpoint(tmp_path), series)
    for pipeline in (SPLIT, SPLIT.checkpoint(tmp_path)):
        found = paths(pipeline, dict(reversed(series.items())))
        assert {name: each["x"].shape for name, each in found.items()} == {"short": (2, 3), "long": (2, 8)}
        assert all(np.array_equal(found[name]["x"], first[name]["x"]) for name in series)


def test_many_series_get_further_on_any_budget(tmp_path):
    series, found = [Y[:2], Y[2:4]], None
    for _ in range(5):
        with contextlib.suppress(Stopped):
            found = SPLIT.checkpoint(tmp_path, budget=0).run_many(series)
    assert found.log_likelihood == SPLIT.run_many(series).log_likelihood
    assert smc.load(tmp_path / "parts" / "1").log_likelihood == found[1].log_likelihood


def test_a_fit_is_run_and_profiled_beside_its_checkpoint(tmp_path):
    fit = inference.maximize(WALK.checkpoint(tmp_path), SERIES, TAU, starts=1)
    assert fit.pipeline.run(SERIES).log_likelihood == pytest.approx(fit.log_likelihood, abs=2)
    unsaved = inference.maximize(WALK, SERIES, TAU, starts=1).profile("tau").interval
    assert unsaved[0] < fit.parameters["tau"] < unsaved[1]
    for _ in range(2):  # the second finds the first's checkpoint
        assert fit.profile("tau").interval == unsaved
    assert pickle.loads(pickle.dumps(fit)).pipeline.model == Walk(**fit.parameters)


def test_a_damaged_page_is_done_again(serial, tmp_path):
    numbers("grid", SPLIT.checkpoint(tmp_path, every=1))
    page = sorted((tmp_path / "tasks").iterdir())[3]
    page.write_bytes(page.read_bytes()[:100])
    with pytest.warns(smc.SmcWarning, match="done again"):
        assert grid(SPLIT.checkpoint(tmp_path))[0].tobytes() == serial["grid"]
