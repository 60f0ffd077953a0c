"""Every call gives the same bits on any executor, and after any interruption."""

import os
import pickle
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import LogNormal
from smcframe.errors import ModelError, OptionError, StorageError
from smcframe.storage import Stopped
from support import mpi
from support.fitting import SERIES, WALK
from support.walk import Walk

Y, TAU, PRIOR = SERIES[:8], {"tau": (0, None)}, {"tau": LogNormal(0, 1)}
SPLIT = WALK.particles(96, block=32)
BRIEF = inference.IteratedFiltering(iterations=6)


def replicates(pipeline):
    runs = inference.replicate(pipeline.smoother("fixed-lag"), Y, 8, means=True)
    return runs.log_likelihoods, runs.mean("x"), runs.best.smoothed.mean("x")


def grid(pipeline):
    return [inference.grid_search(pipeline, Y, {"tau": [0.5, 1.0, 2.0]}, replicates=4).log_likelihoods]


def many(pipeline):
    results = pipeline.run_many({n: Y[n:] for n in range(6)} | {"bad": [[1, 2], [3, 4]]})
    assert isinstance(results.failures["bad"], smc.errors.DataError)
    return [part for each in results.values() for part in (each.filtered.mean("x"), each.particles()["x"])]


def search(pipeline):
    fit = inference.maximize(pipeline, Y, TAU, exact=False, starts=1)
    return fit.parameters["tau"], fit.log_likelihoods


def iterated(pipeline):
    fit = inference.maximize(pipeline, Y, TAU, method=BRIEF, starts=2)
    return fit.parameters["tau"], fit.attempts[1].trace["tau"]


def profile(pipeline):
    found = inference.profile(pipeline, Y, TAU, "tau", 8, exact=False, starts=1, replicates=2)
    return found.interval, found.log_likelihoods


def chains(pipeline, count=2):
    found = inference.pmmh(pipeline, Y, PRIOR, draws=25, chains=count, warmup=20)
    return found.draws["tau"], found.log_likelihoods, found.trajectories(2)["x"]


def lone_chain(pipeline):
    return chains(pipeline, 1)


def pilots(pipeline):
    return list(inference.choose_particles(pipeline, Y, pilot=96, replicates=10).pilots.items())


def lines(pipeline):
    return attrs.astuple(inference.likelihood_variance(pipeline, [Y, Y])), attrs.astuple(
        inference.likelihood_variance(pipeline.checkpoint(None), Y)
    )


CALLS = {each.__name__: each for each in (replicates, grid, many, search, iterated, profile, chains, lone_chain, pilots, lines)}


def numbers(name, pipeline):
    with warnings.catch_warnings(action="ignore", category=smc.SmcWarning):
        return np.concatenate([np.ravel(each) for each in CALLS[name](pipeline)]).tobytes()


def everything(executor, options, folder=None):
    pipeline = SPLIT.executor(executor, **options)
    return {name: numbers(name, pipeline.checkpoint(folder and folder / name)) for name in CALLS}


@pytest.fixture(scope="module")
def serial():
    return everything("serial", {})


@pytest.mark.parametrize("executor", ["threads", "multiprocessing"])
def test_workers_change_no_bit(serial, executor, tmp_path):
    assert everything(executor, {"workers": 2}, tmp_path) == serial


@pytest.mark.parametrize(("ranks", "group"), [(3, 1), (4, 2)])
def test_every_rank_gets_the_same_bits(serial, ranks, group, tmp_path):
    assert mpi.on_ranks(ranks, everything, "mpi", {"ranks_per_task": group}, tmp_path) == [serial] * ranks


def test_ranks_agree_on_a_seed_on_errors_and_on_who_writes(tmp_path):
    def on_each():
        from mpi4py import MPI

        rank, pipeline = MPI.COMM_WORLD.rank, SPLIT.seed(None).executor("mpi")
        runs = inference.replicate(pipeline.checkpoint(tmp_path / "runs"), Y, 4)
        if rank == 1:  # one rank alone may ask
            assert runs.worst.log_likelihood == runs.log_likelihoods.min()
        runs.best.save(tmp_path / "best.h5")
        with pytest.raises(OptionError, match="differ in their data"):
            inference.replicate(pipeline, Y + rank, 4)
        with pytest.raises(StorageError, match="different job"):
            inference.replicate(pipeline.checkpoint(tmp_path / "runs"), Y + 1, 4)
        with pytest.raises(ModelError, match="tau=-1"):
            inference.grid_search(pipeline, Y, {"tau": [1.0, -1.0, 2.0]})
        with pytest.raises(Stopped):
            inference.replicate(pipeline.checkpoint(tmp_path / "late", budget=0), Y, 50)
        return runs.log_likelihoods.tolist()

    first, second = mpi.on_ranks(2, on_each)
    assert first == second
    assert smc.load(tmp_path / "best.h5").log_likelihood == max(first)


