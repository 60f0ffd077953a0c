import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Cauchy, Normal, Uniform
from smcframe_models import Trend

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")  # so few particles collapse

HEAD = 'particles = 100\nseed = 3\ncompile = false\nsuit = false\ndata = "walk.csv"\n'
PLAIN = 'seed = 1\n\n[data]\nfile = "walk.csv"\n\n[model]\nname = "trend"\ntau2 = 0.25\n'


@pytest.fixture
def same(facts, walk):
    """Holds a job, and the job that its run writes, to the bits of a pipeline."""

    def check(text, pipeline):
        Path("job.toml").write_text(HEAD + text)
        expected = pipeline.particles(100, block=pipeline.plan.block).seed(3).compile(False).run(walk)
        assert facts("run job.toml --out results")["log_likelihood"] == expected.log_likelihood
        assert facts("run results/job.toml --no-out")["log_likelihood"] == expected.log_likelihood
        return smc.load("results/result.h5"), expected

    return check


def test_a_job_can_set_every_call_of_a_pipeline(same):
    Path("watch.py").write_text(
        "class Watch:\n    def smcframe_run_start(self, steps):\n        open('seen', 'w').write(str(steps))\n"
    )
    text = """
        block = 32
        stream = ["replicate", 2]
        resample_below = 1
        keep = [5]
        observers = ["watch.py:Watch"]
        proposal = { name = "system-noise", draws = 2 }
        resampler = { name = "deterministic", offset = 0.25, sort_by = "level" }
        smoother = { name = "fixed-point", at = 4 }
        executor = { name = "threads", workers = 2 }
        checkpoint = { folder = "saved", every = 40, history = true, thin = 10 }
        summaries = { quantiles = [0.1, 0.9], covariance = true, density = { level = [-9, 9] } }
        [model]
        name = "trend"
        noise = { kind = "t", df = 5 }
        x0 = "Uniform(-4, high=4)"
    """
    pipeline = smc.Pipeline(Trend(noise={"kind": "t", "df": 5}, x0=Uniform(-4, 4))).particles(100, block=32)
    pipeline = pipeline.stream("replicate", 2).resample_below(1).proposal("system-noise", draws=2).keep(5)
    pipeline = pipeline.resampler("deterministic", offset=0.25, sort_by="level").smoother("fixed-point", at=4)
    found, expected = same(text, pipeline.summaries(quantiles=[0.1, 0.9], density={"level": (-9, 9)}))
    np.testing.assert_array_equal(found.smoothed.quantile("level"), expected.smoothed.quantile("level"))
    np.testing.assert_array_equal(found.filtered.density("level"), expected.filtered.density("level"))
    np.testing.assert_array_equal(found.particles(5)["level"], expected.particles(5)["level"])
    assert Path("seen").read_text() == "60"
    assert list(smc.storage.history("saved").steps) == list(range(0, 61, 10))


def test_wrappers_nest_and_take_distributions_functions_and_whole_models(same):
    text = """
        model = "mine.py:Walk"

        [[wrappers]]
        name = "switching"
        [wrappers.switches.weather]
        stay = 0.9
        regimes.calm = { noise = 0.5 }
        regimes.wild = { noise = { prior = "Normal(1, 0.2)", transform = "log" } }

        [[wrappers]]
        name = "self-organizing"
        joint = "mine.py:joint"
        unknowns.theta = { prior = { class = "Uniform", low = -2, high = 0 }, walk = "Cauchy(0, 0.001)" }
        unknowns.weather.stay = { prior = "Uniform(1, 5)", transform = "logit" }

        [set]
        theta.prior.high = 0.5
    """
    mine = runpy.run_path("mine.py")
    weather = smc.Switch({"calm": {"noise": 0.5}, "wild": {"noise": smc.Unknown(Normal(1, 0.2), "log")}}, stay=0.9)
    unknowns = {"theta": smc.Unknown(Uniform(-2, 0.5), walk=Cauchy(0, 0.001))}
    unknowns["weather.stay"] = smc.Unknown(Uniform(1, 5), "logit")
    same(
        text,
        smc.Pipeline(smc.SelfOrganizing(smc.Switching(mine["Walk"](), weather=weather), unknowns, joint=mine["joint"])),
    )


def test_a_regime_may_be_another_model(same):
    text = """
        model = "trend"
        [[wrappers]]
        name = "switching"
        switches.shape.regimes = { calm = {}, jumpy.model = { name = "trend", noise = "cauchy" } }
    """
    same(text, smc.Pipeline(smc.Switching(Trend(), shape=smc.Switch({"calm": {}, "jumpy": Trend(noise="cauchy")}))))


