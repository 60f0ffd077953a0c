import io
import json
import runpy
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.parts import registry

WALK = "run walk.csv --model mine.py:Walk"
FEW = "--particles 200 --seed 1 --no-compile"
MODELS = [each.name for each in registry().entries if each.kind == "model" and each.source == "smcframe"]


def written(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_the_demo_finds_the_drop_on_the_compiled_path(command):
    Path("smcframe-demo.png").write_text("mine")
    found = command("demo --json").json
    assert (found["year"], found["compiled"], found["plot"]) == (1899, True, "smcframe-demo-2.png")
    assert Path(found["plot"]).read_bytes().startswith(b"\x89PNG")
    assert Path("smcframe-demo.png").read_text() == "mine"
    assert -639 < found["log_likelihood"] < -637


def test_the_nile_has_its_reference_likelihood(facts):
    nile = Path(smc.__file__).parent / "cli" / "nile.csv"
    values = "--set tau2=1469.1 --set sigma2=15099 --set x0_mean=1000 --set x0_variance=1e5"
    exact = facts(f"run {nile} --column flow --model trend {values}")
    assert (exact["method"], exact["log_likelihood"]) == ("kalman", pytest.approx(-639.306901, abs=1e-6))
    rough = facts(f"run {nile} --column flow --model trend {values} --particles 5000 --seed 1 --no-compile")
    assert (rough["method"], rough["log_likelihood"]) == ("particles", pytest.approx(-639.306901, abs=0.5))


def test_flags_give_the_bits_of_the_same_pipeline(facts, walk):
    flags = "--set step=0.4 --resampler stratified --resample-below 0.8 --set smoother.lag=3 --workers 2 --block 64"
    found = facts(f"{WALK} {FEW} {flags} --out results")
    pipeline = smc.Pipeline(runpy.run_path("mine.py")["Walk"](step=0.4)).particles(200, block=64).seed(1).compile(False)
    result = pipeline.resampler("stratified").resample_below(0.8).smoother("fixed-lag", lag=3).run(walk)
    assert found["log_likelihood"] == result.log_likelihood
    table = pd.read_csv("results/states.csv", index_col="year", converters={"smoothed_mean_x": float})
    np.testing.assert_array_equal(table["smoothed_mean_x"], result.smoothed.mean("x"))


def test_one_command_gives_a_decomposition_a_forecast_and_a_verdict(command, sales):
    text = command("run sales.csv").out
    assert "Verdict: No sign of trouble" in text
    assert "Kalman" in text and "times a season of 12 steps" in " ".join(text.split())
    files = written("sales-results")
    assert all(files[f"{name}.png"].startswith(b"\x89PNG") for name in ("states", "forecast", "diagnostics"))
    assert "Kalman" in files["job.toml"].decode()
    states, ahead = (pd.read_csv(f"sales-results/{name}.csv", index_col=0) for name in ("states", "forecast"))
    season = 0.3 * np.sin(2 * np.pi * np.arange(132) / 12)
    np.testing.assert_allclose(states["smoothed_mean_seasonal"], season[:120], atol=0.03)
    assert list(ahead.index[[0, -1]]) == ["2020-01", "2020-12"]
    truth = np.exp(5 + 0.01 * np.arange(132) + season)[120:]
    np.testing.assert_allclose(ahead["observations_q50_sales"], truth, rtol=0.05)


def test_a_wrong_model_gets_a_warning_in_the_verdict(facts):
    verdict = facts("run sales.csv --model trend")["verdict"]
    assert not verdict["ok"]
    assert "correlation" in [each["kind"] for each in verdict["findings"]]


def test_returns_get_a_volatility_model(facts):
    _, y = smc.simulate(smc.Pipeline("stochastic-volatility", sigma=0.3).model, 400, seed=1)
    np.savetxt("returns.txt", y)
    assert facts(f"run returns.txt {FEW}")["settings"]["model"]["name"] == "stochastic-volatility"


def test_particles_on_a_monthly_model_are_rao_blackwellised_and_say_so(facts):
    exact = facts("run sales.csv --model seasonal")
    found = facts("run sales.csv --model seasonal --particles 20 --out results")
    assert found["log_likelihood"] == pytest.approx(exact["log_likelihood"], abs=1e-6)
    assert any("rao-blackwell" in note for note in found["notes"])
    assert tomllib.loads(Path("results/job.toml").read_text())["proposal"] == {"name": "rao-blackwell"}
    plain = facts(f"run sales.csv --model seasonal --proposal system-noise {FEW}")
    assert plain["settings"]["proposal"]["name"] == "system-noise"


@pytest.mark.parametrize("name", [name for name in MODELS if not name.startswith("lorenz")])
def test_every_registered_model_of_one_column_runs_and_its_job_file_repeats_it(facts, name):
    t = np.arange(124 if name == "seismic" else 32)
    values = 10 + 0.05 * t + np.resize([1, -0.5, -1, 0.5], len(t)) + np.random.default_rng(0).normal(0, 0.3, len(t))
    pd.Series(values, pd.period_range("1990Q1", periods=len(t), freq="Q"), name="y").to_csv("quarters.csv")
    first = facts(f"run quarters.csv --model {name} --particles 40 --no-compile --forecast 2 --out first")
    again = facts("run first/job.toml --out again")
    assert np.isfinite(first["log_likelihood"])
    assert again["settings"] == first["settings"]
    for file in ("states.csv", "forecast.csv"):
        assert written("again")[file] == written("first")[file]


def test_what_was_piped_in_is_kept_so_that_the_run_can_be_repeated(facts, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("walk.csv").read_bytes())))
    first = facts("run - --model trend")
    assert facts("run smcframe-results")["log_likelihood"] == first["log_likelihood"]
    assert facts("run smcframe-results --out smcframe-results --overwrite")["steps"] == 60


