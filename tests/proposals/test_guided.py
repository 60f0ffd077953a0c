"""`guided`, `auxiliary` and several noise draws a particle, against Kalman and the grid."""

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Cauchy, Gamma, Laplace, Normal, Poisson, StudentT, Uniform
from smcframe.errors import ImpossibleObservationError, ModelError, OptionError, UnsupportedError
from smcframe_models import NonlinearGrowth, StochasticVolatility
from support.judging import Companion, Flowing, Remembering, assert_close, assert_stages, seeded
from support.sketch import sketch
from support.walk import Walk, Y, errors_from, posterior

GAPPY = [1.0, np.nan, 2.0, 1.0, np.nan, 3.0]
BOTH = ["guided", "auxiliary"]


@attrs.frozen
class Helped(Walk):
    def guide(self, x, step):
        return {"x": Normal((x["x"] + step.y) / 2, 0.8)}

    def look_ahead(self, x, step):
        return Normal(x["x"], np.sqrt(2))


@attrs.frozen
class Misled(Walk):
    """A guide that leans away from the data, and a look-ahead that rules out most of the right particles."""

    def guide(self, x, step):
        return {"x": StudentT(4, x["x"] - 0.1 * step.y, 1.3)}

    def look_ahead(self, x, step):
        return Uniform(x["x"] + 0.5, x["x"] + 2.5)


def run_by(model, proposal, particles, **options):
    return smc.Pipeline(model).particles(particles).seed(1).compile(False).proposal(proposal, **options)


@pytest.mark.parametrize(
    ("model", "proposal", "options", "threshold"),
    [
        (Walk(), "system-noise", {"draws": 3}, 0.5),
        *((Walk(), name, {}, threshold) for name in BOTH for threshold in (0, 0.5, 1)),
        *((model, name, {}, 1) for name in BOTH for model in (Helped(), Misled())),
        (sketch(observation=lambda x, step: Normal(np.maximum(x["x"], -99), 1)), "auxiliary", {"trials": 2}, 1),
    ],
)
def test_the_likelihood_is_unbiased_with_few_particles(model, proposal, options, threshold):
    pipeline = run_by(model, proposal, 100 if isinstance(model, Misled) else 10, **options).resample_below(threshold)
    ratios = np.exp([pipeline.seed(seed).log_likelihood(GAPPY) - posterior(GAPPY)[0] for seed in range(200)])
    assert errors_from(ratios, 1.0) < 3.5
    assert errors_from(ratios, 1.5) > 3.5


@pytest.mark.parametrize("proposal", BOTH)
@pytest.mark.parametrize(
    "model", [Walk(sigma=0.1), Helped(), Misled(), Companion(), Remembering(), Flowing()], ids=repr
)
def test_every_stage_agrees_with_kalman(model, proposal):
    particles = 12_000 if isinstance(model, Misled) else 3000
    runs = seeded(run_by(model, proposal, particles).summaries(quantiles=()).smoother("fixed-lag"), GAPPY)
    assert_stages(runs, exact.kalman(model, GAPPY))


@pytest.mark.parametrize("proposal", BOTH)
def test_predictions_and_residuals_keep_the_transitions_tails_under_sharp_observations(proposal):
    model = Walk(sigma=0.01)
    runs, truth = seeded(run_by(model, proposal, 5000).summaries(residuals=True), Y), exact.kalman(model, Y)
    for probability in (0.023, 0.977):
        assert_close(
            [run.predicted.quantile("x", probability) for run in runs], truth.predicted.quantile("x", probability)
        )
    assert_close([run.residuals for run in runs], truth.residuals)


def test_the_derived_guide_is_optimal():
    """From a known x0, every weight is the predictive density, and the draws are from the posterior."""
    model = sketch(initial=lambda step: {"x": 0.5}, observation=lambda x, step: Normal(2 * x["x"], 0.1))
    result = run_by(model, "guided", 5000).run([3.0])
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(3, 1, np.sqrt(4.01)), abs=1e-12)
    assert result.ess[0] == pytest.approx(5000)
    assert stats.kstest(result.particles()["x"], stats.norm(600.5 / 401, 401**-0.5).cdf).pvalue > 1e-3


def test_auxiliary_looks_ahead_with_the_system_noise_included():
    """Its weights are then equal but for the floor, however sharp the observations."""
    result = run_by(Walk(sigma=0.01), "auxiliary", 2000).resample_below(1).run(Y)
    assert result.ess.min() > 0.97 * 2000
    assert run_by(Walk(sigma=0.01), "guided", 2000).resample_below(1).run(Y).ess[0] < 0.8 * 2000


