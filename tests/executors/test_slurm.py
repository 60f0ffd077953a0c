"""The manual's batch script, with stand-ins for Slurm's commands, and the status that a real job gives it."""

import re
import subprocess
from pathlib import Path

import pytest

import smcframe as smc
from support.mpi import mpiexec
from support.parallel import DATA, Level

SCRIPT = re.search(r"```bash\n(.*?)```", (Path(__file__).parents[2] / "docs/clusters.md").read_text("utf-8"), re.S)[1]

_JOB = """
import os, signal, sys
import smcframe as smc
from support.parallel import DATA, Level

class Notice:
    def smcframe_step(self, progress):
        if progress.t == 3:
            os.kill(os.getpid(), signal.SIGUSR2)

pipeline = smc.Pipeline(Level()).particles(100, block=10).seed(1).compile(False)
pipeline.executor("mpi").observe(Notice()).checkpoint(sys.argv[1]).run(DATA)
"""


@pytest.mark.parametrize(("status", "output"), [(0, ""), (1, ""), (75, "requeue 42\n"), (140, "requeue 42\n")])
def test_only_a_job_that_was_stopped_is_requeued(status, output):
    commands = f'SLURM_JOB_ID=42; srun() {{ return {status}; }}; scontrol() {{ echo "$@"; }}\n'
    done = subprocess.run(["bash", "-c", commands + SCRIPT], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, output)


def test_the_notice_on_one_rank_stops_them_all_with_that_status(tmp_path):
    done = mpiexec(2, "-c", _JOB, tmp_path)
    assert done.returncode == 75
    assert done.stderr.count("Received SIGUSR2: stopped after step 3") == 1
    assert "Traceback" not in done.stderr
    pipeline = smc.Pipeline(Level()).particles(100, block=10).seed(1).compile(False)
    assert pipeline.checkpoint(tmp_path).run(DATA).log_likelihood == pipeline.log_likelihood(DATA)
