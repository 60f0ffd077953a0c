"""An error or a death in any worker ends the job with its cause, and leaves nothing behind.

The workers that do not fail are often put to sleep for an hour, so that waiting for them would fail the test.
"""

import contextlib
import gc
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import weakref
from pathlib import Path

import numpy as np
import psutil
import pytest

import smcframe as smc
from smcframe.errors import ImpossibleObservationError, ModelError, UnsupportedError, WorkerError
from smcframe.executors import MPI, Multiprocessing, Threads
from support.mpi import launch, mpiexec, on_ranks
from support.parallel import DATA, Faulty, Level, Refusal, Winner, commit, singling_out, wait_for
from support.walk import same_bits

pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed")


def caught(call, *arguments):
    with pytest.raises(Exception) as raised:
        call(*arguments)
    return raised.value


def printed(error):
    return "".join(traceback.format_exception(error))


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def check_errors_from_a_filter(executor):
    """The particles that fail are in the first block and in the last."""
    for particle in (3, 91):
        pipeline = singling_out(Faulty, particle)
        error = caught(pipeline.executor(executor).run, DATA)
        assert type(error) is ModelError
        assert str(error) == str(caught(pipeline.run, DATA))
        facts = ["Faulty.transition", "NaN", "step 3", f"particle {particle}, x=", f"first={pipeline.model.start:.6g}"]
        assert all(fact in str(error) for fact in [*facts, "tau=1", "sigma=1"]), str(error)

        error = caught(singling_out(Faulty, particle, deed="raise").executor(executor).log_likelihood, DATA)
        assert (type(error), str(error), error.code) == (Refusal, "the simulator refused", 17)
        assert 'in commit\n    raise Refusal("the simulator", 17)' in printed(error)
        assert error.__notes__ == ["Raised in Faulty.transition at step 3."]

    pipeline, impossible = singling_out(Winner, 91), [1.0, 2.0, 1e300]
    error = caught(pipeline.executor(executor).run, impossible)
    assert (type(error), error.step) == (ImpossibleObservationError, 3)
    same_bits(error.result, pipeline.run(impossible[:2]))

    with pipeline.executor(executor).start() as online:
        for value in DATA:
            online.update(value)
            assert type(caught(online.update, 1e300)) is ImpossibleObservationError
        same_bits(online.result(), pipeline.run(DATA))


def doomed_task(deed):
    return time.sleep(3600) if deed == "stall" else commit(deed)


def check_errors_from_tasks(executor):
    error = caught(executor.map, doomed_task, ["stall", "raise", "stall"])
    assert (type(error), error.code) == (Refusal, 17)
    assert "in doomed_task" in printed(error)
    assert executor.map(abs, [-1, -2, -3]) == [1, 2, 3]


def test_errors_cross_processes_and_the_executor_can_be_used_again():
    check_errors_from_a_filter(Multiprocessing(2))
    check_errors_from_tasks(Multiprocessing(2))


def on_every_rank():
    executor, rank = MPI(), MPI().leads
    check_errors_from_a_filter(executor)
    pipeline = smc.Pipeline(Level()).particles(40, block=10).seed(1).compile(False).executor(executor)
    spare = singling_out(Faulty, 91).particles(100, block=50).executor(executor)
    assert "particle 91" in str(caught(spare.run, DATA))

    assert "differ in their data" in str(caught(pipeline.run, [1.0, float(rank)]))
    assert "differ in their seed" in str(caught(pipeline.seed(int(rank)).run, DATA))
    assert "the same calls" in str(caught(executor.map, abs, range(2 + rank)))
    assert "divides them" in str(caught(MPI(ranks_per_task=2).map, abs, [1]))
    assert type(caught(executor.map, pipeline.log_likelihood, [DATA, DATA])) is UnsupportedError
    check_errors_from_tasks(executor)
    return pipeline.log_likelihood(DATA) == pipeline.executor("serial").log_likelihood(DATA)