def test_a_project_can_be_moved_with_its_results(facts, folder, monkeypatch):
    Path("project").mkdir()
    for name in ("walk.csv", "mine.py"):
        Path(name).rename(f"project/{name}")
    first = facts(f"run project/walk.csv --model project/mine.py:Walk {FEW} --out project/results")
    Path("project").rename("moved")
    monkeypatch.chdir("moved/results")
    assert facts("run job.toml --no-out")["log_likelihood"] == first["log_likelihood"]


def test_a_nightly_rerun_continues_with_the_model_of_the_first_night(facts, command, walk):
    line = (
        "run nightly.csv --set noise=cauchy --particles 200 --no-compile --checkpoint saved --out results --overwrite"
    )
    walk[:40].to_csv("nightly.csv")
    first = facts(line)
    Path("first.toml").write_text(Path("results/job.toml").read_text().replace("../saved", "other").replace("../", ""))
    for rows in (50, 60):
        walk[:rows].to_csv("nightly.csv")
        later = facts(line)
        assert (later["steps"], later["settings"]) == (rows, first["settings"])
    unbroken = facts("run first.toml")
    assert unbroken["log_likelihood"] == later["log_likelihood"]
    assert "The data file has changed since the job file was written." in unbroken["notes"]
    assert facts("run nightly.csv --set noise=cauchy --no-compile")["settings"]["model"] != first["settings"]["model"]
    assert "particles was 200 and is now 300" in command(line.replace("200", "300"), 1).err
    assert "holds a different job" in command(line.replace("cauchy", "t"), 1).err
    assert facts(line)["log_likelihood"] == later["log_likelihood"]


def test_a_stopped_job_has_its_own_status_and_can_be_shown_and_finished(facts, command):
    command(f"{WALK} {FEW} --checkpoint saved --budget 0s --out results", 75)
    assert not Path("results").exists()
    assert "Unfinished" in command("show saved").out
    finished = facts(f"{WALK} {FEW} --checkpoint saved --out results")
    assert finished["log_likelihood"] == facts(f"{WALK} {FEW}")["log_likelihood"]
    for path in ("saved", "results", "results/result.h5"):
        assert command(f"show {path} --json").json["log_likelihood"] == finished["log_likelihood"]


def test_nothing_is_overwritten_unless_asked(facts, command):
    facts(f"{WALK} --out results")
    Path("results/notes.txt").write_text("mine")
    before = written("results")
    assert "--overwrite" in command(f"{WALK} --set step=2 --out results", 1).err
    assert written("results") == before
    facts(f"{WALK} --set step=2 --out results --overwrite --forecast 0")
    after = written("results")
    assert after.keys() == before.keys() - {"forecast.csv"}
    assert after["notes.txt"] == b"mine" and after["states.csv"] != before["states.csv"]
    assert [Path(facts(WALK)["files"][0]).parent.name for _ in range(2)] == ["walk-results", "walk-results-2"]


def test_the_users_own_data_and_job_file_are_never_replaced(facts, command):
    Path("job.toml").write_text(mine := 'data = "walk.csv"\nmodel = "trend"\n')
    assert "job-as-run.toml" in facts("run job.toml --out . --overwrite")["files"]
    assert Path("job.toml").read_text() == mine
    assert "would replace the data" in command("run states.csv --column y --out . --overwrite", 1).err


def test_overwriting_spares_files_of_the_users_that_only_share_a_name(facts):
    for name in (mine := ("job.toml", "input.dat", "fit.csv")):
        Path(name).write_text("mine")
    for _ in range(2):
        found = facts(f"{WALK} --out . --overwrite")
        assert [Path(name).read_text() for name in mine] == ["mine"] * 3
    assert json.loads(Path("summary.json").read_text()) == found
    assert facts("forecast . --no-out")["forecast"] == found["forecast"]


