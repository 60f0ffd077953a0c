import json
import shlex
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest

from smcframe.cli import main

USER_MODEL = """\
import attrs
import numpy as np
import smcframe as smc
from smcframe.distributions import Normal, Uniform


@attrs.frozen
class Walk(smc.Model):
    step: float = 0.5
    noise: float = 1.0

    def initial(self, step):
        return {"x": Normal(0, 2)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], self.step * np.sqrt(step.dt))}

    def observation(self, x, step):
        return Normal(x["x"], self.noise)


@attrs.frozen
class Narrow(Walk):
    def observation(self, x, step):
        print("looking")
        return Uniform(x["x"] - 1e-9, x["x"] + 1e-9)


@attrs.frozen
class Faulty(Walk):
    def observation(self, x, step):
        return Normal(x["x"], 1 // 0)  # the faulty line


def tied(ratio: float = 1.0):
    return Walk(step=ratio, noise=2 * ratio)


def joint(theta):
    return {"step": np.exp(theta)}
"""


def refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


@attrs.frozen
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=refuse_constant)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, walk, sales):
    """The current folder of every test, with two series and a user's models."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    walk.to_csv("walk.csv")
    sales.to_csv("sales.csv")
    Path("mine.py").write_text(USER_MODEL)
    return tmp_path


@pytest.fixture(scope="session")
def walk():
    rng = np.random.default_rng(1)
    values = np.cumsum(rng.normal(0, 0.5, 60)) + rng.normal(size=60)
    return pd.DataFrame({"y": values.round(3)}, pd.Index(range(1951, 2011), name="year"))


@pytest.fixture(scope="session")
def sales():
    """Ten years that grow by 1% a month, times a season."""
    months = np.arange(120)
    logs = 5 + 0.01 * months + 0.3 * np.sin(2 * np.pi * months / 12) + np.random.default_rng(2).normal(0, 0.02, 120)
    return pd.DataFrame(
        {"sales": np.exp(logs).round(1)}, pd.period_range("2010-01", periods=120, freq="M", name="month")
    )


@pytest.fixture
def command(capsys):
    """Calls the command in this process. Unless a status is expected, it must succeed."""

    def call(line, status=0):
        outcome = Outcome(main(shlex.split(line) if isinstance(line, str) else line), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        assert "Traceback" not in outcome.err or "--debug" in line
        return outcome

    return call


@pytest.fixture
def facts(command):
    """The JSON of a command that draws nothing."""
    return lambda line: command(f"{line} --json --no-plots").json


@pytest.fixture
def process():
    def start(line, **options):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-m", "smcframe", *shlex.split(line)], **streams | options)

    return start
