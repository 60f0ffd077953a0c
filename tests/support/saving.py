"""Runs that are cut short, and files that are harmed."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.storage import Stopped
from support.walk import Walk, same_bits

LONG = np.cumsum(np.random.default_rng(1).normal(0, 0.8, 24))


@attrs.frozen
class TwoWay(Walk):
    """Every smoother runs on it."""

    def backward(self, x, step):
        return {"x": Normal(x["x"], self.tau * np.sqrt(step.dt))}

    def derived(self, x, step):
        return {"positive": x["x"] > 0}


@attrs.frozen
class Pair(smc.Model):
    """`x` is linear given `h`."""

    def initial(self, step):
        return {"x": Normal(0, 1), "h": Normal(0, 0.5)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], 1), "h": Normal(0.9 * x["h"], 0.2)}

    def observation(self, x, step):
        return Normal(x["x"], np.exp(x["h"]))


def small(model=None):
    """Four blocks, of which the last is short."""
    return smc.Pipeline(model or TwoWay()).particles(203, block=64).seed(5).compile(False)


@attrs.define
class At:
    """An observer that notes each step, and acts after one."""

    t: int = -1
    stage: str = "filter"
    action: object = lambda: signal.raise_signal(signal.SIGTERM)
    seen: list = attrs.Factory(list)

    def smcframe_step(self, progress):
        self.seen.append((progress.stage, progress.t))
        if self.seen[-1] == (self.stage, self.t):
            self.action()


def stop(pipeline, y, t, stage="filter", **data):
    """Runs up to a step, where a real signal stops it."""
    with pytest.raises(Stopped) as caught:
        pipeline.observe(At(t, stage)).run(y, **data)
    return caught.value


def same_result(found, expected):
    """The same bits in every record, and in every cloud that is expected."""
    same_bits(found, expected)
    for place, cloud in expected.clouds.items():
        same_cloud(found.clouds[place], cloud)


def same_cloud(found, expected):
    assert found.t == expected.t
    assert list(found.arrays) == list(expected.arrays)
    for name, array in expected.arrays.items():
        np.testing.assert_array_equal(found.arrays[name], array, strict=True)
    np.testing.assert_array_equal(found.unnormalised, expected.unnormalised, strict=True)
    np.testing.assert_equal(*(each.gaussian and attrs.astuple(each.gaussian) for each in (found, expected)))


def contents(folder):
    """Every stored file's bytes."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.h5*")}


def newest(folder, pattern):
    return max(folder.rglob(pattern))


def flip(path, position=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if position is None else position] ^= 0x10
    path.write_bytes(data)


def truncate(path, length=None):
    data = path.read_bytes()
    path.write_bytes(data[: len(data) // 2 if length is None else length])


def python(*arguments, before=(), **options):
    """Starts Python, with the tests' support on its path and its output piped as text."""
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(Path(__file__).parents[1])]))
    return subprocess.Popen(
        [*before, sys.executable, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        **dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE),
        text=True,
        **options,
    )


def output_of(process):
    with process:
        try:
            out, err = process.communicate()
        finally:
            process.kill()
    assert process.returncode == 0, out + err
    return out