@pytest.mark.parametrize("proposal", BOTH)
def test_an_observation_with_no_noise(proposal):
    model = Walk(sigma=0.0)
    assert_close(
        np.exp(
            [
                run.log_likelihood - exact.kalman(model, Y).log_likelihood
                for run in seeded(run_by(model, proposal, 1000), Y)
            ]
        ),
        1.0,
    )


@pytest.mark.parametrize("proposal", BOTH)
@pytest.mark.parametrize(
    "observation",
    [
        lambda x, step: Normal(smc.stack([x["x"], x["x"]]), 1),
        lambda x, step: {"a": Normal(x["x"], 1), "b": Normal(x["x"], 1)},
    ],
)
def test_a_missing_sensor_drops_its_own_term(observation, proposal):
    y = np.array([(1, 1), (0, np.nan), (np.nan, np.nan), (np.nan, 1), (3, 2)])
    runs = seeded(run_by(sketch(observation=observation), proposal, 2000), {"a": y[:, 0], "b": y[:, 1]})
    assert_close(np.exp([run.log_likelihood + 9.4251 for run in runs]), 1.0)


NOT_LINEAR = {
    "curved": (sketch(observation=lambda x, step: Normal(x["x"] + 0.2 * x["x"] ** 3, 0.3)), GAPPY, (-9, 10)),
    "counts": (sketch(observation=lambda x, step: Poisson(np.exp(x["x"]))), [3, 1, np.nan, 40, 25], (-9, 9)),
    "two roots": (NonlinearGrowth(), [3.0, 9.0, np.nan, 1.0, 12.0], (-30, 30)),
    "t noise": (sketch(transition=lambda x, step: {"x": StudentT(5, x["x"], 1)}), GAPPY, (-25, 25)),
    "Cauchy errors": (sketch(observation=lambda x, step: Cauchy(x["x"], 0.3)), GAPPY, (-12, 12)),
    "Laplace errors": (sketch(observation=lambda x, step: Laplace(x["x"], 0.3)), GAPPY, (-9, 10)),
}


@pytest.mark.parametrize("proposal", BOTH)
@pytest.mark.parametrize("name", NOT_LINEAR)
def test_other_models_agree_with_the_grid(name, proposal):
    model, y, bounds = NOT_LINEAR[name]
    pipeline = run_by(model, proposal, 3000).summaries(quantiles=()).smoother("fixed-lag")
    assert_stages(seeded(pipeline, y, 10), exact.grid(model, y, {"x": bounds}, 800), most=0.04)


@pytest.mark.parametrize("name", ["curved", "counts"])
def test_a_linearised_guide_wastes_far_fewer_particles(name):
    model, y, _ = NOT_LINEAR[name]
    plain, guided = (run_by(model, each, 2000).resample_below(1).run(y) for each in ("system-noise", "guided"))
    assert guided.ess.min() > 2 * plain.ess.min()


@pytest.mark.parametrize(
    ("model", "bounds"),
    [
        (StochasticVolatility(phi=0.8, sigma=0.6), {"h": (-6, 6)}),
        (sketch(transition=lambda x, step: {"x": Uniform(x["x"] - 1, x["x"] + 1)}), {"x": (-8, 8)}),
    ],
)
def test_auxiliary_serves_models_that_cannot_be_guided(model, bounds):
    runs = seeded(run_by(model, "auxiliary", 3000).resample_below(1).smoother("fixed-lag"), GAPPY)
    assert_stages(runs, exact.grid(model, GAPPY, bounds, 600), most=0.04)


def test_a_guide_may_move_some_components_and_lags_follow():
    class Partly(Companion):
        def guide(self, x, step):
            return {"x": Normal(0.5 * step.y + 0.5 * x["x"], 1)}

    assert_stages(seeded(run_by(Partly(), "guided", 3000).smoother("fixed-lag"), GAPPY), exact.kalman(Partly(), GAPPY))


def test_the_model_never_sees_a_guided_draw_that_it_rules_out():
    model = sketch(
        initial=lambda step: {"x": 2.0},
        transition=lambda x, step: {"x": Gamma(3, 1.0)},
        observation=lambda x, step: Poisson(x["x"]),
        guide=lambda _, x, step: {"x": StudentT(3, step.y, 2)},
    )
    truth = stats.nbinom(3, 0.5).logpmf([0, 4]).sum()
    assert_close(np.exp([run.log_likelihood - truth for run in seeded(run_by(model, "guided", 4000), [0, 4])]), 1.0)


