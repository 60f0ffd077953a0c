"""`Result.save` and `smc.load`."""

import datetime
import hashlib
import json
import sys

import attrs
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Normal
from smcframe.errors import NotKeptError, OptionError, StorageError, UnsupportedError
from smcframe.result.io import files
from support.saving import TwoWay, newest, same_result, small, stop, truncate
from support.walk import Walk, Y

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning")

PIPELINE = small().smoother("backward-simulation").keep(2).summaries(covariance=True, density=["x"], residuals=True)


@pytest.fixture(scope="module")
def result():
    return PIPELINE.run(pd.Series([1, 0, np.nan, 1, 3], pd.date_range("2020-01-01", periods=5, freq="MS"), name="flow"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.h5"


def reloaded(result, path, **options):
    result.save(path)
    return smc.load(path, **options)


def test_a_result_comes_back_whole(result, path):
    loaded = reloaded(result, path)
    same_result(loaded, result)
    assert (loaded.settings, loaded.probabilities) == (result.settings, result.probabilities)
    assert set(loaded.clouds) == set(result.clouds)
    np.testing.assert_equal(loaded.trajectories(7), result.trajectories(7))
    np.testing.assert_array_equal(loaded.observations, result.observations)
    pd.testing.assert_index_equal(loaded.index, result.index)


def test_a_forecast_needs_the_model_that_made_it(result, path):
    with pytest.raises(UnsupportedError, match="model="):
        reloaded(result, path).forecast(2)
    with pytest.raises(OptionError, match=r"model\.sigma was 1\.0 and is now 2\.0"):
        smc.load(path, model=TwoWay(sigma=2.0))
    found, expected = smc.load(path, model=TwoWay()).forecast(3), result.forecast(3)
    np.testing.assert_array_equal(found.observations.std("flow"), expected.observations.std("flow"))
    pd.testing.assert_index_equal(found.index, expected.index)


def test_a_stopped_job_forecasts_from_where_it_stands(tmp_path):
    stop(small().checkpoint(tmp_path), Y, 3)
    found, expected = smc.load(tmp_path, TwoWay()).forecast(2), small().run(Y[:3]).forecast(2)
    np.testing.assert_array_equal(found.states.mean("x"), expected.states.mean("x"))


def test_a_part_that_is_not_registered_comes_from_the_pipeline(path):
    @attrs.frozen
    class Mine(smc.Resampler):
        def ancestors(self, weights, size, rng):
            return rng.choice(len(weights), size, p=weights)

    pipeline = small().resampler(Mine())
    result = pipeline.run(Y)
    with pytest.raises(UnsupportedError, match="pass the pipeline"):
        reloaded(result, path, model=TwoWay()).forecast(1)
    assert smc.load(path, pipeline).forecast(1).states.mean("x") == result.forecast(1).states.mean("x")


def test_the_particles_can_be_left_out(result, path):
    result.save(path, particles=False)
    with pytest.raises(NotKeptError, match="particles=True"):
        smc.load(path, TwoWay()).forecast(1)


@pytest.mark.parametrize(
    "method",
    [exact.kalman, lambda *given: exact.grid(*given, bounds={"x": (-9, 12)}, nodes=200)],
    ids=["kalman", "grid"],
)
def test_an_exact_result_comes_back_and_forecasts(method, path):
    result = method(Walk(), Y)
    loaded = reloaded(result, path, model=Walk())
    same_result(loaded, result)
    assert loaded.forecast(3).states.std("x")[-1] ** 2 == pytest.approx(3.6181, abs=2e-3)
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        np.testing.assert_array_equal(dataset["smoothed_mean_x"], result.smoothed.mean("x"))


def test_a_result_of_no_steps_comes_back(path):
    with small().start() as online:
        result = online.result()
    same_result(reloaded(result, path), result)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 20, 2, name="n"),
        pd.Index([1.5, 2, 3, 4, 9]),
        pd.Index(["a", "", "c/d", "日本", "=1+1"], name="label"),
        pd.Index([datetime.date(2020, 1, day) for day in range(1, 6)]),
        pd.Index([1, 2, 3, 4, 5], dtype="Int64"),
        pd.CategoricalIndex(list("abcab"), ordered=True),
        pd.period_range("1600Q1", periods=5, freq="Q"),
        pd.period_range("2020-01", periods=5, freq="M"),
        pd.date_range("2021-03-27", periods=5, tz="Europe/Paris", name="day"),
        pd.date_range("2021-03-27T00:00+05:30", periods=5, freq="h", unit="s"),
        pd.timedelta_range("1h", periods=5, freq="h"),
        pd.interval_range(0, 5),
        pd.MultiIndex.from_product([[2020], list("abcde")], names=["year", None]),
    ],
    ids=lambda index: f"{type(index).__name__}-{index.dtype}",
)
def test_any_index_comes_back_and_opens_in_xarray(index, path):
    result = small().run(pd.Series(Y, index))
    found = reloaded(result, path).index
    assert (list(found), found.names, type(found)) == (list(result.index), result.index.names, type(result.index))
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        assert dataset["filtered_mean_x"].sizes == {"time": 5}


def test_it_opens_in_xarray_with_labelled_axes(result, path):
    result.save(path)
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        assert list(dataset.indexes["time"]) == list(result.index)
        np.testing.assert_array_equal(dataset["observations"], result.observations)
        np.testing.assert_array_equal(dataset["resampled"], result.resampled, strict=True)
        median = dataset["smoothed_quantile_x"].sel(probability=0.5)
        np.testing.assert_array_equal(median, result.smoothed.quantile("x", 0.5))
        assert (dataset.attrs["seed"], dataset.attrs["log_likelihood"]) == (5, result.log_likelihood)
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        np.testing.assert_array_equal(tree["particles/filtered_2/x"], result.particles(2)["x"])


