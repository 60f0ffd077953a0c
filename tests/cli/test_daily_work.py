"""The command with no model named: its choice, its bands, categories and holidays, and backtests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import smcframe as smc
from smcframe import exact, inference
from smcframe_models import automatic, holidays


def test_the_command_chooses_what_automatic_does_and_writes_the_bands_asked_for(command, sales):
    out = command("forecast sales.csv --levels 80,95 --predictions --no-plots --out o").out
    assert "season of 12 steps" in " ".join(out.split())
    result = exact.kalman(automatic(sales), sales)
    forecast, predictions = pd.read_csv("o/forecast.csv"), pd.read_csv("o/predictions.csv")
    for percent in (2.5, 10, 50, 90, 97.5):
        assert percent == 50 or f" {percent}%" in out
        column = f"observations_q{percent}_sales"
        np.testing.assert_allclose(forecast[column], result.forecast(12).observations.quantile(None, percent / 100))
        np.testing.assert_allclose(predictions[column], result.predictions().quantile(None, percent / 100))
    assert {"smoothed_mean_trend", "smoothed_mean_seasonal", "adjusted", "noise"} <= set(pd.read_csv("o/states.csv"))
    assert "percentages" in command("run sales.csv --levels 0.8", 2).err


@pytest.mark.parametrize(
    ("flags", "path", "value"),
    [
        ("sales.csv --set trend.order=1", "trend.order", 1),
        ("sales.csv --set trend.damping=0.5", "trend.damping", 0.5),
        ("sales.csv --set seasons.slow.period=30.5", "seasons.slow.period", 30.5),
        ("walk.csv --set order=2", "order", 2),
        ("walk.csv --set damping=0.5", "damping", 0.5),
        ("walk.csv --set period=[5,12.5]", "seasonal.period", 5),
    ],
)
def test_a_path_that_is_set_picks_a_model_that_has_it(command, flags, path, value):
    command(f"run {flags} --no-plots --out o")
    assert f"{path}={value}," in Path("o/summary.txt").read_text().replace("\nData", ",")


@pytest.fixture
def shop():
    """Sales up to 2 July, and the sky for three days more."""
    dates = pd.date_range(end="2024-07-05", periods=240, name="day")
    rng = np.random.default_rng(0)
    sky = pd.Series(rng.choice(["clear", "rain"], 240), dates).mask(dates > "2024-07-02", "rain")
    y = 5 * (sky == "rain") - 9 * holidays(dates, "US")["holiday"] + rng.normal(0, 0.3, 240)
    frame = pd.DataFrame({"y": y[:-3], "sky": sky, "code": np.where(sky == "rain", 7, 3)}, dates)
    frame.to_csv("shop.csv")
    frame[:-3].to_csv("past.csv")
    frame[-3:].to_csv("future.csv")
    return frame


@pytest.mark.parametrize(
    "flags", ["shop.csv --covariate sky", "shop.csv --categorical code", "past.csv --covariate sky --future future.csv"]
)
def test_categories_and_holidays_reach_the_forecast_and_the_job_file(command, shop, flags):
    command(f"run {flags} --column y --holidays US --no-plots --out o")
    np.testing.assert_allclose(pd.read_csv("o/forecast.csv")["observations_mean_y"], [5, -4, 5], atol=0.5)
    command("run o/job.toml --no-plots --out again")
    assert Path("again/forecast.csv").read_text() == Path("o/forecast.csv").read_text()


def test_holidays_alone_need_no_future_rows(command, shop):
    command("run past.csv --column y --holidays US --forecast 20 --no-plots --out o")
    assert pd.read_csv("o/forecast.csv")["observations_mean_y"].argmin() == 1


def test_levels_that_cannot_be_estimated_are_refused(command, shop):
    shop.assign(sky=[*shop["sky"][:-1], "hail"], note=[f"n{row}" for row in range(240)]).to_csv("shop.csv")
    assert "'hail'" in command("run shop.csv --column y --covariate sky", 1).err
    assert "237 level(s)" in command("run shop.csv --column y --covariate note", 1).err


def test_a_backtest_settles_the_model_before_its_first_origin(command, sales):
    facts = command("backtest sales.csv --horizon 6 --origins 4 --json --out o").json
    expected = inference.backtest(automatic(sales[:111]), sales, horizon=6, origins=4)
    found = [facts["mase"], facts["crps"], facts["coverage"]["0.8"], facts["naive"]["mase"]]
    assert found == pytest.approx([expected.mase, expected.crps, expected.coverage[0.8], expected.naive.mase])
    np.testing.assert_allclose(pd.read_csv("o/backtest.csv")["median"], expected.frame["median"])
    with Image.open("o/backtest.png") as picture:
        assert picture.width == 1170
    assert "MASE" in command("show o").out


def test_a_backtest_refits_on_request(facts, sales):
    found = facts("backtest sales.csv --horizon 2 --origins 4 --refit 2 --levels 50 --no-out")
    model = smc.Pipeline("trend")
    expected = inference.backtest(model, sales, horizon=2, origins=4, refit=automatic, refit_every=2, levels=[0.5])
    assert (found["crps"], found["coverage"]["0.5"]) == pytest.approx((expected.crps, expected.coverage[0.5]))


def test_a_backtest_refuses_what_it_cannot_do(command):
    assert "fewer origins" in command("backtest walk.csv --origins 500", 2).err
    assert "Kalman filter or particles" in command("backtest walk.csv --method extended-kalman", 2).err


def test_a_methods_option_may_be_a_word_and_a_checkpoint_names_one_that_changed(command):
    line = "run walk.csv --model mine.py:Walk --method etkf --no-compile --no-out --checkpoint saved"
    assert "inflation=adaptive" in command(f"{line} --set method.inflation=adaptive").out.replace("'", "")
    assert "method.inflation was 'adaptive' and is now 1.0" in command(line, 1).err
    assert "--set method.radius=" in command("run walk.csv --method letkf", 2).err
