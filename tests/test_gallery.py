"""Runs every script of the gallery at its small size, and holds it to what its page says."""

import re
import runpy
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")

FOLDER = Path(__file__).parents[1] / "docs" / "examples"
SCRIPTS = sorted(path.stem for path in FOLDER.glob("*_*.py"))
SEARCH = re.compile(r"grid_search|\.mode\(|\.grids\(")
FINDINGS = {}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a script as its command would, and gives its variables."""
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.syspath_prepend(FOLDER)

    def script(name, *options):
        path = str(FOLDER / f"{name}.py")
        monkeypatch.setattr(sys, "argv", [path, "--size", "small", "--out", str(tmp_path), *map(str, options)])
        return types.SimpleNamespace(**runpy.run_path(path, run_name="__main__"))

    return script


def finding(check):
    FINDINGS[check.__name__] = check
    return check


def falls(values):
    return np.all(np.diff(values) < 0)


@finding
def kitagawa1996_one_step(ran):
    np.testing.assert_allclose(ran.table.loc[1000], ran.table.exact[1000], atol=0.12)


@finding
def kitagawa1996_filter(ran):
    np.testing.assert_allclose(ran.table["log-likelihood"], ran.table.exact, atol=1.5)
    assert ran.table["distance from the exact mean"].max() < 0.04
    assert ran.table.exact["Cauchy"] > ran.table.exact["Gaussian"] + 2


@finding
def kitagawa1996_particles(ran):
    slopes = np.polyfit(np.log(ran.table.index), np.log(ran.table[["D1", "D2"]]), 1)[0]
    np.testing.assert_allclose(slopes, [-1, -0.5], atol=0.1)


@finding
def kitagawa1996_priors(ran):
    for table in ran.tables.values():
        assert np.ptp(table["mean"][:3]) < 2.5
        assert table["mean"]["at 2"] < table["mean"].drop("at 2").min() - 3


@finding
def kitagawa1996_fixed_point(ran):
    distinct = ran.table["distinct values"]
    assert falls(distinct) and distinct[1] == 1000 and 40 < distinct[50] < 200 and distinct[500] < 25
    assert ran.table["J, exact from final"][50] < ran.table["J, particles from exact"][50] / 10


@finding
def kitagawa1996_smoothers(ran):
    assert (ran.table.iloc[3:].max() < ran.table.iloc[:3].min()).all()
    assert ran.table.iloc[3:].max(axis=None) < 0.15  # over seeds, that of Cauchy noise ranges from 0.02 to 0.13


@finding
def kitagawa1996_outliers(ran):
    assert ran.table.AIC.idxmin() == "normal, cauchy"
    assert ran.found >= 7 and ran.false_alarms <= 1


@finding
def kitagawa1996_seasonal(ran):
    assert ran.table.AIC["mixture"] < ran.table.AIC["Gaussian"]


@finding
def kitagawa1996_nonlinear(ran):
    signs, heights = ran.table["wrong signs"], ran.table["log-likelihood"]
    assert max(signs["particles"], signs["grid"]) <= 5 < 15 < signs["extended Kalman"]
    assert heights["particles"] == pytest.approx(heights["grid"], abs=2)


@finding
def kitagawa1996_moving_variance(ran):
    volatility = ran.result.smoothed.median("volatility")
    assert np.median(volatility[660:710]) > 3 * np.median(volatility[:200])  # the falls of late 1998


@finding
def kitagawa1996_resampling(ran):
    ours, printed = ran.table.iloc[::2], ran.table.iloc[1::2]
    np.testing.assert_allclose(ours.to_numpy() / printed.to_numpy(), 1, atol=0.4)


@finding
def kitagawa1998_cauchy(ran):
    modes = ran.table["mode of log10 tau2"]
    assert modes["self-organizing, grid"] == pytest.approx(modes["maximum likelihood"], abs=0.4)
    jumps = np.abs(np.diff(ran.result.smoothed.median("level"))) > 0.3
    assert all(jumps[at - 6 : at + 5].any() for at in (100, 200)) and jumps.sum() < 8


@finding
def kitagawa1998_priors(ran):
    heights = ran.table["log-likelihood"]
    assert np.ptp(heights[:6]) < 1.6
    assert heights.idxmax() == "at 0" and heights["at 2"] < heights[:6].min() - 4


@finding
def kitagawa1998_pearson(ran):
    assert ran.table["noise.shape"]["here"] < 1.5
    spread = ran.result.filtered.std("theta2")
    assert spread[-1] < spread[99] / 2


@finding
def kitagawa1998_seismic(ran):
    for model in ("Gaussian walk, rao-blackwell", "walk with leaps"):
        found = ran.table.loc[model]
        assert abs(found["arrival"] - ran.table["arrival"]["truth"]) <= 20  # the smoother's lag
        assert found["at its peak"] - found["log10 tau2 before"] > 3
    assert ran.options["background.tau2"] == pytest.approx(0.49, rel=0.3)


@finding
def kitagawa1998_nonlinear(ran):
    signs = np.sign(ran.results["unknown"].smoothed.median("x")) == np.sign(ran.truth["x"])
    assert signs.mean() > 0.8
    known, unknown = ran.spread["error, known"], ran.spread["error, unknown"]
    assert known.mean() < unknown.mean() and unknown.max() < 0.7 * ran.truth["x"].std()
    assert unknown[ran.middle] == unknown.median()


@finding
def kitagawa1998_precision(ran):
    ours = ran.table.iloc[::2]
    assert (ours["m = 10,000"] < ours["m = 1,000"] / 2).all()
    assert (ours.loc["k = 7"] > 3 * ours.loc["k = 1"]).all()
    assert ran.spread["least"][7] > ran.spread["greatest"][1]


@finding
def kitagawa1998_frequency(ran):
    assert ran.search.parameters["frequency"] == 1.2 and ran.peaks >= 3


@finding
def kitagawa1998_seasonal(ran):
    trend, seasonal = ran.result.smoothed.mean("trend"), ran.result.smoothed.mean("seasonal")
    assert np.median(np.abs(np.diff(trend, 2))) < 0.1 * np.median(np.abs(np.diff(np.log(ran.y), 2)))
    assert np.corrcoef(seasonal[12:], seasonal[:-12])[0, 1] > 0.9


@finding
def kitagawa1998_factors(ran):
    assert ran.nonlinear == pytest.approx(ran.linear) and max(ran.apart.values()) < 1e-6


@finding
def yano_initialization(ran):
    early, late = ran.table.iloc[::2], ran.table.iloc[1::2]
    assert (early["backward"] < 0.7 * early["filter"]).all()
    assert early["initialized filter"].mean() < 0.5 * early["filter"].mean()
    assert (late["backward"] > 0.85 * late["filter"]).all()
    assert ran.starts["mean"].abs().max() < 3 and ran.starts["deviation"].min() > 1.3


@finding
def yano_kalman(ran):
    away = ran.table["deviations from Kalman"]
    assert away["fixed lag 20"] < 0.1 < 0.6 < away["the same, m = 100,000"]
    assert away["backward equation"] == pytest.approx(away["filter"], rel=0.2)


@finding
def higuchi1997_step(ran):
    assert "reported" not in ran.runs.best.verdict().kinds | ran.runs.worst.verdict().kinds
    assert ran.table["from Cauchy"]["best"] < 0.08 and ran.table["error"]["worst"] < 0.15


@finding
def higuchi1997_rates(ran):
    assert ran.search.parameters["proposal.crossover"] == 0.05
    assert ran.search.surface[0, 0] > ran.search.surface[0, -1] + 3  # at little crossover, mutation matters


@finding
def higuchi1997_seasonal(ran):
    assert "reported" not in ran.results["genetic"].verdict().kinds
    assert (ran.table.loc["genetic", ["trend error", "seasonal error"]] < 0.3 * ran.y.std()).all()


@finding
def higuchi1997_cycle(ran):
    assert "reported" not in ran.best.verdict().kinds
    assert ran.table.drop(columns="log-likelihood").max(axis=None) < 0.2


@finding
def higuchi_switching_variances(ran):
    right = ran.table["share of regimes right"]
    assert right["smoothed"] > max(0.9, right["filtered"])


@finding
def higuchi_switching_trend(ran):
    likeliest = ran.table[ran.REGIMES].idxmax(axis=1)
    assert list(likeliest[:3]) == ran.REGIMES
    assert ran.table["trend.slope"]["variance 0.25, sloping"] < ran.table["trend.slope"]["variance 0.01, sloping"]


@finding
def higuchi_switching_search(ran):
    assert ran.search.surface.shape == (2, 2, 2, 2)
    best, worst, _ = ran.table["error of level"]
    assert best == pytest.approx(worst, rel=0.3) and max(best, worst) < 0.1


@finding
def higuchi_switching_seasonal(ran):
    assert np.corrcoef(ran.first_order, ran.change)[0, 1] < -0.4


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_shows_its_finding_and_writes_what_its_page_shows(name, run, tmp_path):
    FINDINGS[name](run(name))
    written = {path.name for path in tmp_path.iterdir()}
    assert any(each.endswith(".png") for each in written)
    assert written == {path.name for path in FOLDER.glob(f"output/{name}*")}


def test_the_pages_show_every_script_figure_and_table():
    pages = "".join(page.read_text(encoding="utf-8") for page in FOLDER.glob("*.md"))
    assert set(re.findall(r"output/([\w.]+\w)", pages)) == {path.name for path in FOLDER.glob("output/*")}
    assert set(re.findall(r"literalinclude} (\w+)\.py", pages)) >= set(SCRIPTS) == set(FINDINGS)
    assert all(name in (FOLDER / "index.md").read_text(encoding="utf-8") for name in SCRIPTS)
    assert sum(path.stat().st_size for path in FOLDER.glob("output/*")) < 3e6


@pytest.mark.parametrize("name", [name for name in SCRIPTS if SEARCH.search((FOLDER / f"{name}.py").read_text())])
def test_no_estimate_on_the_pages_is_an_edge_of_its_grid(name):
    """Unless it is 0, which no rate or variance can pass, and its section says so."""
    grid = pd.read_csv(FOLDER / "output" / f"{name}_grid.csv", thousands=",")
    edges = grid[(grid["estimate"] <= grid["from"]) | (grid["estimate"] >= grid["to"])]
    assert (edges["estimate"] == 0).all(), edges
    sections = "".join(page.read_text(encoding="utf-8") for page in FOLDER.glob("*.md")).split("\n## ")
    (section,) = (" ".join(each.split()) for each in sections if f"{name}_grid.csv" in each)
    assert ("natural bound" in section) == (not edges.empty)


def test_the_scripts_use_the_public_interface_alone():
    public = ("smcframe", "smcframe.distributions", "smcframe.smoothers", "smcframe_models")
    for path in FOLDER.glob("*.py"):
        text = path.read_text(encoding="utf-8")
        assert set(re.findall(r"(?:from|import) (smcframe[\w.]*)", text)) <= set(public), path.name
        assert not re.search(r"(?<!self)\._[a-z]", text), path.name


def test_a_file_takes_the_place_of_the_series(run, data_file):
    ran = run("kitagawa1998_priors", "--data", data_file("pfilter_sample.csv"), "--column", "y")
    assert ran.table["log-likelihood"]["N(0, 4)"] == pytest.approx(-591.56, abs=0.1)


def test_a_file_has_no_truth_to_compare_with(run, tmp_path):
    y = np.repeat([5.0, 7.0], 30) + np.random.default_rng(0).normal(0, 0.1, 60)
    y[10] = np.nan
    pd.Series(y, pd.period_range("2001Q1", periods=60, freq="Q")).to_csv(path := tmp_path / "own.csv")
    ran = run("higuchi_switching_trend", "--data", path)
    assert ran.table["error of the level"].isna().all()
    assert ran.result.smoothed.mean("trend.jump")[30] > 0.9


@pytest.mark.parametrize(
    ("text", "message"),
    [("a,b\n5,2\n3,4\n4,1\n", "choose one with --column"), ("a\n5\n-3\n4\n", "must be positive"), (None, "own.csv")],
)
def test_a_file_that_will_not_do_is_refused(text, message, run, tmp_path, capsys):
    if text:
        (tmp_path / "own.csv").write_text(text)
    with pytest.raises(SystemExit, match="2"):
        run("kitagawa1996_outliers", "--data", tmp_path / "own.csv")
    assert message in capsys.readouterr().err


def test_one_command_runs_the_scripts_from_any_folder(tmp_path):
    command = [sys.executable, FOLDER / "run.py", "--only", "one_step", "--size", "small", "--out", "here"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=500)
    assert sorted(path.suffix for path in (tmp_path / "here").iterdir()) == [".csv", ".png"]
