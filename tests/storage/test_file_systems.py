"""File systems that move fewer bytes than they are asked to. A preloaded C library makes this one behave so."""

import shutil
import subprocess
import sys

import pytest

from support.saving import output_of, python

pytestmark = pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc")

_SHORT_TRANSFERS = """
#include <sys/syscall.h>
#include <unistd.h>
ssize_t read(int file, void *to, size_t count) { return syscall(SYS_read, file, to, count > 1000 ? count / 2 : count); }
ssize_t write(int file, const void *from, size_t count) { return syscall(SYS_write, file, from, (count + 1) / 2); }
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


def preloading(source, folder):
    """The words that start a program with these C functions in place of the system's."""
    library = folder / "preloaded.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    return "env", f"LD_PRELOAD={library}"


def test_short_reads_and_writes_lose_nothing(tmp_path):
    output_of(python("-c", _RESUMING, tmp_path, before=preloading(_SHORT_TRANSFERS, tmp_path)))
