"""Runs a script or a function under a real `mpiexec`."""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

from smcframe.executors import serialization

_CALL = """\
import pickle, sys
from pathlib import Path
from mpi4py import MPI
from smcframe.executors import serialization
folder = Path(sys.argv[1])
function, arguments = serialization.loads((folder / "call").read_bytes())
(folder / str(MPI.COMM_WORLD.rank)).write_bytes(serialization.dumps_reply(function(*arguments)))
"""


def with_support():
    """The environment in which another interpreter can import these workers."""
    return {"PYTHONPATH": os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])]))}


def launch(ranks, *arguments, **options):
    """Starts `mpiexec -n ranks python *arguments`, with its output piped as text."""
    launcher = shutil.which("mpiexec", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    assert launcher, "there is no mpiexec: pip install mpich"
    environment = os.environ | with_support() | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # These let Open MPI run more ranks than there are cores, and as root, as in a container.
    environment |= {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
    }
    return subprocess.Popen(
        [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=environment | options.pop("env", {}),
        **options,
    )


def mpiexec(ranks, *arguments, timeout=540, **options):
    """Runs `python *arguments` on that many ranks, and gives a `CompletedProcess`. A hang fails the test."""
    with launch(ranks, *arguments, **options) as job:
        try:
            out, err = job.communicate(timeout=timeout)
        except BaseException:
            for process in [*psutil.Process(job.pid).children(recursive=True), job]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    process.kill()
            print(*job.communicate(), sep="\n")
            raise
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def on_ranks(ranks, function, *arguments, **options):
    """Each rank's value of `function(*arguments)`. The function may be local to a test."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "call").write_bytes(serialization.dumps((function, arguments)))
        done = mpiexec(ranks, "-c", _CALL, folder, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return [pickle.loads((folder / str(rank)).read_bytes()) for rank in range(ranks)]
