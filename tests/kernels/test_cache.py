import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import smcframe
from smcframe.kernels import cache as disk
from smcframe.kernels.jit import kernel

OUTER = """
from smcframe.kernels.jit import kernel
from smcframe.{} import FACTOR

@kernel
def outer(x):
    return x * FACTOR
"""
RUN = """
from smcframe.kernels import cache
from smcframe.outer import outer
print(outer({}), sum(outer.stats.cache_hits.values()), cache.entry_name("model", ""))
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the package, with a kernel whose constant comes from a file that has no kernels."""
    copy = shutil.copytree(Path(smcframe.__file__).parent, tmp_path / "smcframe")
    (copy / "factor.py").write_text("FACTOR = 2")
    (copy / "outer.py").write_text(OUTER.format("factor"))
    return copy


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SMCFRAME_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def start(package, argument=1):
    command = [sys.executable, "-B", "-c", RUN.format(argument)]
    return subprocess.Popen(command, cwd=package.parent, stdout=subprocess.PIPE, text=True)


def answer(process):
    """The kernel's result, whether it came from the cache, and the name that a compiled model would get."""
    value, hits, name = process.communicate()[0].split()
    return float(value), hits == "1", name


def rewrite(path, text):
    """An edit that leaves the file's time as it was."""
    before = path.stat()
    path.write_text(text)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_an_entry_is_reused_until_any_file_of_the_package_is_edited_or_moved(package, cache):
    first, again = answer(start(package)), answer(start(package))
    rewrite(package / "factor.py", "FACTOR = 3")
    edited = answer(start(package))
    (package / "__main__.py").rename(package / "kernels" / "__main__.py")
    moved = answer(start(package))
    assert [each[:2] for each in (first, again, edited, moved)] == [(2, False), (2, True), (3, False), (3, False)]
    assert first[2] == again[2]
    assert len({first[2], edited[2], moved[2]}) == 3


def test_processes_that_compile_at_once_leave_a_good_cache(package, cache):
    racers = [start(package, argument) for argument in (1, 1.5, 1, 1.5)]
    assert [answer(each)[0] for each in racers] == [2, 3, 2, 3]
    assert [answer(start(package, argument))[:2] for argument in (1, 1.5)] == [(2, True), (3, True)]
    assert {path.suffix for path in cache.iterdir()} == {".kernel"}


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?!" + b[101:]])
def test_a_damaged_entry_is_not_used_and_can_be_replaced(cache, damage):
    code = bytes(range(200))
    disk.save("entry", code)
    (cache / "entry").write_bytes(damage((cache / "entry").read_bytes()))
    assert disk.load("entry") is None
    disk.save("entry", code)
    assert disk.load("entry") == code


def test_kernels_run_where_the_cache_cannot_be_written(package, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # unlike a permission, this stops root too
    monkeypatch.setenv("SMCFRAME_CACHE", str(tmp_path / "file" / "cache"))
    assert answer(start(package))[:2] == (2, False)


def test_what_the_packages_sources_do_not_decide_is_never_cached(cache):
    def adder(number):
        def add(x):
            return x + number

        add.__module__ = "smcframe.kernels"
        return kernel(add)

    assert [adder(1)(0), adder(2)(0), kernel(lambda x: x + 3)(0)] == [1, 2, 3]
    assert not cache.exists()


def test_another_packages_kernel_is_kept_until_its_own_file_is_edited(tmp_path, cache):
    source = "from smcframe.jit import kernel\n\n@kernel\ndef shifted(x):\n    return x + {}\n"
    line = "from theirs import shifted; print(shifted(1), sum(shifted.stats.cache_hits.values()))"
    answers = []
    for shift in (1, 1, 2):
        (tmp_path / "theirs.py").write_text(source.format(shift))
        answers.append(subprocess.check_output([sys.executable, "-B", "-c", line], cwd=tmp_path, text=True).split())
    assert answers == [["2", "0"], ["2", "1"], ["3", "0"]]
