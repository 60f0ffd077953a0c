"""The limits that a container or a batch job sets through Linux's control groups, of version 1 or 2."""

from __future__ import annotations

import math
from pathlib import Path

_MEMBERSHIP = Path("/proc/self/cgroup")
_ROOT = Path("/sys/fs/cgroup")


def memory_limit() -> float:
    """The memory limit in bytes. It is infinite if there is none."""
    limits = [_numbers(folder / "memory.max") for folder in _folders("")]
    limits += [_numbers(folder / "memory.limit_in_bytes") for folder in _folders("memory")]
    return min((each[0] for each in limits if each), default=math.inf)


def cpu_limit() -> float:
    """The CPU time that is allowed for each second, which may be a fraction. It is infinite if there is none."""
    quotas = [_numbers(folder / "cpu.max") for folder in _folders("")]
    quotas += [_numbers(each / "cpu.cfs_quota_us") + _numbers(each / "cpu.cfs_period_us") for each in _folders("cpu")]
    return min((each[0] / each[1] for each in quotas if len(each) == 2), default=math.inf)


def _folders(controller: str) -> list[Path]:
    """The folders of this process's group and of every group above it. Version 2 has one tree, which has no name.

    A container may see its own group as the root, though it is told the group's full path.
    """
    group = Path()
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(","):
            group = Path(path.lstrip("/"))
    return [_ROOT / controller / each for each in (group, *group.parents)]


def _numbers(path: Path) -> list[int]:
    """The numbers in a file. It leaves out `max` and -1, which both mean that there is no limit."""
    return [int(word) for word in _text(path).split() if word.isdecimal()]


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
