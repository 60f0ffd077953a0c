"""The command's twisted and quasi-random filters, its paris smoother and its samplers, against the library's."""

import runpy
from pathlib import Path

import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Uniform

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
WALK = "walk.csv --model mine.py:Walk --particles 32 --seed 1 --forecast 0"
PRIOR, SHORT = {"step": Uniform(0.1, 2)}, "--draws 6 --warmup 4 --chains 1"


@pytest.fixture
def y(walk):
    walk[:8].to_csv("walk.csv")
    return walk[:8]


@pytest.fixture
def pipeline(folder):
    return smc.Pipeline(runpy.run_path("mine.py")["Walk"]()).particles(32).seed(1)


def test_a_twisted_run_is_smoothed_along_its_paths(facts, pipeline, y):
    found = facts(f"run {WALK} --proposal twisted")
    assert found["log_likelihood"] == pytest.approx(smc.exact.kalman(pipeline.model, y).log_likelihood)
    assert found["settings"]["smoother"]["name"] == "stored-path"


def test_quasi_random_numbers_and_sums_are_kept_in_the_job_file(facts, pipeline, y):
    facts(f"run {WALK} --quasi-random --smoother paris --out results")
    assert "quasi_random = true" in Path("results/job.toml").read_text()
    expected = pipeline.quasi_random().smoother("paris").run(y).sums["x"]
    assert facts("run results/job.toml --no-out")["extras"]["sums x"] == expected


@pytest.mark.parametrize(
    ("flags", "sample"),
    [
        (f"{SHORT} --proposal twisted", lambda p, y: inference.pmmh(p.proposal("twisted"), y, PRIOR, 6, 1, warmup=4)),
        (f"{SHORT} --correlation 0.9", lambda p, y: inference.pmmh(p, y, PRIOR, 6, 1, warmup=4, correlation=0.9)),
        (f"{SHORT} --by particle-gibbs", lambda p, y: inference.particle_gibbs(p, y, PRIOR, 6, 1, warmup=4)),
        ("--by smc2 --size 10", lambda p, y: inference.smc2(p, y, PRIOR, 10)),
    ],
    ids=["twisted", "correlated", "gibbs", "smc2"],
)
def test_each_sampler_gives_the_librarys_numbers(facts, pipeline, y, flags, sample):
    found, expected = facts(f"fit {WALK} --prior 'step=Uniform(0.1,2)' {flags} --no-out"), sample(pipeline, y)
    assert found["parameters"] == expected.parameters
    assert found.get("log_evidence") == getattr(expected, "log_evidence", None)
