"""Files of format 1, which every later version must read, whatever its random numbers, libraries or processor."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import smcframe as smc
from smcframe.errors import StorageError
from smcframe.storage import history, smooth
from support.format_1 import COVARIATES, LAG, STOPPED, STOPPED_AT, River, Y, pipeline_of, readings
from support.saving import At
from support.walk import posterior

FILES = Path(__file__).with_name("format_1")
pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning", "ignore:.*(other draws|another environment)")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FILES / "checkpoint", tmp_path / "checkpoint")


def exact(through, tau=0.7):
    return posterior(Y.to_numpy() - 0.5 * COVARIATES["dam"], through, tau, 0.9)


def test_the_result_opens_whole():
    result, expected = smc.load(FILES / "result.h5"), json.loads((FILES / "result.json").read_text())
    found = readings(result)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        # Weights and means of paths are worked out on reading, so they may be rounded otherwise.
        np.testing.assert_allclose(found[name], values, rtol=1e-12, atol=1e-14, err_msg=name)
    assert (list(result.index), result.index.name) == (list(Y.index), "month")
    assert result.settings["model"]["options"] == {"tau": 0.7, "sigma": 0.9, "effect": 0.5}
    with xr.open_dataset(FILES / "result.h5", engine="h5netcdf") as dataset:
        np.testing.assert_array_equal(dataset["smoothed_mean_level"], expected["smoothed moments"][0])


def test_the_result_forecasts():
    result = smc.load(FILES / "result.h5", model=River())
    forecast = result.forecast(1, covariates={"dam": [0.0]})
    error = np.hypot(0.7, result.filtered.std("level")[-1]) / np.sqrt(result.ess[-1])
    assert forecast.states.mean("level")[0] == pytest.approx(result.filtered.mean("level")[-1], abs=5 * error)
    assert str(forecast.index[0])[:10] == "2002-01-01"


def estimates(result):
    return np.array([result.log_likelihood, *result.filtered.mean("level"), *result.smoothed.mean("level")])


def exact_estimates(tau):
    steps = range(1, len(Y) + 1)
    means = [exact(t + lag, tau)[1][t] for lag in (0, LAG) for t in steps]
    return np.array([exact(None, tau)[0], *means])


def test_the_checkpoint_is_finished_within_monte_carlo_error(folder):
    so_far, watcher = smc.load(folder), At()
    assert len(so_far) == STOPPED_AT
    with pytest.warns(smc.SmcWarning, match="another environment"):
        result = STOPPED.checkpoint(folder, history=True).observe(watcher).run(Y, covariates=COVARIATES)
    assert (result.seed, watcher.seen[0]) == (2, ("filter", STOPPED_AT + 1))
    np.testing.assert_array_equal(result.increments[:STOPPED_AT], so_far.increments)
    others = [estimates(STOPPED.seed(seed).run(Y, covariates=COVARIATES)) for seed in range(100, 160)]
    error = np.std(others, axis=0, ddof=1)
    assert np.max(np.abs(estimates(result) - exact_estimates(0.7)) / error) < 5
    assert np.max(np.abs(estimates(result) - exact_estimates(0.45)) / error) > 5


def test_the_checkpoints_history_is_read_and_smoothed(folder):
    so_far, stored = smc.load(folder), history(folder)
    means = [stored.particles(t).weights @ stored.particles(t)["level"] for t in stored.steps[1:]]
    np.testing.assert_allclose(means, so_far.filtered.mean("level"), rtol=1e-10)
    _, means, deviations = exact(STOPPED_AT)
    smoothed = smooth(folder, River(), "backward-simulation").smoothed.mean("level")
    rows = slice(1, STOPPED_AT + 1)
    assert np.all(np.abs(smoothed - means[rows]) < 5 * deviations[rows] / np.sqrt(so_far.ess.min()))


def test_the_checkpoint_still_refuses_another_job(folder):
    with pytest.raises(StorageError, match=r"model\.tau was 0\.7"):
        STOPPED.set(tau=0.8).checkpoint(folder, history=True).run(Y, covariates=COVARIATES)
    edited = type("River", (River,), {"observation": lambda self, x, step: smc.distributions.Normal(x["level"], 0.9)})
    with pytest.raises(StorageError, match=r"River\.observation gives other values at step 5"):
        pipeline_of(edited()).checkpoint(folder, history=True).run(Y, covariates=COVARIATES)