@pytest.mark.parametrize("proposal", BOTH)
@pytest.mark.parametrize("inner", [Walk(), Helped()], ids=repr)
def test_a_parameter_in_the_state(inner, proposal):
    model = smc.SelfOrganizing(inner, tau=smc.Unknown(Uniform(0.5, 2)))
    taus = np.linspace(0.5, 2, 101)[:-1] + 0.0075
    fits = np.exp([posterior(GAPPY, tau=tau)[0] for tau in taus])
    runs = seeded(run_by(model, proposal, 3000), GAPPY)
    assert_close([np.exp(run.log_likelihood) / fits.mean() for run in runs], 1.0)
    assert_close([run.filtered.mean("tau")[-1] for run in runs], taus @ fits / fits.sum())


def test_several_draws_make_a_larger_cloud_from_m_parents():
    result = run_by(Companion(), "system-noise", 100, draws=5).resample_below(0).run(Y)
    assert result.particles().size == len(set(result.particles()["x"])) == 500
    assert np.all(np.unique(result.particles()["lag"], return_counts=True)[1] % 5 == 0)
    assert result.resampled[1:].all()
    assert np.all(result.distinct[1:] <= 100)


@pytest.mark.parametrize("proposal", BOTH)
def test_an_impossible_observation_keeps_the_steps_before(proposal):
    pipeline = run_by(sketch(observation=lambda x, step: Uniform(x["x"] - 2, x["x"] + 2)), proposal, 200)
    y = [1.0, 0.0, 1e9]
    assert pipeline.log_likelihood(y) == -np.inf
    with pytest.raises(ImpossibleObservationError, match="step 3") as caught:
        pipeline.run(y)
    assert len(caught.value.result) == 2


@pytest.mark.parametrize("proposal", [*BOTH, "rao-blackwell"])
@pytest.mark.parametrize("method", ["transition", "observation"])
def test_a_negative_scale_is_reported_with_its_place(method, proposal):
    def bad(x, step):
        law = Normal(x["x"], 2.5 - step.t)
        return law if method == "observation" else {"x": law}

    with pytest.raises(ModelError, match=f"Sketch.{method}.*step 3.*particle 0"):
        run_by(sketch(**{method: bad}), proposal, 20).run(Y)


def test_guided_says_when_it_cannot_guide():
    with pytest.raises(UnsupportedError, match=r'no noise that is normal.*guide\(self, x, step\).*"auxiliary"'):
        run_by(sketch(transition=lambda x, step: {"x": Uniform(x["x"] - 1, x["x"] + 1)}), "guided", 20).run(Y)
    with pytest.warns(smc.SmcWarning, match="as system-noise does"):
        run_by(StochasticVolatility(), "guided", 2000).run(Y)


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"guide": lambda _, x, step: Normal(0, 1)}, ModelError, "guide gave Normal: return distributions by"),
        ({"guide": lambda _, x, step: {"X": Normal(0, 1)}}, ModelError, "not a component. Did you mean 'x'"),
        ({"guide": lambda _, x, step: {"x": x["x"]}}, ModelError, "gave a value for 'x'"),
        ({"guide": lambda _, x, step: {"x": Normal(0, -1)}}, ModelError, "Sketch.guide.*step 1"),
        ({"guide": lambda _, x, step: {"x": Normal(0, 1)}, "max_substep": 0.5}, UnsupportedError, "sub-steps"),
        ({"look_ahead": lambda _, x, step: x["x"] * np.nan}, ModelError, "Sketch.look_ahead.*step 1"),
        ({"look_ahead": lambda _, x, step: {"z": Normal(0, 1)}}, ModelError, "as observation does"),
    ],
)
def test_a_faulty_guide_or_look_ahead_is_named(methods, error, message):
    with pytest.raises(error, match=message):
        run_by(sketch(**methods), "auxiliary", 20).run(Y)


@pytest.mark.parametrize(
    ("proposal", "option", "value"),
    [("system-noise", "draws", 0), ("auxiliary", "floor", 0), ("auxiliary", "floor", 1), ("auxiliary", "trials", 0.5)],
)
def test_a_bad_option_is_named(proposal, option, value):
    with pytest.raises(OptionError, match=option):
        run_by(Walk(), proposal, 20, **{option: value})
