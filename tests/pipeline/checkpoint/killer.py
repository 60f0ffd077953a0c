"""Kills a run with SIGKILL at random moments, and checks each resume: `python killer.py FOLDER KILLS`.

Each victim is forked from this process, which has imported and compiled everything. A moment is drawn as a number of
steps and a share of the next, so it does not depend on the machine's speed.
"""

import collections
import json
import os
import shutil
import signal
import sys
import time
import traceback
import warnings
from pathlib import Path

import numpy as np

import smcframe as smc
from smcframe.pipeline.checkpoint import segments
from smcframe.storage import history
from support.saving import LONG, same_cloud, same_result, small
from support.walk import Walk

Y = LONG[:8]
BASE = small(Walk()).particles(3000).compile()
PIPELINES = [BASE.smoother("backward-simulation", trajectories=20), BASE.smoother("fixed-lag", lag=3)]
LEAST_IN_WRITES = 3


class Herald:
    def __init__(self, pipe):
        self.pipe = pipe

    def smcframe_step(self):
        os.write(self.pipe, b".")


def kill_after(pipeline, steps, share, pace):
    """Whether the kill came before the run's end, and how long the step before it took."""
    news, written = os.pipe()
    if (child := os.fork()) == 0:
        try:
            pipeline.observe(Herald(written)).run(Y)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    os.close(written)
    heard = [time.monotonic() for _ in range(steps) if os.read(news, 1)]
    pace = np.diff(heard).mean() if len(heard) > 2 else pace
    time.sleep(share * pace)
    os.kill(child, signal.SIGKILL)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    os.close(news)
    assert status in (0, -signal.SIGKILL)
    return status != 0, pace


def check_resume(pipeline, expected, folder):
    """Finishes a copy, so that the next victim meets all that this one left."""
    copy = folder.with_name("copy")
    if folder.exists():
        shutil.copytree(folder, copy)
    same_result(pipeline.checkpoint(copy, history=True).run(Y), expected["result"])
    stored = history(copy)
    for t in stored.steps:
        same_cloud(stored.particles(t), expected["all"].particles(t))
    shutil.rmtree(copy)


def main(root, kills):
    warnings.simplefilter("error", smc.SmcWarning)  # a kill never leaves a damaged checkpoint to fall back from
    segments.SEGMENT_BYTES = 150_000  # so that some segments are written between commits
    rng, counts, folder, pace = np.random.default_rng(4), collections.Counter(), root / "run", 0.02
    expected = [{"result": each.run(Y), "all": each.keep("all").run(Y)} for each in PIPELINES]
    for pair in zip(PIPELINES, expected, strict=True):
        check_resume(*pair, folder)
    while counts["kills"] < kills or counts["inside a write"] < LEAST_IN_WRITES:
        which, before = counts["runs"] % len(PIPELINES), set(folder.rglob("*.partial"))
        victim = PIPELINES[which].checkpoint(folder, every=int(rng.choice([1, 1, 3])), history=True)
        killed, pace = kill_after(victim, rng.integers(6), rng.random(), pace)
        counts["kills"] += killed
        counts["inside a write"] += bool(set(folder.rglob("*.partial")) - before)
        check_resume(PIPELINES[which], expected[which], folder)
        if not killed:
            counts["runs"] += 1
            shutil.rmtree(folder)
    print(json.dumps(counts))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
