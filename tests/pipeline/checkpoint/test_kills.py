"""Real kills of real processes, and a reader beside a running one."""

import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import smcframe as smc
from smcframe.errors import StorageError
from support.saving import LONG, output_of, python, same_cloud, same_result, small

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning", "ignore:The weights collapsed")


def test_every_resume_after_a_sigkill_has_the_bits_of_the_unbroken_run(tmp_path):
    kills = 200 if os.environ.get("SMCFRAME_THOROUGH") else 20
    counts = json.loads(output_of(python(Path(__file__).with_name("killer.py"), tmp_path, kills)))
    print(counts)
    assert counts["kills"] >= kills
    assert counts["inside a write"] >= 3


_ENDLESS = """
import sys
import numpy as np
from support.saving import LONG, At, small
pipeline = small().smoother("fixed-lag", lag=2).checkpoint(sys.argv[1], every=1, history=True)
pipeline.observe(At(2, action=lambda: print(flush=True))).run(np.resize(LONG, 100_000))
"""


def test_a_running_job_is_read_undisturbed_refuses_a_second_and_leaves_no_lock(tmp_path):
    pipeline, y, seen = small().smoother("fixed-lag", lag=2), np.resize(LONG, 100_000), {}
    saved = pipeline.checkpoint(tmp_path, history=True)
    with python("-c", _ENDLESS, tmp_path) as job:
        try:
            assert job.stdout.readline(), job.stderr.read()
            with pytest.raises(StorageError, match=f"in use by another job .process {job.pid} "):
                saved.run(y)
            while len(seen) < 15 and job.poll() is None:
                so_far = smc.load(tmp_path)
                seen[len(so_far)] = so_far
        finally:
            job.kill()
        assert job.wait() == -signal.SIGKILL, job.stderr.read()
    y = y[: len(smc.load(tmp_path)) + 2]
    expected = pipeline.keep("all").run(y)
    same_result(saved.run(y), pipeline.run(y))
    for t, so_far in seen.items():
        assert so_far.settings["progress"] | {"saved": 0} == {
            "step": t,
            "steps": 100_000,
            "saved": 0,
            "finished": False,
        }
        np.testing.assert_array_equal(so_far.filtered.mean("x"), expected.filtered.mean("x")[:t])
        same_cloud(so_far.particles(), expected.particles(t))
        same_cloud(so_far.particles(t // 2), expected.particles(t // 2))
        if t > 2:
            np.testing.assert_array_equal(
                so_far.smoothed.mean("x"), [*expected.smoothed.mean("x")[: t - 2], np.nan, np.nan]
            )
