import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import smcframe as smc
from smcframe.distributions import Uniform

WALK = "fit walk.csv --model mine.py:Walk"


def exact(y, step, noise):
    """The likelihood of `Walk`, from its covariance matrix."""
    t = np.arange(1, len(y) + 1)
    return stats.multivariate_normal(cov=4 + step**2 * np.minimum.outer(t, t) + noise**2 * np.eye(len(y))).logpdf(
        y["y"]
    )


def best(function):
    found = optimize.minimize_scalar(lambda value: -function(value), bounds=(0.05, 3), method="bounded")
    return found.x, -found.fun


def test_a_search_finds_the_exact_maximum_and_writes_the_fitted_job(facts, command, walk):
    found = command(f"{WALK} --free step=0: --starts 1 --profile step --out results --json").json
    step, top = best(lambda step: exact(walk, step, 1))
    assert found["parameters"] == {"step": pytest.approx(step, abs=0.01)}
    assert (found["log_likelihood"], found["aic"]) == pytest.approx((top, 2 - 2 * top), abs=0.01)
    assert [exact(walk, end, 1) for end in found["intervals"]["step"]] == pytest.approx([top - 1.92] * 2, abs=0.3)
    assert Path("results/fit.png").read_bytes().startswith(b"\x89PNG")
    plain = facts("run results/fitted.toml")
    assert "parameters" not in plain and plain["log_likelihood"] == pytest.approx(found["log_likelihood"])
    assert facts("forecast results")["forecast"] == found["forecast"]


def test_a_library_model_needs_no_flags(facts, command):
    suited, found = facts("run walk.csv --model trend"), facts("fit walk.csv --model trend --checkpoint saved")
    assert "a fit of tau2, sigma2 by maximum likelihood" in command("show saved").out
    assert list(found["parameters"]) == ["tau2", "sigma2"]
    assert suited["log_likelihood"] - 1e-3 <= found["log_likelihood"] < suited["log_likelihood"] + 1


def test_the_options_of_a_function_can_be_fitted(facts, walk):
    found = facts("fit walk.csv --model mine.py:tied --free ratio=0:5 --starts 1")
    ratio, _ = best(lambda ratio: exact(walk, ratio, 2 * ratio))
    assert found["parameters"]["ratio"] == pytest.approx(ratio, abs=0.01)
    assert found["settings"]["model"]["options"]["noise"] == 2 * found["parameters"]["ratio"]


def test_a_parameter_within_an_added_term_or_a_wrapper_reaches_the_fitted_run(facts):
    few = "--particles 30 --no-compile --smoother none"
    found = facts(f"fit sales.csv --model seasonal --set ar.coefficients=[0.1] --values ar.coefficients[0]=0.7 {few}")
    assert found["settings"]["model"]["options"]["ar"]["options"]["coefficients"] == [0.7]
    wrapper = '[[wrappers]]\nname = "self-organizing"\nunknowns.step = { prior = 0, transform = "log", walk = 0.5 }'
    Path("job.toml").write_text(f'data = "walk.csv"\nmodel = "mine.py:Walk"\n{wrapper}')
    found = facts(f"fit job.toml --values step.walk=0.01 --values noise=0.1,1 {few} --out results")
    assert found["parameters"] == {"step.walk": 0.01, "noise": 1}
    again = facts("run results/fitted.toml --set step.walk=0.02")["settings"]["model"]["options"]
    assert (again["unknowns"]["step"]["options"]["walk"], again["model"]["options"]["noise"]) == (0.02, 1)


def test_iterated_filtering_nears_the_maximum_and_its_job_file_repeats_it(facts, walk):
    options = "--set step=2 --set fit.iterations=15 --set fit.replicates=3 --starts 1 --particles 200 --no-compile"
    found = facts(f"{WALK} --free step=0: --by if2 {options} --seed 1 --out results")
    assert exact(walk, found["parameters"]["step"], 1) > best(lambda step: exact(walk, step, 1))[1] - 1
    assert found["standard_error"] > 0
    again = facts("run results/job.toml")
    assert (again["parameters"], again["log_likelihood"]) == (found["parameters"], found["log_likelihood"])


