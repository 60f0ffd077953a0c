"""File systems that have no locks, or move too few bytes. A preloaded C library makes this one behave so."""

import shutil
import subprocess
import sys

import pytest
import xarray

from support.saving import output_of, python

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")

_SHORT_TRANSFERS = """
#include <sys/syscall.h>
#include <unistd.h>
ssize_t read(int file, void *to, size_t count) { return syscall(SYS_read, file, to, count > 1000 ? count / 2 : count); }
ssize_t write(int file, const void *from, size_t count) { return syscall(SYS_write, file, from, (count + 1) / 2); }
"""

_NO_LOCKS = """
#include <errno.h>
int flock(int file, int operation) { errno = 524; return -1; }
"""

_SAVING_A_POSTERIOR = """
import pytest
from smcframe.distributions import Uniform

with pytest.warns(smc.SmcWarning) as heard:
    posterior = smc.inference.pmmh(small().checkpoint("fit"), Y, {"tau": Uniform(0.1, 2)}, 4, 2, warmup=2)
assert "cannot be locked" in str(heard[0].message)
for _ in range(2):  # the second time it reads the file, and finds the same draws
    posterior.save("posterior.nc")
"""

_RESUMING = """
import os, sys
import smcframe as smc
from support.saving import same_cloud, same_result, small, stop
from support.walk import Y

os.chdir(sys.argv[1])
plain = small().smoother("backward-simulation", trajectories=10).keep("all")
expected = plain.run(Y)
stop(plain.checkpoint("run"), Y, 3)
same_result(plain.checkpoint("run").run(Y), expected)
same_cloud(smc.storage.history("run").particles(2), expected.particles(2))
expected.save("result.h5")
same_result(smc.load("result.h5"), expected)
"""


def test_nothing_is_lost_where_locks_fail_and_reads_and_writes_are_short(tmp_path):
    library, source = tmp_path / "preloaded.so", _SHORT_TRANSFERS + _NO_LOCKS
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    output_of(python("-c", _RESUMING + _SAVING_A_POSTERIOR, tmp_path, before=("env", f"LD_PRELOAD={library}")))
    with xarray.open_dataset(tmp_path / "posterior.nc", group="posterior", engine="h5netcdf") as stored:
        assert dict(stored["tau"].sizes) == {"chain": 2, "draw": 4}