class Tally:
    """Counts the tasks that are run and not read from a checkpoint, and may raise a signal after some."""

    def __init__(self, after=None, number=None):
        self.after, self.number, self.count, self.done = after, number, 0, 0

    def smcframe_tasks(self, done):
        frame, self.done = sys._getframe(), done
        while frame and frame.f_code.co_name != "finished":
            frame = frame.f_back
        self.count += frame is not None
        if self.count == self.after:
            os.kill(os.getpid(), self.number)


@pytest.mark.parametrize("name", [name for name in CALLS if name != "lines"])
def test_a_job_that_is_stopped_again_and_again_ends_with_the_same_bits(serial, name, tmp_path):
    for after in (1, 3):
        with pytest.raises(Stopped, match="SIGTERM"):
            numbers(name, SPLIT.checkpoint(tmp_path).observe(Tally(after, signal.SIGTERM)))
    assert numbers(name, SPLIT.checkpoint(tmp_path).executor("threads", workers=2)) == serial[name]
    assert numbers(name, SPLIT.checkpoint(tmp_path).observe(tally := Tally())) == serial[name]
    assert tally.count == 0 or name == "many"  # whose series each read their own checkpoint


_KILLED = """
import pickle, signal, sys
from smcframe.executors import shipping
numbers, name, pipeline = shipping.unship(open(sys.argv[1], "rb").read())
numbers(name, pipeline)
"""


@pytest.mark.parametrize(("name", "after"), [("grid", 7), ("search", 40), ("iterated", 8), ("chains", 21)])
def test_a_killed_job_carries_on_with_the_seed_that_it_chose(name, after, tmp_path):
    from smcframe.executors import shipping

    pipeline = SPLIT.seed(None).checkpoint(tmp_path / "job", every=1)
    (tmp_path / "call").write_bytes(shipping.ship((numbers, name, pipeline.observe(Tally(after, signal.SIGKILL)))))
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    done = subprocess.run([sys.executable, "-c", _KILLED, tmp_path / "call"], env=os.environ | {"PYTHONPATH": path}, timeout=300)
    assert done.returncode == -signal.SIGKILL
    resumed = numbers(name, pipeline.checkpoint(tmp_path / "job").observe(rest := Tally()))
    seed = smc.storage.files.read(tmp_path / "job" / "job.h5", "job")[0]["settings"]["seed"]
    assert resumed == numbers(name, SPLIT.seed(seed).observe(whole := Tally()))
    assert rest.count == whole.count - after or name == "chains"  # whose tasks last for a time, not a count


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_checkpointed_job_can_be_made_longer(tmp_path):
    pipeline = SPLIT.checkpoint(tmp_path / "runs")
    inference.replicate(pipeline, Y, 3)
    longer = inference.replicate(pipeline.observe(tally := Tally()), Y, 5)
    assert np.array_equal(longer.log_likelihoods, inference.replicate(SPLIT, Y, 5).log_likelihoods)
    assert tally.count == 2
    pipeline, whole = SPLIT.checkpoint(tmp_path / "chains"), inference.pmmh(SPLIT, Y, PRIOR, 30, 3, warmup=10)
    for draws, count in ((10, 2), (30, 3), (5, 1)):
        found = inference.pmmh(pipeline, Y, PRIOR, draws, count, warmup=10)
        assert np.array_equal(found.draws["tau"], whole.draws["tau"][:count, :draws])


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_folder_refuses_another_job(tmp_path):
    pipeline = SPLIT.checkpoint(tmp_path)
    inference.pmmh(pipeline, Y, PRIOR, 5, 1, warmup=5)
    for call, difference in [
        (lambda: inference.pmmh(pipeline, Y, {"tau": LogNormal(0, 2)}, 5, 1, warmup=5), "priors"),
        (lambda: inference.pmmh(pipeline, Y + 1, PRIOR, 5, 1, warmup=5), "data"),
        (lambda: inference.pmmh(pipeline.set(sigma=2.0), Y, PRIOR, 5, 1, warmup=5), "sigma"),
        (lambda: inference.replicate(pipeline, Y, 2), "call"),
    ]:
        with pytest.raises(StorageError, match=f"different job.*{difference}"):
            call()


def test_a_fit_is_run_and_profiled_beside_its_checkpoint(tmp_path):
    fit = inference.maximize(WALK.checkpoint(tmp_path), SERIES, TAU, starts=1)
    assert fit.pipeline.run(SERIES).log_likelihood == pytest.approx(fit.log_likelihood, abs=2)
    assert fit.profile("tau").interval == fit.profile("tau").interval
    assert pickle.loads(pickle.dumps(fit)).pipeline.model == Walk(**fit.parameters)


def test_a_damaged_page_is_done_again(serial, tmp_path):
    numbers("grid", SPLIT.checkpoint(tmp_path, every=1))
    page = sorted((tmp_path / "tasks").iterdir())[3]
    page.write_bytes(page.read_bytes()[:100])
    with pytest.warns(smc.SmcWarning, match="done again"):
        assert grid(SPLIT.checkpoint(tmp_path))[0].tobytes() == serial["grid"]
