"""The command's files of format 1, which every later version must read, wherever they have been moved."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe import exact
from smcframe_models import Trend
from support.format_1 import RUN_LINE, Y

FILES = Path(__file__).parents[1] / "storage" / "format_1"
FITTED = Trend(tau2=0.5, sigma2=0.796, x0_mean=2.1, x0_variance=6.53)


@pytest.fixture(autouse=True)
def stored(folder):
    shutil.copytree(FILES / "command", folder, dirs_exist_ok=True)
    Path("fit/result.h5").touch()  # it was written after the jobs, but git keeps no times


@pytest.fixture
def summary():
    return json.loads(Path("fit/summary.json").read_text())


def test_a_fits_folder_is_shown_as_it_was_printed(command, summary):
    assert command("show fit").out.strip() == Path("fit/summary.txt").read_text("utf-8").strip()
    shown = command("show fit --json").json
    assert (shown["parameters"], shown["forecast"]) == ({"tau2": 0.5}, summary["forecast"])


def test_an_exact_result_opens_whole():
    found, written = smc.load("fit/result.h5").to_frame(), pd.read_csv("fit/states.csv")
    columns = [name for name in written if written[name].dtype.kind == "f"]
    assert len(columns) > 20
    np.testing.assert_allclose(found[columns], written[columns], rtol=1e-12, atol=1e-14)


def test_a_forecast_starts_from_the_stored_result(facts, summary, monkeypatch):
    monkeypatch.setattr(exact, "kalman", lambda *_, **__: pytest.fail("the data were filtered again"))
    found, expected = facts("forecast fit --steps 5 --no-out")["forecast"], summary["forecast"]
    assert found["index"] == [*expected["index"], "2002-03", "2002-04", "2002-05"]
    for statistic in ("mean", "std"):
        values = found["observations"]["flow"][statistic]
        assert values[:2] == pytest.approx(expected["observations"]["flow"][statistic], rel=1e-9)


def test_a_fits_jobs_run_again(facts, summary):
    again = facts("run fit --no-out")
    assert again["parameters"] == {"tau2": 0.5}
    assert again["log_likelihood"] == pytest.approx(summary["log_likelihood"], abs=1)
    fitted = facts("run fit/fitted.toml --no-out")
    assert fitted["log_likelihood"] == pytest.approx(smc.load("fit/result.h5").log_likelihood, rel=1e-9)
    assert fitted["log_likelihood"] == pytest.approx(exact.kalman(FITTED, Y).log_likelihood, rel=1e-9)
    assert not any("has changed" in note for note in fitted["notes"])


@pytest.mark.parametrize("job", ["own.toml", "own/job.toml"])
def test_a_users_job_and_the_one_written_from_it_keep_their_meaning(facts, job):
    found = facts(f"run {job} --out again")
    settings, result = found["settings"], smc.load("again/result.h5")
    plain = {"particles": 200, "block": 64, "seed": 4, "stream": ["replicate", 2], "resample_below": 0.8, "keep": [5]}
    assert plain.items() <= settings.items()
    assert (settings["proposal"]["options"]["draws"], settings["smoother"]["options"]["lag"]) == (2, 3)
    assert (settings["resampler"]["name"], result.probabilities) == ("stratified", (0.05, 0.5, 0.95))
    assert (len(found["forecast"]["index"]), np.isnan(result.observations).sum()) == (3, 2)

    outer = settings["model"]["options"]
    unknown, inner = outer["unknowns"]["tau2"]["options"], outer["model"]["options"]
    weather, trend = inner["switches"]["weather"]["options"], inner["model"]["options"]
    assert (unknown["prior"]["options"]["low"], unknown["transform"], unknown["walk"]) == (-4, "log10", 0.01)
    assert (weather["stay"], weather["regimes"]) == (0.9, {"calm": {}, "wild": {"sigma2": 9.0}})
    assert (trend["noise"]["options"]["df"], trend["x0"]["options"]["high"]) == (4, 4)
    assert (trend["order"], trend["sigma2"]) == (1, 1.0)  # the files leave these to the defaults


def test_a_stopped_command_carries_on_with_what_it_settled(facts):
    so_far = smc.load("saved")
    with Path("flow.csv").open("a") as file:
        file.write("2002-01-01,9.5\n2002-02-01,7.1\n")  # a model suited to these too would be another job
    found = facts(f"{RUN_LINE} --seed 3")
    assert any("settled when the checkpoint began" in note for note in found["notes"])
    assert (found["steps"], found["settings"]["model"]["options"]["tau2"]) == (14, 0.0291)
    assert any("another environment" in each for each in found["warnings"])
    assert smc.load("saved").increments[:1].tolist() == so_far.increments.tolist()


def test_a_folder_of_many_runs_is_shown(command):
    shutil.copytree(FILES / "calls" / "grid-search", "search")
    shown = command("show search --json").json
    assert (shown["job"], shown["tasks"], shown["seed"]) == ("grid_search", 4, 3)
    assert shown["fitted"] == ["tau", "proposal.draws"]
