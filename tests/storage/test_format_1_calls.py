"""Format 1's folders of many runs, and a saved posterior. Only the runs that were stored are held to fixed values."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Uniform
from smcframe.engine.filter import Filter
from smcframe.errors import StorageError
from smcframe.inference.walking import Walking, run_pass
from support.format_1 import CALLS, LEAN, SERIES_NAME, River, lean, posterior_of, rows, run_readings

FILES = Path(__file__).with_name("format_1")
pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")  # such short fits and chains do not settle


@pytest.fixture
def folder(tmp_path, name):
    return shutil.copytree(FILES / "calls" / name, tmp_path / "moved")


@pytest.fixture
def runs(monkeypatch):
    """The model of each filter that is run."""
    models, start = [], Filter.__init__

    def counted(self, communicator, plan, *arguments, **options):
        models.extend([] if isinstance(plan.model, Walking) else [plan.model])  # one such filter serves every pass
        start(self, communicator, plan, *arguments, **options)

    def counted_pass(prepared, model, key):
        models.append(model)
        return run_pass(prepared, model, key)

    monkeypatch.setattr("smcframe.inference.if2.run_pass", counted_pass)
    monkeypatch.setattr(Filter, "__init__", counted)
    return models


def unbroken(name):
    return json.loads((FILES / "calls" / f"{name}.json").read_text())


@pytest.mark.parametrize("name", ["grid-search", "replicate", "if2", "pmmh"])
def test_a_call_keeps_its_finished_runs_and_does_only_the_rest(name, folder, runs):
    call, finished = CALLS[name]
    call(LEAN.seed(3))
    total = len(runs)
    runs.clear()
    with pytest.warns(smc.SmcWarning, match="another environment"):
        found = call(LEAN.checkpoint(folder))
    assert len(runs) == total - finished > 0
    stored = finished - (name == "if2")  # a fit first tries its start, which has no row
    for key, values in unbroken(name).items():
        assert np.shape(found[key]) == np.shape(values)
        assert np.isfinite(found[key]).all()
        np.testing.assert_allclose(found[key][:stored], values[:stored], rtol=1e-12, err_msg=key)
    runs.clear()
    np.testing.assert_equal(call(LEAN.checkpoint(folder)), found)
    assert not runs


@pytest.mark.parametrize("name", ["search"])
def test_a_search_does_not_try_its_start_again(name, folder, runs):
    """Its other points are drawn, so only where they have the same bits are their stored values of any use."""
    with pytest.warns(smc.SmcWarning, match="another environment"):
        found = CALLS[name][0](LEAN.checkpoint(folder))
    assert runs[0] != River()
    assert 0.05 < found["tau"] < 5


@pytest.mark.parametrize("name", CALLS)
def test_a_calls_folder_still_refuses_another_job(name, folder):
    call, _ = CALLS[name]
    with pytest.raises(StorageError, match=r"model\.sigma was 0\.9"):
        call(LEAN.set(sigma=1.0).checkpoint(folder))
    edited = type("River", (River,), {"observation": lambda self, x, step: smc.distributions.Normal(x["level"], 0.9)})
    with pytest.raises(StorageError, match=r"River\.observation gives other values"):
        call(lean(edited()).checkpoint(folder))


@pytest.mark.parametrize("name", ["replicate"])
def test_a_calls_data_may_be_rounded_otherwise(name, folder):
    data = rows(6)
    y = data.pop("y")
    found = inference.replicate(LEAN.checkpoint(folder), y * (1 + 1e-15), 3, means=["level"], **data)
    assert (found.seed, found.log_likelihoods.tolist()) == (3, unbroken(name)["runs"][:3])
    with pytest.raises(StorageError, match="data has other contents"):
        inference.replicate(LEAN.checkpoint(folder), y * (1 + 1e-9), 3, means=["level"], **data)


@pytest.mark.parametrize("name", ["pmmh"])
def test_a_prior_may_be_rounded_otherwise(name, folder):
    with pytest.raises(StorageError, match="effect has other contents"):
        posterior_of(LEAN.checkpoint(folder), Uniform(0, 1 + 1e-9))
    found = posterior_of(LEAN.checkpoint(folder), Uniform(0, 1 + 1e-15))
    np.testing.assert_allclose(np.ravel(found.warmup["tau"]), unbroken(name)["tau"][:2], rtol=1e-12)


@pytest.mark.parametrize("name", ["run-many"])
def test_a_series_among_many_takes_more_rows(name, folder):
    (part,) = folder.glob("parts/*")
    np.testing.assert_equal(run_readings(smc.load(part)), unbroken(name))
    data = rows(5)
    series = dict.fromkeys([SERIES_NAME, "new"], data.pop("y"))
    with pytest.warns(smc.SmcWarning, match=f"{part.name} was written in another environment"):
        results = LEAN.checkpoint(folder).run_many(series, **data)
    assert [len(each) for each in results.values()] == [5, 5]
    assert results[SERIES_NAME].increments[:2].tolist() == unbroken(name)["increments"]


def test_the_posterior_opens_whole():
    def group(name):
        return xr.load_dataset(FILES / "posterior.nc", group=name, engine="h5netcdf")

    warmup, draws, statistics = map(group, ("warmup_posterior", "posterior", "sample_stats"))
    assert {name: np.append(warmup[name], draws[name]).tolist() for name in draws} == unbroken("pmmh")
    assert statistics["accepted"][0, 1:].values.tolist() == (np.diff(draws["tau"][0]) != 0).tolist()
    assert (statistics["log_likelihood_estimate"].shape, draws.attrs["seed"]) == ((1, 8), "3")
