from pathlib import Path

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def prices():
    """Demand falls by 2 for each unit of price. The last three months have only their prices."""
    rng = np.random.default_rng(3)
    price = (100 + rng.normal(0, 3, 63)).round(1)
    demand = 250 - 2 * price + np.cumsum(rng.normal(0, 0.1, 63)) + rng.normal(0, 0.5, 63)
    frame = pd.DataFrame({"demand": demand, "price": price}, pd.period_range("2015-01", periods=63, freq="M"))
    frame.iloc[60:, 0] = np.nan
    frame.rename_axis("month").to_csv("prices.csv")
    return frame.rename_axis("month")


def means(found):
    return next(iter(found["forecast"]["observations"].values()))["mean"]


def test_a_forecast_from_a_folder_is_that_of_its_job(facts, command, monkeypatch):
    line = "walk.csv --model trend --particles 200 --seed 1 --no-compile"
    direct = facts(f"forecast {line} --steps 30")
    facts(f"run {line} --out results")
    monkeypatch.setattr("smcframe.Pipeline.run", None)  # the saved result is enough
    assert facts("forecast results --steps 30")["forecast"] == direct["forecast"]
    assert direct["forecast"]["index"] == list(range(2011, 2041))
    assert "2022" in command("forecast results/result.h5 --steps 15 --no-out").out


def test_rows_with_covariates_alone_are_the_steps_to_forecast(facts, prices):
    found = facts("run prices.csv --covariate PRICE --out results")
    assert (found["steps"], found["forecast"]["index"]) == (60, ["2020-01", "2020-02", "2020-03"])
    np.testing.assert_allclose(means(found), 250 - 2 * prices["price"][60:], atol=2)
    states = pd.read_csv("results/states.csv")
    assert states["smoothed_mean_regression.PRICE"].iloc[-1] == pytest.approx(-2, abs=0.1)
    assert states["smoothed_std_trend"].max() < 0.5  # which it would not be, were the price measured from zero
    assert facts("run results")["forecast"] == found["forecast"]


def test_future_covariates_may_be_in_another_file(facts, command, prices):
    expected = facts("forecast prices.csv --column demand --covariate price")["forecast"]
    prices[:60].to_csv("past.csv")
    prices[["price"]][55:].to_csv("dated.csv")
    prices[["price"]][60:].to_csv("bare.csv", index=False)
    line = "forecast past.csv --column demand --covariate price"
    for name in ("dated.csv", "bare.csv"):
        assert facts(f"{line} --future {name}")["forecast"] == expected
    assert "--future" in command(line, 2).err
    assert "There are 3 such rows" in command(f"{line} --future bare.csv --steps 4", 2).err


def test_a_gap_in_a_covariate_is_filled_only_where_nothing_was_observed_or_on_request(facts, command, prices):
    line = "run gaps.csv --column demand --covariate price --model additive"
    prices.drop(prices.index[10]).to_csv("gaps.csv")
    assert any("carried over 1 gap" in note for note in facts(line)["notes"])
    prices.assign(price=prices["price"].mask(np.arange(63) == 10)).to_csv("gaps.csv")
    assert "'price' has no value at 2015-11" in command(line, 1).err
    assert facts(f"{line} --fill-covariates")["steps"] == 60


def test_a_covariate_that_the_model_ignores_is_pointed_out(facts, prices):
    (warning,) = facts("run prices.csv --column demand --covariate price --model trend")["warnings"]
    assert "The covariates ['price'] have no effect" in warning
    warning = facts("run prices.csv --column demand --covariate price --model nonlinear-growth")["warnings"][0]
    assert "does not seem to read the covariate 'price'" in warning


def test_trading_days_carry_on_as_weekdays(facts):
    days = pd.bdate_range("2024-01-08", periods=60).insert(0, pd.Timestamp("2024-01-06"))
    pd.Series(np.sin(np.arange(61.0)), days, name="y").to_csv("days.csv")
    found = facts("forecast days.csv --model trend --steps 2 --skipped ignore")
    assert found["forecast"]["index"] == ["2024-04-01", "2024-04-02"]
    assert Path(found["files"][0]).exists()


@pytest.mark.parametrize("labels", [None, range(1901, 1964), pd.date_range("2024-01-13", periods=63)])
def test_future_rows_that_skip_a_period_are_not_forecast_under_the_wrong_dates(command, prices, labels):
    if labels is not None:
        prices = prices.set_axis(pd.Index(labels, name="year" if isinstance(labels, range) else "date"))
    prices[:60].to_csv("past.csv")
    prices[["price"]][61:].to_csv("late.csv")
    assert "late.csv: " in command("forecast past.csv --covariate price --future late.csv", 1).err


def test_a_gap_in_the_future_covariates_is_named(facts, prices):
    prices.drop(prices.index[61]).to_csv("gap.csv")
    found = facts("run gap.csv --covariate price --model additive")
    assert found["forecast"]["index"] == ["2020-01"]
    assert "A forecast must stop before 2020-02, where price has no value." in found["notes"]


def test_a_long_gap_that_the_model_would_take_for_one_step_is_named(facts, walk):
    times = np.cumsum(np.resize([1.0, 1.3, 0.6], 60)) + 100 * (np.arange(60) >= 30)
    walk.set_axis(pd.Index(times.round(1), name="time")).to_csv("apart.csv")
    assert any("gap before step 31" in each for each in facts("run apart.csv --model trend")["warnings"])