@pytest.mark.parametrize("lines", ["trend.tau2 = 0.02", '"trend.tau2" = 0.02', "[model.trend]\ntau2 = 0.02"])
def test_a_dotted_key_changes_that_parameter_alone(same, lines):
    text = f'proposal = "system-noise"\n[model]\nname = "seasonal"\nperiod = 3\n{lines}'
    same(text, smc.Pipeline("seasonal", period=3, **{"trend.tau2": 0.02}))


def test_a_users_parts_arrays_and_suited_values_go_through_the_job_file(facts):
    Path("parts.py").write_text("""
import attrs, numpy as np, smcframe as smc
from mine import Walk
from smcframe.distributions import Normal

@attrs.frozen
class Mapped(Walk):
    name: str = ""
    table: np.ndarray = None
    start: object = None

    def initial(self, step):
        return {"x": self.start}

    @classmethod
    def suited_to(cls, y, covariates=None, **options):
        return {"start": Normal(y.iloc[0, 0], np.float64(3)), "name": "Normal(0, 1)"} | options

@attrs.frozen
class Choice(smc.Resampler):
    def ancestors(self, weights, size, rng):
        return rng.choice(len(weights), size, p=weights)
""")
    np.save("table.npy", np.arange(4.0))
    model = '[model]\nname = "parts.py:Mapped"\ntable = { array = "table.npy" }'
    Path("job.toml").write_text(HEAD.replace("suit = false", 'resampler = "parts.py:Choice"') + model)
    first = facts("run job.toml --out results")
    options = first["settings"]["model"]["options"]
    assert (options["table"], options["name"], options["start"]["options"]["scale"]) == (
        [0, 1, 2, 3],
        "Normal(0, 1)",
        3,
    )
    assert first["settings"]["resampler"]["class"] == "Choice"
    assert facts("run results")["settings"] == first["settings"]


def test_the_exact_methods_agree_from_a_job(facts):
    Path("job.toml").write_text(PLAIN)
    kalman = facts("run job.toml")["log_likelihood"]
    for method in ("extended-kalman", "unscented-kalman"):
        assert facts(f"run job.toml --method {method}")["log_likelihood"] == pytest.approx(kalman)
    on_grid = facts("run job.toml --set grid.bounds.level=[-15,15] --set grid.nodes=300")
    assert (on_grid["method"], on_grid["log_likelihood"]) == ("grid", pytest.approx(kalman, abs=0.05))


def test_flags_prevail_over_the_file(facts):
    facts("run walk.csv --model trend --set tau2=0.25 --out results")
    found = facts("run results/job.toml --set tau2=0.5 --particles 50 --no-compile --smoother none")["settings"]
    assert (found["model"]["options"]["tau2"], found["particles"], found["smoother"]) == (0.5, 50, None)
    assert facts("run results/job.toml --model mine.py:Walk")["settings"]["model"]["class"] == "Walk"


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("\n", "\r\n").encode(),
        PLAIN.replace("\n", "\r").encode(),
        PLAIN.replace('.csv"', '.csv"\ncolumn = "y"').encode(),
    ],
)
def test_a_job_file_is_read_as_editors_save_it(facts, content):
    Path("plain.toml").write_text(PLAIN)
    Path("JOB.TOML").write_bytes(content)
    assert facts("run JOB.TOML")["log_likelihood"] == facts("run plain.toml")["log_likelihood"]