def test_ifad_takes_its_options_and_standard_errors_are_those_of_the_exact_curvature(command, facts, walk):
    options = "--set fit.iterations=2 --set fit.steps=20 --starts 1 --standard-errors --no-out"
    found = facts(f"{WALK} --free step=0: --by ifad {options} --seed 1")
    step, top = found["parameters"]["step"], best(lambda step: exact(walk, step, 1))[1]
    low, middle, high = (exact(walk, step + each, 1) for each in (-1e-3, 0, 1e-3))
    assert middle > top - 0.1
    assert found["parameter_errors"]["step"] == pytest.approx(1e-3 / np.sqrt(2 * middle - low - high), rel=0.15)
    assert "standard error" in command(f"{WALK} --free step=0: --method kalman --standard-errors --no-out").out


def test_pmmh_gives_the_librarys_draws_and_resumes_with_its_seed(command, facts, walk):
    line = f"{WALK} --prior 'step=Uniform(0,2)' --draws 12 --warmup 4 --chains 2 --particles 50 --no-compile"
    command(f"{line} --checkpoint saved --budget 0s", 75)
    assert "a fit of step by pmmh" in command("show saved").out
    found = facts(f"{line} --checkpoint saved --out results")
    pipeline = smc.Pipeline(runpy.run_path("mine.py")["Walk"]()).particles(50).seed(found["seed"]).compile(False)
    with pytest.warns(smc.SmcWarning):
        expected = smc.inference.pmmh(pipeline, walk, {"step": Uniform(0, 2)}, 12, 2, warmup=4)
    draws = pd.read_csv("results/fit.csv", converters={"step": float})
    np.testing.assert_array_equal(draws["step"], expected.draws["step"].ravel())
    assert found["posterior"]["step"]["rhat"] == expected.rhat["step"]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "--free NAME=LOW:HIGH. Choose from: step, noise."),
        ("--free stpe", "Did you mean 'step'"),
        ("--free step=1", "--free step=1: give NAME"),
        ("--free step --draws 5", "--draws: A fit by search does not take draws"),
        ("--free step --profile noise", "--profile: 'noise' is not one of the fitted"),
        ("--by pmmh", "--prior"),
        ("--prior step=flat", "The prior of 'step'"),
    ],
)
def test_a_mistake_in_a_fit_is_refused(command, flags, words):
    assert words in command(f"{WALK} {flags}", 2).err


def test_show_gives_a_fits_estimates_and_describes_its_checkpoint(command, facts):
    found = facts(f"{WALK} --values step=0.2,0.5,3 --particles 30 --no-compile --checkpoint saved --out results")
    assert command("show results --json").json == found
    assert "Estimates:" in command("show results").out
    saved = command("show saved --json").json
    assert (saved["fitted"], saved["tasks"], saved["seed"]) == (["step"], 3, found["seed"])
    assert "a fit of step by a grid" in command("show saved").out
    smc.exact.kalman("trend", [1.0, 2.0]).save("results/result.h5", overwrite=True)
    assert command("show results --json").json["steps"] == 2


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize(
    ("flags", "shown"),
    [("--free pair=simplex", "simplex"), ("--set 'fit.free.pair=[[0,0.1],2]' --profile pair[1]", "0.1 to 2")],
)
def test_a_vector_is_fitted_and_reported(command, walk, flags, shown):
    with Path("mine.py").open("a") as file:
        file.write(
            "@attrs.frozen\nclass Paired(Walk):\n    pair: tuple = (0.5, 0.5)\n"
            "    def observation(self, x, step):\n        return Normal(x['x'] + self.pair[0], self.pair[1])\n"
        )
    walk[:8].to_csv("walk.csv")
    line = f"fit walk.csv --model mine.py:Paired {flags} --starts 1 --particles 8 --seed 1 --no-out"
    assert shown in command(line).out
