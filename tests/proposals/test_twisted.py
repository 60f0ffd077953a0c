"""The twisted proposal against Kalman, a grid and bssm's figures, and where it must give up."""

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact, inference
from smcframe.distributions import BetaBinomial, Normal, Poisson, Uniform
from smcframe.errors import NotKeptError, StorageError, UnsupportedError
from smcframe.proposals import twist_fit
from support import bssm
from support.fitting import kalman, maximum
from support.judging import DRIVEN_DATA, DRIVEN_Y, Companion, Driven, Flowing, Remembering, assert_moments, seeded
from support.quadrature import FEW, Y
from support.walk import Walk, errors_from

COUNTS = np.array([0, 4, np.nan, 9, 2])


def twisted(model, particles=16):
    return smc.Pipeline(model).particles(particles).seed(1).compile(False).proposal("twisted")


@attrs.frozen
class Bent(smc.Model):
    """Nothing in it is linear or normal but the noise, whose scale depends on the state."""

    def initial(self, step):
        return {"x": Uniform(-1, 1)}

    def transition(self, x, step):
        return {"x": Normal(0.5 * x["x"] + 0.5 * np.sin(x["x"]), 0.6 * np.exp(0.1 * x["x"]))}

    def observation(self, x, step):
        return Poisson(np.exp(x["x"]))


def bent_likelihood():
    before, masses, points = np.linspace(-0.9975, 0.9975, 400), np.full(400, 1 / 400), np.arange(-6, 6, 0.05)
    for count in COUNTS:
        moves = stats.norm.pdf(points[:, None], 0.5 * before + 0.5 * np.sin(before), 0.6 * np.exp(0.1 * before))
        masses = 0.05 * (moves @ masses) * (stats.poisson.pmf(count, np.exp(points)) if count == count else 1)
        before = points
    return masses.sum()


@attrs.frozen
class Squared(Walk):
    def observation(self, x, step):
        return Normal(x["x"] ** 2, 0.3)


@pytest.mark.parametrize("model", [Driven(), Companion(), Flowing(), Remembering()], ids=lambda m: type(m).__name__)
def test_a_linear_gaussian_model_gets_kalmans_likelihood_at_any_seed(model):
    """With gaps and a covariate; a lag with no noise; sub-steps; and the last state and observation."""
    data = DRIVEN_DATA if isinstance(model, Driven) else {}
    found = [twisted(model, size).seed(size).log_likelihood(DRIVEN_Y, **data) for size in (1, 7)]
    np.testing.assert_allclose(found, exact.kalman(model, DRIVEN_Y, **data).log_likelihood, rtol=1e-12)


def test_each_value_of_a_parameter_gets_its_own_twist_and_so_a_search_is_exact():
    taus, pipeline = np.array([0.3, 1.0, 4.0]), FEW.proposal("twisted")
    np.testing.assert_allclose(pipeline.log_likelihoods(Y, {"tau": taus}), kalman(Y, taus, 1.0), rtol=1e-12)
    fit = inference.maximize(pipeline, Y, {"tau": (0, None)}, exact=False, starts=1)
    assert fit.log_likelihood == pytest.approx(maximum(lambda tau: kalman(Y, tau, 1.0), [1.0])[1], abs=0.01)


def test_the_likelihood_is_unbiased_with_three_particles_even_under_a_wrong_twist(monkeypatch):
    def ratios(y):
        pipeline = twisted(Bent(), 3).compile().resample_below(1)
        return np.exp(inference.replicate(pipeline, y, 2000).log_likelihoods) / bent_likelihood()

    right = ratios(COUNTS)
    true = twist_fit.Expansion.observation
    monkeypatch.setattr(twist_fit.Expansion, "observation", lambda *given: 0.7 * true(*given))
    wrong = ratios([*COUNTS, np.nan])  # a series whose twist is not remembered
    assert errors_from(right, 1.0) < 4
    assert errors_from(wrong, 1.0) < 4
    assert right.std() < min(0.4, 0.9 * wrong.std())