WRAPPER = '[[wrappers]]\nname = "self-organizing"\n'


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("particle = 5\n" + PLAIN, ["key particle:", "Did you mean 'particles'"]),
        ('particles = "many"\n' + PLAIN, ["key particles:", "a number"]),
        ("particles = -5\n" + PLAIN, ["key particles:", "whole number"]),
        (PLAIN + "particles = 5", ["key model.particles:", "belongs at the top"]),
        (PLAIN + 'column = "y"', ["key model.column:", "under [data]"]),
        (PLAIN + "sigma2 = -1", ["key model.sigma2:", "-1"]),
        (PLAIN + "sigma = 1", ["key model.sigma:", "Did you mean 'sigma2'"]),
        (PLAIN + 'x0 = "Unifrom(0, 1)"', ["key model.x0:", "Did you mean 'Uniform'"]),
        (PLAIN + "x0 = \"Normal(open('touched', 'w'))\"", ["key model.x0:", "no distribution 'open'"]),
        (PLAIN + '[smoother]\nname = "fixed-lag"\nlag = -1', ["key smoother.lag:"]),
        (PLAIN + '[smoother]\nname = "fixed-lag"\nlags = 1', ["key smoother.lags:", "Did you mean 'lag'"]),
        (PLAIN + '[smoother]\nname = "lagged"', ["key smoother.name:", "fixed-lag"]),
        (PLAIN + "[checkpoint]\nevery = 5", ["key checkpoint", "folder"]),
        (PLAIN + '[checkpoint]\nfolder = "a"\nevery = "soon"', ["key checkpoint.every:"]),
        (PLAIN + "[checkpoint]\nfolder = 5", ["key checkpoint"]),
        (PLAIN + "[summaries]\nquantile = [0.5]", ["key summaries.quantile:", "'quantiles'"]),
        (PLAIN + "[forecast]\nsteps = 1.5", ["key forecast.steps:"]),
        (PLAIN + "[fit]\ndraws = 5", ["key fit.draws:", "by search"]),
        (PLAIN + "[fit]\nfree.tau2 = [1, 0]", ["key fit", "bounds of 'tau2'"]),
        (PLAIN + WRAPPER + "unknowns.tau2 = { prior = 0, walks = 1 }", ["key wrappers[0].unknowns.tau2:", "'walk'"]),
        (PLAIN + WRAPPER + 'unknowns.tau = { prior = "Normal(0, 1)" }', ["key wrappers[0]:", "'tau2'"]),
        (PLAIN + '[wrappers]\nname = "switching"', ["key wrappers:", "[[wrappers]]"]),
        (PLAIN.replace("file", "path"), ["key data.path:", "file"]),
        (PLAIN.replace('.csv"', '.csv"\ndecimal = ";"'), ["key data.decimal:"]),
        (PLAIN.replace('"trend"', "trend"), ["line 7:", "between quotes"]),
        (PLAIN.replace('"trend"', "\u201ctrend\u201d"), ["line 7:", "straight quotes"]),
        (PLAIN.replace("0.25", "0,25"), ["line 8:", "decimal point"]),
        (PLAIN.replace("walk.csv", r"C:\data\walk.csv"), ["line 4:", "single quotes"]),
        (PLAIN.replace("walk.csv", r"C:\temp\new.csv"), ["key data.file:", "single quotes"]),
        ("suit = False\n" + PLAIN, ["line 1:", "lower case"]),
        ("format = 2\n" + PLAIN, ["format 2", "upgrade"]),
        ("", ["key data.file:"]),
    ],
)
def test_a_mistake_is_named_by_its_key_or_line(command, text, words):
    Path("job.toml").write_text(text, encoding="utf-8")
    message = command("run job.toml", 2).err
    assert all(word in message for word in ["job.toml", *words]), message
    assert sorted(path.name for path in Path().iterdir()) == ["job.toml", "mine.py", "sales.csv", "walk.csv"]


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("#" * 2**21, "1,048,576 bytes"),
        ("a = " + "[" * 100_000, "32 levels"),
        ("a = " + "{a = " * 40 + "1" + "}" * 40, "32 levels"),
        ("a." * 300_000 + "a = 1", "32 levels"),
        ("[" + "a." * 300_000 + "a]", "32 levels"),
        ("a = {" + "a." * 300_000 + "a = 1}", "32 levels"),
    ],
    ids=range(6),
)
def test_a_job_past_a_limit_is_refused_before_it_is_parsed(command, monkeypatch, text, limit):
    if "a." in text:  # the parser would take minutes over these
        monkeypatch.setattr("tomllib.loads", None)
    Path("job.toml").write_text(text)
    assert limit in command("run job.toml", 2).err


def test_the_manuals_job_files_run(facts, walk):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text()
    walk.rename(columns={"y": "flow"}).to_csv("data.csv")
    full, fit = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    Path("job.toml").write_text(full)
    assert facts("run job.toml --no-compile --particles 50")["forecast"]["probabilities"] == [0.05, 0.5, 0.95]
    Path("job.toml").write_text(fit)
    assert list(facts("run job.toml")["parameters"]) == ["tau2", "sigma2"]


def test_the_two_names_of_the_bootstrap_filter_are_one_job(facts):
    Path("job.toml").write_text(HEAD + 'model = "trend"\nproposal = { name = "system-noise", draws = 2 }\n')
    first = facts("run job.toml --checkpoint saved --no-out")
    again = facts("run job.toml --checkpoint saved --no-out --proposal bootstrap")
    assert again["settings"]["proposal"] == first["settings"]["proposal"]
    assert "settled when the checkpoint began" in again["notes"][0]
