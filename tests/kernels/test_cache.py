import os
import subprocess
import sys

import pytest

from smcframe.kernels.jit import kernel

HELPER = """
from smcframe.kernels.jit import kernel

@kernel
def inner(x):
    return x + {}
"""
OUTER = """
from helper import inner
from settings import FACTOR
from smcframe.kernels.jit import kernel

@kernel
def outer(x):
    return inner(x) * FACTOR
"""
RUN = "from outer import outer; print(outer({}), sum(outer.stats.cache_hits.values()))"


@pytest.fixture
def project(tmp_path):
    (tmp_path / "helper.py").write_text(HELPER.format(1))
    (tmp_path / "settings.py").write_text("FACTOR = 2")
    (tmp_path / "outer.py").write_text(OUTER)
    return tmp_path


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SMCFRAME_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def start(project, argument=1):
    command = [sys.executable, "-B", "-c", RUN.format(argument)]
    return subprocess.Popen(command, cwd=project, stdout=subprocess.PIPE, text=True)


def answer(process):
    """The kernel's result, and whether it came from the cache."""
    value, hits = process.communicate()[0].split()
    return float(value), hits == "1"


def generated(source, key):
    namespace = {"__name__": "generated"}
    exec(source, namespace)
    return kernel(namespace["f"], key=key)


def rewrite(path, text):
    """An edit that leaves the file's time as it was."""
    before = path.stat()
    path.write_text(text)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def test_an_entry_is_reused_until_anything_it_was_compiled_from_changes(project, cache):
    assert answer(start(project)) == (4, False)
    assert answer(start(project)) == (4, True)
    rewrite(project / "helper.py", HELPER.format(2))
    assert answer(start(project)) == (6, False)
    rewrite(project / "settings.py", "FACTOR = 3")
    assert answer(start(project)) == (9, False)


def test_processes_that_compile_at_once_leave_a_good_cache(project, cache):
    racers = [start(project, argument) for argument in (1, 1.5, 1, 1.5)]
    assert [answer(each)[0] for each in racers] == [4, 5, 4, 5]
    assert [answer(start(project, argument)) for argument in (1, 1.5)] == [(4, True), (5, True)]
    assert {path.suffix for path in cache.iterdir()} == {".kernel"}


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + b"?!" + b[1001:]])
def test_a_damaged_entry_is_compiled_again_and_replaced(cache, damage):
    source = "def f(x): return x + 1"
    generated(source, source)(1)
    (entry,) = cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for hits in (0, 1):
        function = generated(source, source)
        assert (function(1), sum(function.stats.cache_hits.values())) == (2, hits)


def test_kernels_run_where_the_cache_cannot_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # unlike a permission, this stops root too
    monkeypatch.setenv("SMCFRAME_CACHE", str(tmp_path / "file" / "cache"))
    assert generated("def f(x): return x + 1", "key")(1) == 2


def test_generated_code_is_told_apart_by_its_key(cache):
    sources = [f"def f(x): return x + {number}" for number in (1, 2)]
    assert [generated(source, source)(0) for source in sources] == [1, 2]
    assert len(list(cache.iterdir())) == 2


def test_a_closure_with_no_key_is_never_cached(cache):
    def adder(number):
        return kernel(lambda x: x + number)

    assert [adder(1)(0), adder(2)(0)] == [1, 2]
    assert not cache.exists()