def test_users_names_stay_apart_whatever_they_are(path):
    names = ["a/b", "a_b", "a b", "time", "particle", "log_weights", "é" * 70, "é" * 71, "smcframe"]

    class Odd(smc.Model):
        def initial(self, step):
            return {name: Normal(np.full((2, 1), n), 1) for n, name in enumerate(names)}

        def transition(self, x, step):
            return dict(x)

        def observation(self, x, step):
            return {"up/down": Normal(x["time"][0], 9), "": Normal(x["a b"][1], 9)}

    covariates = {name: np.arange(5) + n for n, name in enumerate(["extras", "particles", "ess", "time", "data"])}
    result = small(Odd()).seed(2**70).run({"up/down": Y, "": Y}, covariates=covariates)
    loaded = reloaded(result, path)
    same_result(loaded, result)
    assert (loaded.seed, loaded.series.columns) == (2**70, ["up/down", ""])
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        np.testing.assert_array_equal(dataset["ess"], result.ess)
        np.testing.assert_array_equal(dataset["covariate_ess"], covariates["ess"])
        assert sum(name.startswith("filtered_mean") for name in dataset) == len(names)


def test_the_files_describe_themselves_to_plain_h5py(tmp_path, path):
    small().checkpoint(tmp_path / "run").run(Y).save(path)
    header = json.dumps([["y"], [5, 1], []]).encode()
    digest = hashlib.sha256(header + np.array([*Y, 1, 2, 3, 4, 5, 0], "<f8").tobytes()).hexdigest()
    for each, kind in ((path, b"result"), (newest(tmp_path, "checkpoint-*"), b"checkpoint")):
        with h5py.File(each) as file:
            facts = [file.attrs[f"smcframe_{name}"] for name in ("format", "kind", "version")]
            description = json.loads(file["smcframe/description"][()])
        settings = description["settings"]
        assert facts == [1, kind, smc.__version__.encode()]
        assert (settings["seed"], settings["resample_below"], description["data"]["sha256"]) == (5, 0.5, digest)
        assert settings["model"]["options"] == {"tau": 1.0, "sigma": 1.0}
        assert settings["resampler"] == {"name": "systematic", "class": "Systematic", "options": {"sort_by": None}}
        assert settings["environment"]["numpy"] == np.__version__
    assert description["checkpoint"]["every"] == "60.0s"


def test_another_file_is_replaced_only_if_asked(result, path):
    result.save(path)
    result.save(path)  # the script was run again
    other = small().run(Y)
    with pytest.raises(StorageError, match="overwrite=True"):
        other.save(path)
    same_result(smc.load(path), result)
    other.save(path, overwrite=True)
    same_result(smc.load(path), other)
    with pytest.raises(StorageError, match="is a folder"):
        other.save(path.parent, overwrite=True)


def test_what_is_not_a_result_is_named_for_what_it_is(tmp_path):
    (tmp_path / "text.csv").write_text("y\n1\n")
    h5py.File(tmp_path / "other.h5", "w").close()
    small().checkpoint(tmp_path / "run").run(Y)
    for name, message in {
        "absent.h5": "There is no file",
        ".": "holds no checkpoint",
        "text.csv": "not an HDF5 file",
        "other.h5": "but not a result",
        "run/checkpoint-000001.h5": "give the checkpoint's folder",
    }.items():
        with pytest.raises(StorageError, match=message) as caught:
            smc.load(tmp_path / name)
        assert isinstance(caught.value, FileNotFoundError) == (name in ("absent.h5", "."))


def test_a_result_that_another_program_rewrote_loads_with_a_warning(result, path):
    result.save(path)
    truncate(path, -35)
    with h5py.File(path, "r+") as file:
        file.attrs["note"] = "mine"
    with pytest.warns(smc.SmcWarning, match="rewritten by another program"):
        same_result(smc.load(path), result)


def test_nothing_that_a_file_names_is_imported(result, path, tmp_path, monkeypatch):
    (tmp_path / "named_by_file.py").write_text("class Part: ...")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"name": "named_by_file:Part", "class": "named_by_file.Part", "options": {}}
    attrs.evolve(result, settings=result.settings | {"proposal": named}).save(path)
    with pytest.raises(UnsupportedError, match="cannot be rebuilt"):
        smc.load(path, TwoWay()).forecast(1)
    attrs.evolve(result, settings=result.settings | {"model": named}).save(path, overwrite=True)
    assert smc.load(path).model is None
    assert "named_by_file" not in sys.modules


@pytest.mark.parametrize("kind", ["link", "virtual", "external"])
def test_no_other_file_is_read_through_it(kind, result, path, tmp_path):
    def lay_out(file, arrays):
        if kind == "link":
            file["ess"] = h5py.ExternalLink(str(tmp_path / "good.h5"), "ess")
        elif kind == "virtual":
            layout = h5py.VirtualLayout((5,), float)
            layout[:] = h5py.VirtualSource(str(tmp_path / "good.h5"), "ess", (5,))
            file.create_virtual_dataset("ess", layout)
        else:
            file.create_dataset("ess", (5,), float, external=str(tmp_path / "good.h5"))
        return dict.fromkeys(arrays, "ess")

    result.save(tmp_path / "good.h5")
    files.write(path, "result", *files.read(tmp_path / "good.h5", "result"), lay_out=lay_out)
    with pytest.raises(StorageError, match=r"ess (is a link|depends on another file)"):
        smc.load(path)


def test_objects_are_never_stored(result, path):
    with pytest.raises(UnsupportedError, match="array of object"):
        attrs.evolve(result, extras={("diagnostics", "odd"): np.array([object()])}).save(path)
    assert not any(path.parent.iterdir())
