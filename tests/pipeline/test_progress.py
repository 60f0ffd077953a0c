"""Progress bars, on a real terminal and off it."""

import os
import re
import select
import struct
import subprocess
import sys
import types
from pathlib import Path

import pytest

import smcframe as smc
from smcframe.pipeline import progress
from support.walk import Walk, Y, same_bits

pty, fcntl, termios = map(pytest.importorskip, ("pty", "fcntl", "termios"))

# The script holds its steps back by sleeping, so what it shows does not depend on the machine's speed.
SCRIPT = """
import sys, time
import smcframe as smc
from support.walk import Walk

class Slow:
    def smcframe_step(self):
        time.sleep(0.02)

pipeline = smc.Pipeline(Walk()).particles(100).seed(1).compile(False)
from smcframe.pipeline import progress
progress.DELAY = 1e6
pipeline.run([0.0] * 20)
print("short run over", "tqdm" in sys.modules, file=sys.stderr)
progress.DELAY = 0.0
print(repr(pipeline.smoother("fixed-lag", lag=20).observe(Slow()).run([0.0] * 20).log_likelihood))
"""


def started(stderr):
    environment = {name: value for name, value in os.environ.items() if name != "SMCFRAME_PROGRESS"}
    environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    return subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, stderr=stderr, env=environment)


def on_terminal(columns):
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("4H", 24 * bool(columns), columns, 0, 0))
    with started(slave) as process:
        shown = b""
        while process.poll() is None or select.select([master], [], [], 0)[0]:
            if select.select([master], [], [], 0.1)[0]:
                shown += os.read(master, 4096)
        printed = process.stdout.read()
    os.close(master)
    os.close(slave)
    assert process.returncode == 0, shown
    return printed, shown.decode()


@pytest.fixture(scope="module")
def piped():
    return started(subprocess.PIPE).communicate()


def test_a_pipe_gets_no_bar(piped):
    assert piped[1] == b"short run over False\n"


@pytest.mark.parametrize("columns", [70, 0])
def test_a_terminal_gets_a_bar_with_the_time_left_and_the_same_numbers(columns, piped):
    printed, shown = on_terminal(columns)
    assert printed == piped[0]
    assert shown.startswith("short run over False\r\n")
    for stage in ("Filtering", "Smoothing"):
        assert re.search(stage + r": +\d+%\|.*\| \d+/20 steps, \d\d:\d\d left", shown)
    assert max(map(len, shown.split("\r"))) <= (columns or 80)
    assert shown.count("\n") == 1
    assert not shown.rstrip("\r").rpartition("\r")[2].strip()


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0.0)
    monkeypatch.setattr(progress, "_chosen", None)
    monkeypatch.delenv("SMCFRAME_PROGRESS", raising=False)
    return smc.Pipeline(Walk()).particles(100).seed(1).compile(False)


def test_a_notebook_gets_a_bar(eager, monkeypatch, capsys):
    quiet = eager.run(Y)
    assert not capsys.readouterr().err
    shell = types.SimpleNamespace(kernel=object())
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    same_bits(eager.run(Y), quiet)
    assert "Filtering" in capsys.readouterr().err


def test_the_user_has_the_last_word(eager, monkeypatch, capsys):
    monkeypatch.setenv("SMCFRAME_PROGRESS", "1")
    eager.run(Y)
    assert "Filtering" in capsys.readouterr().err
    progress.show(False)
    eager.run(Y)
    assert not capsys.readouterr().err


def test_only_the_outermost_bar_shows_and_an_error_frees_the_line(eager, capsys):
    progress.show(True)
    with progress.Bar("Search", 3, "runs") as bar:
        eager.run(Y)
        bar.advance()
    shown = capsys.readouterr().err
    assert "Search" in shown
    assert "Filtering" not in shown
    with pytest.raises(smc.errors.ImpossibleObservationError):
        eager.run([0.0, 0.0, 1e200])
    capsys.readouterr()
    eager.run(Y)
    assert "Filtering" in capsys.readouterr().err