def test_json_stays_valid_when_the_likelihood_is_zero_and_the_model_prints(command):
    outcome = command(f"run walk.csv --model mine.py:Narrow {FEW} --json", 1)
    assert (outcome.json["log_likelihood"], outcome.json["impossible_step"]) == (None, 1)
    assert "1951" in outcome.err and "looking" in outcome.err


def test_numeric_times_reach_the_model(facts):
    Path("uneven.csv").write_text("time,y\n0.5,1\n1,2\n5,1.5\n5.25,3\n")
    model = runpy.run_path("mine.py")["Walk"]()
    expected = smc.exact.kalman_log_likelihood(model, [1, 2, 1.5, 3], times=[0.5, 1, 5, 5.25], t0=-2)
    assert facts("run uneven.csv --model mine.py:Walk --t0 -2")["log_likelihood"] == pytest.approx(expected)


def test_a_name_stays_text_on_the_terminal_and_in_a_spreadsheet(command, walk):
    walk.rename(columns={"y": "=1+1 $x_$ \x1b[31m"}).to_csv("odd.csv")
    assert "\x1b" not in command("run odd.csv --model trend --out results --no-plots").out
    assert ",'=1+1" in Path("results/states.csv").read_text().splitlines()[0]
    command("run results --no-out")


def test_without_matplotlib_the_numbers_still_come(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "smcframe[plot]" in command(f"{WALK} --out results").err
    assert "states.csv" in written("results")


def test_the_summary_lists_the_parameters_that_count_and_no_others(command, walk):
    walk.assign(y=walk["y"].abs().round(), x=np.arange(60) % 2).to_csv("counts.csv")
    flags = "--set errors=poisson --set sigma2=3 --set trend.order=1 --set ar.coefficients=[0.25]"
    outcome = command(f"run counts.csv --covariate x --model additive {flags} {FEW} --no-out")
    listed = outcome.out.partition("Parameters")[2].partition("Data")[0]
    assert all(each in listed for each in ("trend.tau2=", "ar.coefficients=[0.25]", "regression.coefficients.x="))
    assert not any(each in listed for each in ("sigma2", "slope", "regression.tau2"))
    assert "sigma2 has no effect" in outcome.err


def test_a_flag_with_no_effect_is_named(command, walk):
    outcome = command(f"{WALK} --method kalman --seed 3 --fill-covariates --no-out --out results")
    assert all(f"{flag} has no effect" in outcome.err for flag in ("--seed", "--fill-covariates", "--out"))


CONCLUDING = """
import numpy as np
import smcframe as smc

class Counting(smc.Smoother):
    def conclude(self, memory, context):
        return {("steps",): np.array(len(context.series)), ("ends", "y"): context.series.values[[0, -1], 0],
                ("table",): np.ones((200, 100))}
"""


def test_what_a_smoother_concludes_is_printed_and_shown_again(command, facts, walk):
    Path("counting.py").write_text(CONCLUDING)
    line = "run walk.csv --model mine.py:Walk --particles 200 --no-compile --seed 1"
    printed = command(f"{line} --smoother counting.py:Counting --no-plots --out results").out
    ends = walk["y"].iloc[[0, -1]].tolist()
    for text in (printed, command("show results/result.h5").out):
        rows = [" ".join(each.split()) for each in text.partition("Concluded by the smoother:")[2].splitlines()]
        assert {"steps 60", f"ends y {ends[0]}, {ends[1]}", "table an array of shape (200, 100)"} <= set(rows)
    found = command("show results --json").json["extras"]
    assert found == {"steps": 60, "ends y": ends, "table": {"shape": [200, 100]}}
    assert "Concluded" not in command(f"{line} --no-out").out


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("run --workers 2", "--workers has no effect, since each worker takes whole blocks, and 200 particles make 1"),
        ("run --workers 3 --block 100", "--workers has no effect beyond 2"),
        ("run --workers 2 --block 100", None),
        ("run --workers 1", None),
        (
            "run --workers 2 --method kalman",
            "ignores particles, compile, executor (--particles, --no-compile, --workers)",
        ),
        ("fit --workers 2 --executor threads --values step=0.4,0.5", None),
        ("fit --workers 2 --prior step=Uniform(0.1,1) --chains 1 --draws 4 --warmup 2", "--workers has no effect"),
    ],
)
def test_workers_that_have_no_effect_are_pointed_out(facts, line, warning):
    found = facts(f"{line} walk.csv --model mine.py:Walk --particles 200 --no-compile --seed 1 --no-out")["warnings"]
    assert [warning in each for each in found if "--workers" in each] == [True] * (warning is not None)