def test_every_rank_raises_the_error_and_the_job_can_go_on():
    assert on_ranks(3, on_every_rank) == [True] * 3


@pytest.mark.parametrize(("deed", "fate"), [("SIGKILL", "was killed by SIGKILL"), ("exit", "exited with status 3")])
def test_the_death_of_a_process_in_a_task_ends_the_others(deed, fate):
    executor = Multiprocessing(2)
    workers = executor.map(lambda _: os.getpid(), range(2))
    with pytest.raises(WorkerError, match=rf"process ({workers[0]}|{workers[1]})\) {fate}"):
        executor.map(doomed_task, ["stall", deed])
    assert not any(map(psutil.pid_exists, workers))


def test_the_death_of_a_process_in_a_filter_is_reported():
    with singling_out(Faulty, 91, deed="SIGKILL").executor("multiprocessing", workers=2).start() as online:
        online.update(1.0), online.update(1.0)
        with pytest.raises(WorkerError, match=r"Worker 1 \(process \d+\) was killed by SIGKILL"):
            online.update(1.0)
        with pytest.raises(WorkerError, match="lost its workers"):
            online.update(1.0)


def test_the_callers_error_does_not_wait_for_a_stuck_process():
    executor = Multiprocessing(2)
    workers = executor.map(lambda _: os.getpid(), range(2))
    with pytest.raises(Refusal):
        singling_out(Faulty, 3, deed="raise", stall=True).executor(executor).run(DATA)
    assert not any(map(psutil.pid_exists, workers))


def test_a_worker_with_many_slow_blocks_notices_anothers_error(tmp_path):
    class Slow(Faulty):
        def transition(self, x, step):
            new = super().transition(x, step)
            if step.t == 3 and step.size == 1 and os.getpid() == caller:
                (tmp_path / str(x["first"][0])).touch()
                time.sleep(1)
            return new

    caller, pipeline = os.getpid(), singling_out(Slow, 50, deed="raise")
    with pytest.raises(Refusal):
        pipeline.particles(100, block=1).executor("multiprocessing", workers=2).run(DATA)
    assert len(list(tmp_path.iterdir())) < 50


def test_work_that_cannot_be_sent_is_refused():
    with Path(__file__).open("a") as file, pytest.raises(UnsupportedError, match="cannot be sent"):
        Multiprocessing(2).map(lambda _: file.name, [1])


_CALLER = """
import os, sys, time
from pathlib import Path
from smcframe.executors import Multiprocessing

def task(folder):
    Path(folder, str(os.getpid())).touch()
    time.sleep(3600)

Multiprocessing(2).map(task, sys.argv[1:] * 2)
"""


@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_processes_end_with_their_caller(tmp_path, name):
    handler = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen([sys.executable, "-c", handler + _CALLER, tmp_path], stderr=subprocess.DEVNULL) as caller:
        try:
            wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
            assert not shared_files(int(each.name) for each in tmp_path.iterdir())
            caller.send_signal(signal.Signals[name])
            caller.wait(60)
        finally:
            caller.kill()
    wait_for(lambda: all(is_gone(int(each.name)) for each in tmp_path.iterdir()))


def test_an_interrupted_callers_arrays_last_until_its_threads_are_done():
    """Machine code has their addresses alone."""
    released, seen, team = threading.Event(), [], Threads(2).team(2)

    def interrupt_once(*_):
        if "interrupted" not in seen:
            seen.append("interrupted")
            raise KeyboardInterrupt

    def is_waiting(frame):
        return "each" in (frame.f_code.co_name, frame.f_back.f_code.co_name) and frame.f_code.co_name != "_attempt"

    def work(caller):
        if threading.get_ident() == caller:
            return seen.append("own part")
        wait_for(lambda: "own part" in seen and is_waiting(sys._current_frames()[caller]))
        # A signal that comes just before the caller blocks does not wake it.
        wait_for(lambda: "interrupted" in seen or signal.pthread_kill(caller, signal.SIGINT))
        return released.wait(120)

    def call():
        array = np.zeros(1)
        seen.append(weakref.ref(array))
        team.communicator.each(work, [(threading.get_ident(),)] * 2)

    before = signal.signal(signal.SIGINT, interrupt_once)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            call()
        gc.collect()
        assert seen[0]() is not None
    finally:
        released.set()
        team.close()
        wait_for(lambda: seen[0]() is None)
        signal.signal(signal.SIGINT, before)


