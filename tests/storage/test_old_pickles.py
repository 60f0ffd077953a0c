"""Pickles that release 0.1 made load, and do what the same objects do when they are made now."""

import functools
import gc
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path
from types import FunctionType, ModuleType

import attrs
import numpy as np
import pytest

from smcframe import exact, inference
from smcframe.support.moved import loads_old_pickles
from support import old_pickles
from support.old_pickles import BOUNDS, Level, Y

ARCHIVE = Path(__file__).with_name("pickles_0_1") / "pickles.zip"
pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")


@functools.cache
def old(group):
    return pickle.loads(zipfile.Path(ARCHIVE, f"{group}.pickle").read_bytes())


def everything_in(root):
    found, waiting = {}, [root]
    while waiting:
        each = waiting.pop()
        if id(each) not in found and not isinstance(each, type | ModuleType | FunctionType):
            found[id(each)] = each
            waiting += gc.get_referents(each)
    return found.values()


@pytest.mark.parametrize("group", ["pipelines", "results", "inferences"])
def test_no_field_is_left_unset(group):
    """If one is, mark its class with `loads_old_pickles`, and give the field a default."""
    instances = [each for each in everything_in(old(group)) if attrs.has(type(each))]
    unset = {
        f"{type(each).__name__}.{field.name}"
        for each in instances
        for field in attrs.fields(type(each))
        if not hasattr(each, field.name)
    }
    assert len(instances) > 10
    assert not unset


@pytest.mark.parametrize(("name", "new"), old_pickles.pipelines().items(), ids=list(old_pickles.pipelines()))
def test_a_pipeline_runs_as_a_new_one_does(name, new, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pipeline = old("pipelines")[name]
    assert repr(pipeline) == repr(new)
    assert pipeline.run(Y).log_likelihood == new.checkpoint(None).executor("serial").run(Y).log_likelihood


@pytest.mark.parametrize(("name", "slack"), [("particles", 0.6), ("loaded", 0.6), ("kalman", 1e-9), ("grid", 1e-3)])
def test_a_result_reports_and_forecasts(name, slack, tmp_path):
    result, right = old("results")[name], exact.kalman(Level(), Y)
    np.testing.assert_allclose(result.smoothed.mean("level"), right.smoothed.mean("level"), atol=slack)
    forecast = result.forecast(2)
    assert list(forecast.index) == [9, 10]
    np.testing.assert_allclose(forecast.observations.mean("y"), right.filtered.mean("level")[-1], atol=slack)
    assert "log-likelihood" in str(result).lower()
    result.save(tmp_path / "again.h5")


@pytest.mark.parametrize("name", ["particles", "kalman"])
def test_a_result_gives_trajectories(name):
    paths = old("results")[name].trajectories(60)["level"]
    np.testing.assert_allclose(paths.mean(0), exact.kalman(Level(), Y).smoothed.mean("level"), atol=0.7)


def test_a_forecast_and_a_simulation_are_read():
    results = old("results")
    assert list(results["forecast"].to_frame().index) == [9, 10]
    states, y = results["simulation"]
    assert len(states["level"]) == len(y) == 4


def test_a_fit_is_profiled_and_compared():
    fit, new = old("inferences")["fit"], inference.maximize(old_pickles.plain(Level()), Y, BOUNDS, starts=1)
    assert fit.pipeline.get("tau") == pytest.approx(new.parameters["tau"], rel=1e-3)
    assert fit.profile("tau", 8).interval == pytest.approx(old("inferences")["profile"].interval, rel=0.05)
    assert len(inference.compare({"old": fit, "new": new}).to_frame()) == 2


def test_every_inference_prints():
    found = old("inferences")
    assert all(str(each) and repr(each) for each in found.values())
    assert found["posterior"].draws["tau"].shape == (1, 8)
    assert len(found["results"]["north"].forecast(2).index) == 2


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="cloudpickle's byte code is for one version of Python")
def test_a_notebooks_own_classes_load_where_nothing_is_imported_yet():
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).log_likelihood([0.6, -0.4]))"
    stored = zipfile.Path(ARCHIVE, "notebook.pickle").read_bytes()
    printed = subprocess.run([sys.executable, "-c", script], input=stored, capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(old_pickles.plain(Level()).log_likelihood([0.6, -0.4]))


def test_a_later_field_gets_its_default_and_a_renamed_one_its_value():
    @loads_old_pickles(width="size")
    @attrs.frozen
    class Later:
        size: int
        _private: str
        added: tuple = attrs.field(default=[1], converter=tuple)
        twice: int = attrs.field(init=False, default=attrs.Factory(lambda self: 2 * self.size, takes_self=True))

    restored = object.__new__(Later)
    restored.__setstate__({"width": 3, "_private": "kept", "dropped": None})
    assert attrs.astuple(restored, recurse=False) == (3, "kept", (1,), 6)
