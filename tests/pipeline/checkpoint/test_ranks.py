"""Under a real mpiexec: a shard from each rank, made valid by one commit."""

import pytest

import smcframe as smc
from smcframe.storage import history
from support.mpi import mpiexec
from support.saving import LONG, flip, newest, same_cloud, same_result, small

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning")

Y = LONG[:10]
PIPELINE = small().smoother("backward-simulation", trajectories=10)
_START = """
import os, resource, signal, sys
from pathlib import Path
import pytest
from mpi4py import MPI
import smcframe as smc
from smcframe.pipeline.checkpoint import commits
from smcframe.storage import Stopped
from support.saving import LONG, At, same_result, small
folder, rank, y = Path(sys.argv[1]), MPI.COMM_WORLD.rank, LONG[:10]
serial = small().smoother("backward-simulation", trajectories=10)
pipeline = serial.executor("mpi").checkpoint(folder, every=2)
"""

_KILLED = f"""{_START}
write = commits.Shards.write

def write_or_die(shards, folder, rank, facts, arrays):
    if rank == 1 and facts.get("step") == 6:
        while len(list(folder.glob("shards/shard-000003-*.h5"))) < 2:
            pass
        os.kill(os.getpid(), signal.SIGKILL)
    return write(shards, folder, rank, facts, arrays)

commits.Shards.write = write_or_die
pipeline.run(y)
"""

_RESUMED = f"""{_START}
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
with pipeline.start() as online:
    assert online.t == 4
    online.update(y[4])
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]) if rank else limits)
    with pytest.raises(smc.errors.StorageError, match="-r1.h5 cannot be written"):
        online.update(y[5])
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(smc.load(folder)) == 4
with pytest.raises(smc.errors.StorageError, match="seed was 5"):
    pipeline.seed(6).run(y)
with pytest.raises(Stopped, match="backward pass, at step 7"):
    pipeline.observe(At(7, "smoother")).run(y)
other = small().smoother("fixed-lag", lag=3)
other.checkpoint(folder.with_name("lag")).run(y[:5]) if rank == 0 else None
MPI.COMM_WORLD.Barrier()
result = other.executor("mpi").checkpoint(folder.with_name("lag")).run(y)
result.save(folder.with_name("result.h5"))
same_result(smc.load(folder.with_name("result.h5")), other.run(y))
"""


def test_one_rank_is_killed_and_the_run_goes_on_with_two_ranks_and_then_serially(tmp_path):
    folder = tmp_path / "run"
    killed = mpiexec(3, "-c", _KILLED, folder)
    assert killed.returncode != 0
    # The shards of the ranks that lived are whole, and no commit names them.
    assert sorted(path.name[-5:] for path in folder.glob("shards/shard-000003-*")) == ["r0.h5", "r2.h5"], killed.stderr
    assert len(list(folder.glob("shards/shard-000002-*"))) == len(list(folder.glob("history/*-000002-*"))) == 3
    assert len(smc.load(folder)) == 4

    resumed = mpiexec(2, "-c", _RESUMED, folder)
    assert resumed.returncode == 0, resumed.stdout + resumed.stderr
    assert resumed.stderr.count("Received SIGTERM") == 1
    assert len(list(folder.glob("shards/*"))) == 4

    flip(newest(folder, "shard-*-r1.h5"))
    with pytest.warns(smc.SmcWarning, match=r"r1\.h5 is damaged"):
        same_result(PIPELINE.checkpoint(folder).run(Y), PIPELINE.run(Y))
    stored, expected = history(folder), small().keep("all").run(Y)
    for t in range(11):
        same_cloud(stored.particles(t), expected.particles(t))
