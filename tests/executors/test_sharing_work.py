"""Who does the work, who gets the result, and who prints and writes."""

import functools
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
import threadpoolctl

import smcframe as smc
from smcframe import inference
from smcframe.errors import OptionError
from smcframe.executors import MPI, Multiprocessing, Threads
from support.mpi import mpiexec, on_ranks, with_support
from support.parallel import DATA, Level, Meeting, digests, uneven_task
from support.walk import same_bits

SMALL = smc.Pipeline(Level()).particles(200, block=20).seed(4).compile(False)


def check_a_slow_simulator_spreads(executor, workers, folder):
    folder.mkdir(exist_ok=True)
    smc.Pipeline(Meeting(folder=str(folder), workers=workers)).particles(100, block=4).executor(executor).run(DATA[:2])
    shares = [len(each.read_text()) for each in folder.iterdir()]
    assert (len(shares), sum(shares)) == (workers, 100)
    assert max(shares) - min(shares) <= 4


def check_uneven_tasks_are_balanced(executor, folder):
    for longest in (1, 7, 19, 0):
        (own := folder / str(longest)).mkdir(parents=True, exist_ok=True)
        positions, pids = zip(*executor.map(uneven_task, [(own, each, 20, longest) for each in range(20)]), strict=True)
        assert positions == tuple(range(20))
    return pids


def test_a_slow_simulator_spreads_over_processes(tmp_path):
    check_a_slow_simulator_spreads(Multiprocessing(2), 2, tmp_path)


@pytest.mark.parametrize("executor", [Threads(2), Multiprocessing(2)])
def test_uneven_tasks_are_balanced(executor, tmp_path):
    check_uneven_tasks_are_balanced(executor, tmp_path)
    assert executor.map(abs, []) == []


def test_processes_are_kept_and_follow_the_callers_folder_and_environment(tmp_path, monkeypatch):
    def facts(_):
        warnings.warn("from a task", FutureWarning, stacklevel=1)
        return os.getpid(), os.getcwd(), os.environ.get("FLAVOUR")  # noqa: PTH109

    executor = Multiprocessing(2)
    pids = executor.map(lambda _: os.getpid(), range(2))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FLAVOUR", "plain")
    with pytest.warns(FutureWarning, match="from a task"):
        assert executor.map(facts, range(2)) == [(pid, str(tmp_path), "plain") for pid in pids]


def check_large_values_cross(executor):
    arrays = [np.arange(300_000.0) + offset for offset in range(5)]
    assert np.array_equal(executor.map(np.negative, arrays), np.negative(arrays))


def test_large_values_cross_between_processes():
    check_large_values_cross(Multiprocessing(2))


def test_blas_keeps_to_a_workers_own_cores(monkeypatch):
    def threads(_=None):
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    most = max(1, Threads().workers // 2)
    with threadpoolctl.threadpool_limits(most + 1):
        assert Threads(2).map(threads, [0]) == [{most}]
        assert threads() == {most + 1}
        monkeypatch.setenv("OMP_NUM_THREADS", str(most + 1))
        assert Threads(2).map(threads, [0]) == [{most + 1}]


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [("multiprocessing", "workers", 0), ("mpi", "ranks_per_task", 1.5), ("mpi", "communicator", "world")],
)
def test_bad_options_are_refused(name, option, value):
    with pytest.raises(OptionError, match=option):
        SMALL.executor(name, **{option: value})


class Counter:
    steps = 0

    def smcframe_step(self):
        self.steps += 1


def with_the_callers_communicators(world):
    """Odd and even ranks run different filters, and the caller's own messages are left alone."""
    half = world.Split(world.rank % 2)
    sending = half.isend(world.rank, 1 - half.rank, tag=0)
    pipeline = SMALL.set(tau=1.0 + world.rank % 2)
    split = pipeline.executor("mpi", communicator=half)
    assert digests(split.run(DATA)) == digests(pipeline.run(DATA))
    assert split.workers.leads == (world.rank < 2)
    assert half.recv(tag=0) == world.rank ^ 2
    sending.wait()


def in_groups(world):
    def task(tau):
        group = executor.within()
        return group.communicator.allgather(world.rank), SMALL.set(tau=tau).executor(group).run(DATA)

    executor, taus = MPI(ranks_per_task=2), [0.5, 1.0, 1.5, 2.0, 2.5]
    groups, results = zip(*executor.map(task, taus), strict=True)
    assert set(map(tuple, groups)) == {(0, 1), (2, 3)}
    assert list(map(digests, results)) == [digests(SMALL.set(tau=tau).run(DATA)) for tau in taus]
    found, expected = (inference.replicate(each, DATA, 5) for each in (SMALL.executor(executor), SMALL))
    np.testing.assert_array_equal(found.log_likelihoods, expected.log_likelihoods)
    same_bits(found.best, expected.best)