def test_it_is_as_precise_as_bssm_on_its_growth_model():
    """Its rate is not observed, and its transition is not linear."""
    model, y, data, mean, deviation = bssm.growth()
    found = inference.replicate(twisted(model, 100).compile(), y, 100, **data).log_likelihoods
    assert found.std() < deviation
    assert found.mean() == pytest.approx(mean, abs=4 * deviation / 10)


@pytest.mark.parametrize(
    ("model", "reason"),
    [(smc.Pipeline("trend", noise="cauchy").model, "Cauchy noise"), (Squared(), "several modes")],
    ids=["heavy tails", "two modes"],
)
def test_where_it_cannot_help_it_says_so_and_is_the_bootstrap_filter(model, reason):
    pipeline, y = twisted(model, 200), Y[[1, 5, 0]] + 1
    with pytest.warns(smc.SmcWarning, match=f"Twisting does not help .*{reason}"):
        result = pipeline.run(y)
    assert not result.diagnostics["twisted"]
    assert result.log_likelihood == pytest.approx(pipeline.proposal("bootstrap").log_likelihood(y), abs=1e-9)


def test_its_table_has_no_increments():
    columns = twisted(Walk()).smoother("stored-path").run(Y).to_frame().columns
    assert ["ess" in str(columns), "increment" in str(columns)] == [True, False]


def test_its_forecast_is_kalmans():
    forecasts = [run.forecast(2) for run in seeded(twisted(Walk(), 1000), Y, 6)]
    truth = exact.kalman(Walk(), Y).forecast(2).states
    assert_moments([each.states for each in forecasts], "x", truth.mean("x"), truth.std("x"))


@pytest.mark.parametrize(
    "use",
    [
        lambda pipeline: pipeline.run(Y).filtered,
        lambda pipeline: pipeline.run(Y).predicted,
        lambda pipeline: pipeline.run(Y).increments,
        lambda pipeline: pipeline.summaries(residuals=True).run(Y),
        lambda pipeline: pipeline.keep(2).run(Y),
        lambda pipeline: pipeline.smoother("fixed-lag").run(Y),
        lambda pipeline: pipeline.smoother("paris").run(Y),
        lambda pipeline: pipeline.start().update(1.0),
    ],
)
def test_what_needs_the_true_filter_is_refused_with_the_reason(use):
    with pytest.raises((NotKeptError, UnsupportedError), match="by the later data too"):
        use(twisted(Walk()))


def test_a_checkpoint_is_not_carried_on_with_more_data(tmp_path):
    """The earlier steps were twisted toward the shorter series."""
    pipeline = twisted(Walk()).checkpoint(tmp_path)
    pipeline.run(Y[:4])
    with pytest.raises(StorageError):
        pipeline.run(Y)


@attrs.frozen
class Counted(Walk):
    def observation(self, x, step):
        return Poisson(np.exp(x["x"]))


def test_a_fit_to_counts_does_not_say_that_twisting_fails(recwarn):
    method = inference.IteratedFiltering(iterations=2)
    inference.maximize(twisted(Counted()), COUNTS, {"tau": (0.1, 3)}, method=method, starts=1, replicates=2)
    assert not [each for each in recwarn if "Twisting" in str(each.message)]


@attrs.frozen
class Shared(Walk):
    def observation(self, x, step):
        return BetaBinomial(10, 5 * np.exp(x["x"]), 5)


def test_a_density_with_the_state_inside_a_gamma_function_is_twisted():
    runs = seeded(twisted(Shared(), 64), COUNTS, 4)
    assert all(run.diagnostics["twisted"] for run in runs)
    truth = exact.grid(Shared(), COUNTS, bounds={"x": (-10, 10)}, nodes=200).log_likelihood
    assert [run.log_likelihood for run in runs] == pytest.approx([truth] * 4, abs=0.2)
