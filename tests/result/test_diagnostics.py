"""The verdict passes a right model, and names what is wrong with a wrong one."""

import functools
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import signal, special, stats

import smcframe as smc
from smcframe import exact
from smcframe.data.convert import as_series
from smcframe.distributions import Normal
from smcframe.result import residual_tests
from support.walk import Walk

STEPS = 400


def level(rng):
    return np.cumsum(rng.normal(0, 0.1, STEPS))


def judged(y):
    return exact.kalman(Walk(tau=0.1), y, smooth=False, quantiles=[]).verdict()


@functools.cache
def template():
    return exact.extended_kalman(Walk(), [0.0])


def with_residuals(scores):
    """A result whose residuals are these, to spare a run for each of hundreds of series."""
    return attrs.evolve(template(), series=as_series(scores), columns={("residuals",): special.ndtr(scores)})


@pytest.mark.parametrize(("steps", "columns", "series"), [(25, 1, 1000), (150, 1, 1000), (60, 8, 300)])
def test_about_one_right_model_in_a_hundred_is_doubted(steps, columns, series):
    rng, alarms = np.random.default_rng(1), 0
    for _ in range(series):
        scores = 0.6 * rng.normal(size=(steps, 1)) + 0.8 * rng.normal(size=(steps, columns))
        scores[rng.random(scores.shape) < 0.1] = np.nan
        alarms += not with_residuals(scores).verdict().ok
    assert alarms <= stats.binom.ppf(0.999, series, 0.01)


def test_particle_runs_of_the_true_model_pass():
    pipeline = smc.Pipeline(Walk(tau=0.3)).particles(500).summaries(residuals=True, quantiles=[])
    verdicts = [
        pipeline.seed(n).run(smc.simulate(pipeline.model, 120, seed=n).observations).verdict() for n in range(20)
    ]
    assert sum(bool(each.kinds - {"few particles"}) for each in verdicts) <= 1
    assert "predictions fit the data" in str(next(each for each in verdicts if each.ok))


