"""What is compiled when, and the models' kernels on disk."""

import os
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest

import smcframe as smc
import smcframe_models
from smcframe import distributions as d
from smcframe.backends.cpu import compiled_model, jit
from support.compiling import toy

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
Y = np.sin(np.arange(12.0))


@pytest.fixture
def compiled(monkeypatch):
    """The source of each module that is compiled."""
    sources, original = [], jit.binding.parse_assembly

    def noted(source):
        sources.extend([source] if source else [])
        return original(source)

    monkeypatch.setattr(jit.binding, "parse_assembly", noted)
    return sources


STAGES = len(["initial", "transition", "observation"])
UNCACHED, LOADED = compiled_model._code.__wrapped__, []


def forget(monkeypatch):
    """As a new process, but for the driver and the routines. Code that is loaded now must outlive the test."""
    LOADED.append({})
    monkeypatch.setattr(jit, "_loaded", LOADED[-1])
    monkeypatch.setattr(compiled_model, "_code", UNCACHED)


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    model = toy(lambda x, s: {"a": d.Normal(0.37 * x["a"], 1.0)})
    pipeline = smc.Pipeline(model).particles(100).seed(1)
    expected = pipeline.log_likelihood(Y)
    monkeypatch.setenv("SMCFRAME_CACHE", str(tmp_path / "cache"))

    def start():
        forget(monkeypatch)
        assert pipeline.log_likelihood(Y) == expected

    return start


def floats_moved(value, rng):
    if attrs.has(type(value)):
        fields = [field for field in attrs.fields(type(value)) if field.init]
        return attrs.evolve(value, **{f.alias: floats_moved(getattr(value, f.name), rng) for f in fields})
    return value * rng.uniform(0.9, 1.0) if isinstance(value, float) else value


@pytest.mark.parametrize("name", ["stochastic-volatility", "trend", "nonlinear-growth"])
def test_new_floats_data_and_counts_need_no_compilation(name):
    model, rng = smcframe_models._MODELS[name](), np.random.default_rng(0)
    smc.Pipeline(model).particles(100).run(Y)
    before = compiled_model._code.cache_info().misses
    for particles in (1, 77, 20_000):
        moved = floats_moved(model, rng)
        assert moved != model
        y, times = np.where(rng.random(9) < 0.3, np.nan, rng.normal(size=9)), rng.uniform(1, 2, 9).cumsum()
        assert smc.Pipeline(moved).particles(particles).run(y, times=times).compiled
    assert compiled_model._code.cache_info().misses == before


def test_a_table_of_new_contents_needs_no_compilation():
    def run(table):
        model = toy(lambda x, s: {"a": d.Normal(np.interp(x["a"], np.arange(len(table)), table), 1.0)})
        assert smc.Pipeline(model).particles(10).run(Y).compiled
        return compiled_model._code.cache_info().misses

    assert run(np.array([0.1, 0.5, 0.2, 0.7])) == run(np.linspace(3, 0, 4))


def test_a_new_process_reads_the_cache(new_process, compiled):
    new_process()
    assert len(compiled) == STAGES
    new_process()
    assert len(compiled) == STAGES


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b"?!" + b[101:]])
def test_a_damaged_kernel_is_compiled_again(new_process, compiled, damage):
    new_process()
    for entry in Path(os.environ["SMCFRAME_CACHE"]).iterdir():
        entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        new_process()
        assert len(compiled) == 2 * STAGES


def test_a_model_compiles_where_nothing_is_writable(new_process, compiled, monkeypatch, tmp_path):
    (tmp_path / "file").touch()  # unlike a permission, this stops root too
    monkeypatch.setenv("SMCFRAME_CACHE", str(tmp_path / "file" / "cache"))
    new_process()
    assert len(compiled) == STAGES and [path.name for path in tmp_path.iterdir()] == ["file"]


def test_no_text_or_float_of_the_users_reaches_the_source(new_process, compiled, monkeypatch):
    forget(monkeypatch)
    name, covariate = 'zebra"); call void @abort()\n', "quagga %0 é"

    def observation(x, step):
        return {"okapi": d.Normal(x[name] * 0.123456789 + step.covariates[covariate], 1.0)}

    model = toy(lambda x, s: {name: d.Normal(-x[name], 1.0)}, observation, lambda s: {name: d.Normal(0.0, 1.0)})
    assert smc.Pipeline(model).particles(10).run({"okapi": Y}, covariates={covariate: Y}).compiled
    assert len(compiled) >= 2
    for text in (
        "zebra",
        "abort",
        "quagga",
        "okapi",
        "Toy",
        "123456789",
        np.float64(0.123456789).byteswap().data.hex(),
    ):
        assert not any(text in source for source in compiled)


MODEL = """
import attrs, numpy as np, smcframe as smc
from helper import drift

@attrs.frozen
class Walk(smc.Model):
    def initial(self, step):
        return {"x": smc.distributions.Normal(0.0, 1.0)}
    def transition(self, x, step):
        return {"x": smc.distributions.Normal(drift(x["x"]), 1.0)}
    def observation(self, x, step):
        return smc.distributions.Normal(x["x"], 1.0)

pipeline = smc.Pipeline(Walk()).particles(100).seed(1)
result = pipeline.run(np.ones(5))
assert result.compiled and abs(result.log_likelihood - pipeline.compile(False).log_likelihood(np.ones(5))) < 1e-11
print(result.log_likelihood)
"""


def test_many_processes_share_a_cache_and_see_an_edit_to_a_helper(tmp_path):
    def answers(count, drift):
        (tmp_path / "helper.py").write_text(f"def drift(x): return {drift}")
        command, variables = [sys.executable, "-B", "-c", MODEL], os.environ | {"SMCFRAME_CACHE": str(tmp_path / "c")}
        racers = [subprocess.Popen(command, cwd=tmp_path, env=variables, stdout=subprocess.PIPE) for _ in range(count)]
        return {float(each.communicate()[0]) for each in racers}

    (first,), (edited,) = answers(3, "x * 0.5"), answers(1, "x + 0.5")
    assert first != edited
    assert {path.suffix for path in (tmp_path / "c").iterdir()} == {".kernel"}