def shared_files(pids):
    """The named shared memory that these processes have mapped."""
    found = set()
    for pid in pids:
        with contextlib.suppress(AttributeError):  # not every system tells
            found |= {Path(each.path) for each in psutil.Process(pid).memory_maps() if "/dev/shm/" in each.path}
    return {path for path in found if path.exists()}


_JOB = """
import os, sys
from pathlib import Path
from smcframe.executors import MPI
from support.parallel import DATA, Faulty, commit, singling_out, wait_for

executor, folder = MPI(), Path(sys.argv[1])
executor.agreed(None)
(folder / str(os.getpid())).touch()
wait_for((folder / "go").exists)
"""
_FILTER = "singling_out(Faulty, 57, {}).executor(executor).run(DATA)"
_ENDINGS = {
    "an error in the model": (_FILTER.format("deed='raise'"), "Refusal: the simulator refused"),
    "an error while the other is stuck": (_FILTER.format("deed='raise', stall=True"), "in commit"),
    "a death in a filter": (_FILTER.format("deed='SIGKILL'"), None),
    "a death in a task": ("executor.map(lambda deed: deed and commit(deed), ['', 'SIGKILL'])", None),
    "an error in the script": ("executor.leads or commit('raise'); executor.agreed(1)", "in commit"),
    "a rank that leaves": ("executor.leads or sys.exit(); executor.agreed(1)", "rank 1 has left the script"),
}


@pytest.mark.parametrize("ending", _ENDINGS)
def test_an_mpi_job_ends_with_its_cause_and_leaves_nothing(tmp_path, ending):
    line, cause = _ENDINGS[ending]
    with launch(2, "-c", _JOB + line, tmp_path) as job:
        try:
            wait_for(lambda: len(list(tmp_path.iterdir())) == 2)
            ranks = [int(each.name) for each in tmp_path.iterdir()]
            shared = shared_files(ranks)
            (tmp_path / "go").touch()
            _, err = job.communicate(timeout=120)
        finally:
            job.terminate()
    assert job.returncode != 0
    if cause:
        assert cause in err
        assert err.count("Raised in Faulty.transition") <= 2  # once in the cause, and once in the error itself
    wait_for(lambda: all(map(is_gone, ranks)))
    assert not any(path.exists() for path in shared)


_MISSING = """
import smcframe as smc
from smcframe.errors import MissingDependencyError
try:
    smc.Pipeline("stochastic-volatility").executor("mpi").run([1.0])
except MissingDependencyError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("preamble", "environment", "advice"),
    [
        ("import sys; sys.modules['mpi4py'] = None", {}, 'pip install "smcframe[mpi]"'),
        ("", {"MPI4PY_LIBMPI": "no-such-library.so"}, "cannot load an MPI library: load the cluster's MPI module"),
    ],
)
def test_the_message_says_what_to_install(preamble, environment, advice):
    command = [sys.executable, "-c", preamble + _MISSING]
    assert advice in subprocess.check_output(command, env=os.environ | environment, text=True)


def test_a_launcher_of_another_mpi_is_noticed():
    # What the library sees then: a world of one, in an environment that says otherwise.
    done = mpiexec(1, "-c", "import os, mpi4py.MPI; os.environ['PMI_SIZE'] = '4'" + _MISSING)
    assert "4 ranks were launched, but each believes that it is alone" in done.stdout