def with_one_voice(world, folder):
    """Two of the ranks have no particles here."""
    counter, pipeline = Counter(), SMALL.particles(200, block=100)
    with warnings.catch_warnings(record=True, action="always") as noted:
        result = pipeline.executor("mpi").observe(counter).run([0.0, 500.0])
    assert (counter.steps, len(noted)) == ((2, 1) if world.rank == 0 else (0, 0))

    writes = []
    result.writer(folder / "log", lambda: writes.append(world.rank))
    pipeline.executor("mpi").workers.writer()(folder / "log", lambda: writes.append(world.rank))
    assert writes == ([0, 0] if world.rank == 0 else [])
    result.save(folder / "result.h5")
    same_bits(smc.load(folder / "result.h5"), result)
    with pytest.raises(smc.SmcError, match="is a folder"):
        result.save(folder)


def with_one_rank_asking(world):
    """An older result's particles can be had by one rank alone, even once the others have dropped theirs."""
    result = SMALL.executor("mpi").run(DATA)
    result = result if world.rank == 3 else None
    SMALL.executor("mpi").run(DATA[:2])
    if result:
        assert digests(result) == digests(SMALL.run(DATA))


def on_four_ranks(folder):
    from mpi4py.MPI import COMM_WORLD as world

    check_a_slow_simulator_spreads(MPI(), 4, folder / "blocks")
    pids = check_uneven_tasks_are_balanced(MPI(), folder / "tasks")
    assert MPI().map(abs, []) == []
    check_large_values_cross(MPI())
    with_the_callers_communicators(world)
    in_groups(world)
    with_one_voice(world, folder)
    fresh = SMALL.seed(None).executor("mpi").run(DATA)
    same_bits(fresh, SMALL.seed(fresh.seed).run(DATA))
    with_one_rank_asking(world)
    return pids, fresh.seed


def test_ranks_share_the_work_and_all_get_the_results(tmp_path):
    first, *others = on_ranks(4, on_four_ranks, tmp_path)
    assert others == [first] * 3
    assert len(set(first[0])) == 4


_CELLS = [
    """
import sys
import attrs
import smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal
from support.parallel import DATA, digests

def check(model):
    serial = smc.Pipeline(model).particles(60, block=20).seed(1).compile(False)
    for name in sys.argv[1:]:
        pipeline = serial.executor(name, **({} if name == "mpi" else {"workers": 2}))
        result = pipeline.run(DATA)
        assert digests(result) == digests(serial.run(DATA))
        found, expected = (inference.grid_search(each, DATA, {"tau": [0.5, 1, 2]}) for each in (pipeline, serial))
        assert (found.log_likelihoods == expected.log_likelihoods).all()
        assert type(result.model) is type(pipeline.run_many({"a": DATA, "b": DATA})["b"].model) is type(model)
    seen.add(result.log_likelihood)

seen, DRIFT = set(), 0.0
""",
    """
@attrs.frozen
class Mine(smc.Model):
    tau: float = 1.0

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(x["x"] + DRIFT, self.tau)}

    def observation(self, x, step):
        return Normal(x["x"], 1)

check(Mine())
""",
    "DRIFT = 0.5; check(Mine())",
]
_CELLS += [_CELLS[1].replace('x["x"], 1', 'x["x"], 2'), "sys.stdout.write(f'{len(seen)} models;')"]
_NOTEBOOK = f"""
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

shell = InteractiveShell.instance(config=Config(HistoryManager=Config(enabled=False)))
for cell in {_CELLS!r}:
    shell.run_cell(cell, silent=True).raise_error()
"""


@pytest.mark.parametrize("source", ["\n".join(_CELLS), _NOTEBOOK], ids=["script", "notebook"])
def test_a_model_in_main_needs_no_guard_and_may_be_redefined(tmp_path, source):
    (script := tmp_path / "script.py").write_text(source)
    environment = {"IPYTHONDIR": str(tmp_path)}
    local = subprocess.run(
        [sys.executable, script, "threads", "multiprocessing"],
        env=os.environ | with_support() | environment,
        capture_output=True,
        text=True,
    )
    assert local.stdout == "3 models;", local.stderr
    ranks = mpiexec(2, script, "mpi", env=environment)
    assert (ranks.returncode, ranks.stdout) == (0, "3 models;" * 2), ranks.stderr


def test_a_local_class_with_a_cached_property_reaches_a_process():
    class Cached:
        @functools.cached_property
        def spread(self):
            return 2.0

    assert Multiprocessing(1).map(lambda each: each.spread, [Cached()]) == [2.0]
