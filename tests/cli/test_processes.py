"""What only a real process shows: pipes, signals and MPI."""

import json
import os
import signal
import time
from pathlib import Path

import pytest

from support.mpi import mpiexec

JOB = """\
particles = 200
block = 32
seed = 1
compile = false
data = "walk.csv"
model = "mine.py:Walk"
out = { folder = "results", plots = false }
"""


def test_a_closed_pipe_ends_it_quietly(process):
    reading, writing = os.pipe()
    os.close(reading)
    with process("list", stdout=writing) as job:
        os.close(writing)
        assert (job.communicate()[1], job.returncode) == ("", 141)


@pytest.mark.parametrize(("flags", "sent", "status"), [("--checkpoint saved", "SIGTERM", 75), ("", "SIGINT", 130)])
def test_a_signal_ends_it_with_a_message_and_its_own_status(process, flags, sent, status):
    Path("watch.py").write_text(
        "import pathlib, time\nclass Slow:\n    def smcframe_step(self, progress):\n"
        "        pathlib.Path('running').touch()\n        time.sleep(0.5)\n"
    )
    Path("job.toml").write_text('observers = ["watch.py:Slow"]\n' + JOB)
    # A shell that starts the tests in the background has them ignore SIGINT.
    with process(f"run job.toml {flags}", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as job:
        while job.poll() is None and not Path("running").exists():
            time.sleep(0.05)
        job.send_signal(getattr(signal, sent))
        out, err = job.communicate()
    assert (job.returncode, out, err.count("\n")) == (status, "", 1), err
    assert "again" in err


def test_ranks_share_a_job_and_one_prints_and_writes(facts):
    Path("job.toml").write_text(JOB)
    done = mpiexec(4, "-m", "smcframe", "run", "job.toml", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    found = json.loads(done.stdout)
    assert "The job ran on 4 ranks, under mpi." in found["notes"]
    assert found["log_likelihood"] == facts("run results/job.toml --out serial")["log_likelihood"]
    for name in ("states.csv", "forecast.csv"):
        assert Path("results", name).read_bytes() == Path("serial", name).read_bytes()


def test_ranks_share_a_fit(facts):
    Path("job.toml").write_text(JOB + 'executor = "mpi"\nfit.values.step = [5.0, 0.5, 3.0]\n')
    done = mpiexec(2, "-m", "smcframe", "fit", "job.toml", "--json")
    assert (done.returncode, done.stderr) == (0, "")
    found, serial = json.loads(done.stdout), facts("fit job.toml --executor serial --no-out")
    assert (found["parameters"], found["log_likelihood"]) == ({"step": 0.5}, serial["log_likelihood"])


def test_under_a_launcher_another_executor_is_refused_by_the_first_rank_alone(command, monkeypatch):
    monkeypatch.setenv("PMI_SIZE", "4")
    monkeypatch.setenv("PMI_RANK", "0")
    assert "Give --executor mpi" in command("run walk.csv --executor threads", 2).err
    monkeypatch.setenv("PMI_RANK", "3")
    assert command("run walk.csv --executor threads", 2).err == command("list").out == ""


def test_under_mpiexec_a_mistake_is_told_once():
    done = mpiexec(2, "-m", "smcframe", "run", "walk.csv", "--column", "z")
    assert (done.returncode, done.stdout, done.stderr.count("smcframe: error")) == (2, "", 1), done.stderr
    assert "no column 'z'" in done.stderr
