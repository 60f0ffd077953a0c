"""The limits of control groups, read from folders that are laid out as Linux lays them out."""

import os

import pytest

import smcframe as smc
from smcframe.errors import TooLargeError
from smcframe.support import cgroups
from support.saving import small
from support.walk import Y

V1 = "5:memory:/jobs/7\n4:cpu,cpuacct:/pods/a:b\n1:name=systemd:/init\n0::/\n"
V2 = "0::/jobs/7\n"
UNLIMITED = 9223372036854771712


def quota(group, microseconds):
    return {f"cpu/{group}/cpu.cfs_quota_us": microseconds, f"cpu/{group}/cpu.cfs_period_us": 100_000}


@pytest.fixture
def contain(tmp_path, monkeypatch):
    """Puts this process in a container on a host with 64 cores."""

    def contain(membership, files):
        for name, text in {**files, "membership": membership}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}")
        monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
        monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)

    return contain


@pytest.mark.parametrize(
    ("membership", "files", "workers"),
    [
        ("", {}, 64),
        ("0::/\n", {"cpu.max": "200000 100000\n"}, 2),
        (V2, {"jobs/7/cpu.max": "max 100000\n"}, 64),
        (V2, {"jobs/7/cpu.max": "800000 100000\n", "jobs/cpu.max": "125000 50000\n", "other/cpu.max": "1 1"}, 3),
        (V2, {"jobs/7/cpu.max": "10000 100000\n"}, 1),
        (V2, {"jobs/7/cpu.max": "12800000 100000\n"}, 64),
        (V1, quota("pods/a:b", -1), 64),
        (V1, quota("pods/a:b", 400_000) | quota("pods", -1) | quota("jobs/7", 100_000), 4),
        (V1, quota(".", 500_000), 5),
    ],
)
def test_the_default_workers_keep_within_the_cpu_quota(contain, membership, files, workers):
    contain(membership, files)
    for name in ("threads", "multiprocessing"):
        assert smc.Pipeline("trend").executor(name).workers.workers == workers


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (V2, {"jobs/7/memory.max": "max\n", "jobs/memory.max": 2**28}),
        (V1, {"memory/jobs/7/memory.limit_in_bytes": 2**28, "memory/memory.limit_in_bytes": UNLIMITED}),
        (V1, {"memory/jobs/7/memory.limit_in_bytes": UNLIMITED, "memory/jobs/memory.limit_in_bytes": 2**28}),
        (V1, {"memory/memory.limit_in_bytes": 2**28}),
    ],
)
def test_a_run_over_the_memory_limit_is_refused(contain, membership, files):
    contain(membership, files)
    assert cgroups.memory_limit() == 2**28
    with pytest.raises(TooLargeError, match="5,000,000 particles need"):
        small().particles(5_000_000).log_likelihood(Y)
