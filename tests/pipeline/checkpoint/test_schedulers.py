"""SIGTERM as Slurm and systemd send it: to every process of a job."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import attrs
import numpy as np
import psutil
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.pipeline.checkpoint.task_store import Tasks
from smcframe.storage import Stopped
from support.mpi import launch
from support.parallel import wait_for
from support.saving import python, same_result, small
from support.walk import Walk, Y

_JOB = """
import sys, time
from pathlib import Path
import numpy as np
import smcframe as smc
from support.saving import small
from support.walk import Walk

class Slow(Walk):
    def observation(self, x, step):
        y = float(np.max(step.previous_y))
        if step.t > 3 and step.size == 64:
            Path(f"busy at {y:g}").touch()
            time.sleep(0.5 * y)
        return super().observation(x, step)

endless = np.zeros(20_000)
pipeline = small(Slow()).particles(64, block=64).checkpoint("saved")
"""
_MANY = ".run_many([endless, 1 + endless])"


def terminate_all(job, when):
    """Gives what the job printed."""
    with job:
        first = psutil.Process(job.pid)
        everyone = [first]
        try:
            wait_for(lambda: job.poll() is not None or when(first))
            assert job.returncode is None, job.stderr.read()
            everyone += first.children(recursive=True)
            for process in everyone:
                process.terminate()
            printed = job.communicate(timeout=120)[1]
        finally:
            for process in filter(psutil.Process.is_running, everyone):
                process.kill()
    assert job.returncode == 75, printed
    assert "Traceback" not in printed
    return printed


@pytest.mark.parametrize("executor", ["'multiprocessing', workers=2", "'mpi'"])
def test_a_series_with_slow_steps_is_saved_after_another_has_stopped(executor, tmp_path):
    script = f"{_JOB}pipeline.executor({executor}){_MANY}"
    job = launch(2, "-c", script, cwd=tmp_path) if "mpi" in executor else python("-c", script, cwd=tmp_path)
    terminate_all(job, lambda _: (tmp_path / "busy at 0").exists() and (tmp_path / "busy at 1").exists())
    for name in ("0", "1"):
        assert len(smc.load(tmp_path / "saved" / "parts" / name)) >= 4


def test_a_helper_that_is_still_starting_survives(tmp_path):
    script = f"{_JOB}pipeline.particles(128, block=64).executor('multiprocessing', workers=2).run(endless)"
    printed = terminate_all(python("-c", script, cwd=tmp_path), psutil.Process.children)
    assert printed.startswith(f"Received SIGTERM: stopped after step {len(smc.load(tmp_path / 'saved'))},")


def test_a_rank_with_no_particles_waits_for_the_one_that_saves(tmp_path):
    job = launch(2, "-c", f"{_JOB}pipeline.executor('mpi').run(1 + endless)", cwd=tmp_path)
    terminate_all(job, lambda _: (tmp_path / "busy at 1").exists())
    assert len(smc.load(tmp_path / "saved")) >= 4


@attrs.frozen
class Terminated(Walk):
    """At step 4 it signals the job's first process alone. Its filter then takes five minutes."""

    first: int = attrs.Factory(os.getpid)

    def observation(self, x, step):
        if step.t >= 4 and step.size == 64:
            if step.t == 4:
                os.kill(self.first, signal.SIGTERM)
            time.sleep(0.1)
        return super().observation(x, step)


@pytest.mark.parametrize("executor", ["threads", "multiprocessing"])
def test_a_fit_does_not_wait_for_its_long_runs(executor, tmp_path):
    pipeline = small(Terminated()).particles(64, block=64).executor(executor, workers=2).checkpoint(tmp_path)
    with pytest.raises(Stopped, match="Received SIGTERM: stopped in the midst of a task"):
        inference.replicate(pipeline, np.zeros(3000), 2)


@attrs.frozen
class Outside(Walk):
    """While `flag` exists, its simulator is ended at step 4 by a signal that this process gets too."""

    flag: str = ""

    def observation(self, x, step):
        if step.t == 4 and step.size == 64 and Path(self.flag).exists():
            subprocess.run(["sh", "-c", "kill -TERM $PPID $$"], check=True)
        return super().observation(x, step)


def test_a_simulator_that_dies_of_the_signal_costs_no_step(tmp_path):
    flag = tmp_path / "flag"
    pipeline = small(Outside(flag=str(flag)))
    flag.touch()
    with pytest.raises(Stopped, match="CalledProcessError"):
        pipeline.checkpoint(tmp_path / "run").run(Y)
    with pytest.raises(Stopped, match="CalledProcessError"):
        inference.replicate(pipeline.checkpoint(tmp_path / "fit"), Y, 2)
    assert len(smc.load(tmp_path / "run")) == 3
    flag.unlink()
    same_result(pipeline.checkpoint(tmp_path / "run").run(Y), pipeline.run(Y))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("executor", ["threads", "multiprocessing"])
def test_a_process_that_a_task_forks_can_still_be_ended(executor, tmp_path):
    def fate(_):
        child = multiprocessing.get_context("fork").Process(target=lambda: signal.raise_signal(signal.SIGTERM))
        child.start()
        child.join()
        return child.exitcode

    pipeline = small().executor(executor, workers=2).checkpoint(tmp_path)
    with Tasks(pipeline.plan.checkpoint, {}):
        assert pipeline.workers.map(fate, [0]) == [-signal.SIGTERM]