WRONG = {
    "narrow": (lambda rng: rng.normal(0, 1.3, STEPS), "Raise the noise"),
    "wide": (lambda rng: rng.normal(0, 0.75, STEPS), "Lower the noise"),
    "tails": (lambda rng: rng.standard_t(3, STEPS) / np.sqrt(3), "t or Cauchy"),
    "correlation": (lambda rng: signal.lfilter([0.87], [1, -0.5], rng.normal(size=STEPS)), "too slowly"),
    "clustering": (lambda rng: rng.normal(size=STEPS) * np.repeat([0.5, 1.3] * 4, STEPS // 8), "variance move"),
    "bias": (lambda rng: rng.normal(size=STEPS) + 0.04 * np.arange(STEPS), "too low"),
}


@pytest.mark.parametrize("kind", WRONG)
def test_a_wrong_model_is_flagged_with_its_remedy(kind):
    noise, remedy = WRONG[kind]
    for seed in range(5):
        rng = np.random.default_rng(seed)
        verdict = judged(level(rng) + noise(rng))
        assert not verdict.ok
        assert remedy in {each.kind: each.message for each in verdict.findings}[kind]


def test_a_missing_season_is_named_by_its_period():
    rng = np.random.default_rng(0)
    verdict = judged(level(rng) + rng.normal(0, 0.8, STEPS) + np.resize([1.6, 0, -0.3, 0.1, -0.6, -0.2, -0.6], STEPS))
    assert verdict.kinds == {"correlation"}
    assert int(verdict.warnings[0].split("period ")[1].split(",")[0]) == 7


def test_an_outlier_is_named_by_its_date_and_as_nothing_else():
    rng = np.random.default_rng(0)
    y = pd.Series(level(rng) + rng.normal(size=STEPS), pd.date_range("2020-01-01", periods=STEPS))
    y["2020-03-01"] += 9
    verdict = judged(y)
    assert verdict.kinds == {"tails"}
    assert "2020-03-01" in verdict.warnings[0]


def test_skewed_errors_are_flagged():
    scores = stats.skewnorm(20).rvs(3000, random_state=1)
    scores = np.minimum((scores - scores.mean()) / scores.std(), 2.9)
    assert with_residuals(scores[:, None]).verdict().kinds == {"shape"}


def test_a_slight_flaw_in_a_long_series_is_let_pass():
    assert with_residuals(np.random.default_rng(0).normal(0.03, 1.04, (50_000, 1))).verdict().ok


def test_the_tail_test_is_scipys():
    scores = np.random.default_rng(0).standard_t(6, 200)
    assert residual_tests._tails(scores).p_value == pytest.approx(
        stats.kurtosistest(scores, alternative="greater").pvalue
    )


@attrs.frozen
class Lorenz96(smc.Model):
    size: int = 40

    def initial(self, step):
        return {"x": Normal(np.linspace(-2, 6, self.size)[:, None], 0.01)}

    def transition(self, x, step):
        def slope(z):
            return (np.roll(z, -1, 0) - np.roll(z, 2, 0)) * np.roll(z, 1, 0) - z + 8

        middle = x["x"] + 0.025 * slope(x["x"])
        return {"x": Normal(x["x"] + 0.05 * slope(middle), 0.01)}

    def observation(self, x, step):
        return Normal(x["x"], 1.0)


def on_lorenz(size):
    states, y = smc.simulate(Lorenz96(size), 300, seed=1)
    pipeline = smc.Pipeline(Lorenz96(size)).particles(300).seed(2).compile(False)
    result = pipeline.summaries(residuals=True, quantiles=[], predicted=False).run(y)
    return result, np.sqrt(np.mean((result.filtered.mean("x") - states["x"][-300:])[-100:] ** 2))


def test_a_filter_that_has_lost_the_state_is_flagged_though_its_ess_is_healthy():
    with pytest.warns(smc.SmcWarning, match="lost the state"):
        result, error = on_lorenz(40)
    assert error > 3
    assert np.median(result.ess[-100:]) > 30
    assert result.verdict().kinds <= {"lost", "few particles", "collapse"}
    assert "ESS looks healthy" in {each.kind: each.message for each in result.verdict().findings}["lost"]


def test_the_same_filter_passes_where_it_keeps_the_state():
    result, error = on_lorenz(5)
    assert error < 0.5
    assert result.verdict().ok


def test_a_brief_loss_is_dated_and_the_rest_is_still_judged():
    scores = np.random.default_rng(0).normal(0, 0.6, (400, 1))
    scores[100:112] = 6
    verdict = with_residuals(scores).verdict()
    assert verdict.kinds == {"lost", "wide"}
    assert "from step 101 to step 112, 100%" in verdict.warnings[0]


@pytest.mark.parametrize(("columns", "scale"), [(1, 2.0), (40, 2.0), (40, 5.0)])
def test_errors_that_are_large_but_do_not_last_are_not_a_loss(columns, scale):
    kinds = with_residuals(np.random.default_rng(0).normal(0, scale, (300, columns))).verdict().kinds
    assert "narrow" in kinds
    assert "lost" not in kinds


def test_one_shock_to_every_column_is_not_a_loss():
    scores = np.random.default_rng(0).normal(size=(100, 40))
    scores[50:55] += 8
    assert "lost" not in with_residuals(scores).verdict().kinds


def test_the_weights_are_judged_without_residuals():
    pipeline = smc.Pipeline(Walk(sigma=0.02)).particles(1000).seed(1)
    verdict = pipeline.run(np.zeros(30)).verdict()
    assert verdict.kinds == {"few particles"}
    assert "residuals=True" in verdict.unchecked[0]
    with pytest.warns(smc.SmcWarning, match="collapsed") as caught:
        verdict = pipeline.run([0.0, 30.0]).verdict()
    assert verdict.warnings == [str(caught[0].message)]


def test_what_a_part_warned_of_is_kept_in_the_file(tmp_path):
    pipeline = smc.Pipeline(Walk()).particles(200).seed(1).smoother("stored-path")
    for name, run in {
        "stored paths have collapsed": lambda: pipeline.run(np.zeros(150)),
        "widen the bounds": lambda: exact.grid(Walk(), [0.0, 2.0], bounds={"x": (-1, 1)}),
    }.items():
        with warnings.catch_warnings(action="ignore"):
            run().save(tmp_path / "result.h5", overwrite=True)
        assert any(name in each for each in smc.load(tmp_path / "result.h5").verdict().warnings)


@pytest.mark.parametrize("y", [[1.0], [np.nan] * 30, [0.0] * 19])
def test_too_few_observations_are_not_called_a_good_fit(y):
    verdict = judged(y)
    assert verdict.ok
    assert "20 observations" in verdict.unchecked[0]
    assert "fit the data" not in str(verdict)


def test_constant_data_are_judged_without_a_division_by_zero():
    assert "wide" in judged(np.zeros(100)).kinds
