"""PMMH, against quadrature over Kalman likelihoods."""

import sys
import warnings

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Beta, Distribution, Gamma, LogNormal, Normal, Poisson, Truncated, Uniform
from smcframe.errors import ImpossibleObservationError, MissingDependencyError, ModelError, OptionError
from smcframe.inference import mcmc_diagnostics
from smcframe.inference.priors import Priors
from support.fitting import SERIES, THOROUGH, WALK, kalman
from support.walk import Walk
from support.walk import posterior as smoothed

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
# So few data and particles that the priors, the transforms' slopes and the filter's noise all matter.
Y, PRIORS = SERIES[:12], {"tau": Uniform(0, 2), "sigma": LogNormal(0, 0.5)}


@pytest.fixture(scope="module")
def chains():
    return inference.pmmh(WALK.particles(24), Y, PRIORS, draws=10_000 if THOROUGH else 2500, chains=4)


@pytest.fixture(scope="module")
def quadrature():
    tau, sigma = np.meshgrid((np.arange(300) + 0.5) / 150, (np.arange(600) + 0.5) / 120, indexing="ij")
    mass = np.exp(kalman(Y, tau, sigma)) * stats.lognorm(0.5).pdf(sigma)
    return {"tau": tau, "sigma": sigma}, mass / mass.sum()


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings(action="ignore"):
        import arviz
    return arviz


def errors_from(indicator, exact):
    return abs(indicator.mean() - exact) / mcmc_diagnostics.standard_error(indicator)


@pytest.mark.parametrize("name", PRIORS)
def test_the_posterior_is_the_exact_one_in_mean_spread_and_quantiles(chains, quadrature, name):
    (nodes, mass), draws = quadrature, chains.draws[name]
    values = nodes[name]
    mean = (values * mass).sum()
    variance = ((values - mean) ** 2 * mass).sum()
    print(f"{name}: mean {draws.mean():.4f} for {mean:.4f}, deviation {draws.std():.4f} for {variance**0.5:.4f}")
    assert errors_from(draws, mean) < 3.5
    assert errors_from((draws - mean) ** 2, variance) < 3.5
    levels = np.unique(values)
    edges, below = levels + (levels[1] - levels[0]) / 2, np.cumsum(mass.sum(axis=int(name == "tau")))
    for probability in (0.05, 0.25, 0.5, 0.75, 0.95):
        assert errors_from(draws < np.interp(probability, below, edges), probability) < 3.5
    assert chains.rhat[name] < 1.02
    assert chains.ess[name] > 300
    # The test would notice a transform whose slope was left out.
    wrong = mass / (nodes["tau"] * (2 - nodes["tau"]) if name == "tau" else nodes["sigma"])
    assert (
        errors_from((draws - mean) ** 2, ((values - mean) ** 2 * wrong).sum() / wrong.sum()) > 5
        or errors_from(draws, (values * wrong).sum() / wrong.sum()) > 5
    )


def test_trajectories_are_from_the_joint_posterior(chains, quadrature):
    (nodes, mass), paths = quadrature, chains.trajectories(300)["x"]
    picks = np.random.default_rng(0).choice(mass.size, 1500, p=mass.ravel())
    laws = [smoothed(Y, tau=nodes["tau"].flat[at], sigma=nodes["sigma"].flat[at]) for at in picks]
    means, deviations = (np.array([law[part][1:] for law in laws]) for part in (1, 2))
    deviation = np.sqrt(means.var(axis=0) + (deviations**2).mean(axis=0))
    assert paths.shape == (300, 12)
    assert np.all(np.abs(paths.mean(axis=0) - means.mean(axis=0)) < 4 * deviation / np.sqrt(250))
    assert paths.std(axis=0) == pytest.approx(deviation, rel=0.2)


def test_the_diagnostics_are_those_of_arviz(chains, arviz):
    exported, summary = chains.to_arviz(), chains.summary()
    assert np.array_equal(exported.posterior["tau"], chains.draws["tau"])
    for name in PRIORS:
        assert summary.rhat[name] == pytest.approx(arviz.rhat(exported)[name].item(), abs=1e-9)
        assert summary.ess[name] == pytest.approx(arviz.ess(exported)[name].item(), rel=0.02)
        assert summary.tail_ess[name] == pytest.approx(
            arviz.ess(exported, method="tail", prob=(0.05, 0.95))[name].item(), rel=0.02
        )
        assert summary.standard_error[name] == pytest.approx(arviz.mcse(exported)[name].item(), rel=0.02)
    apart = chains.draws["tau"] + [[0], [0], [0], [1]]
    assert mcmc_diagnostics.rhat(apart) == pytest.approx(arviz.rhat(apart))
    assert mcmc_diagnostics.rhat(apart) > 1.2


def test_saving_replaces_another_file_only_when_asked(chains, tmp_path):
    (path := tmp_path / "chains.nc").write_text("notes")
    with pytest.raises(smc.errors.StorageError, match="overwrite=True"):
        chains.save(path)
    assert path.read_text() == "notes"
    chains.save(path, overwrite=True)
    chains.save(path)  # the same draws, as when a script is run twice
    with pytest.raises(smc.errors.StorageError, match="overwrite=True"):
        attrs.evolve(chains, draws={name: each + 1 for name, each in chains.draws.items()}).save(path)


def test_any_parameter_can_be_exported(chains):
    names = {"draw": "draw_", "up/down": "up_down_", "up_down": "up_down"}
    draws = {name: chains.draws["tau"] + n for n, name in enumerate(names)}
    exported = attrs.evolve(chains, draws=draws).to_xarray()["posterior"]
    assert all(np.array_equal(exported[names[name]], each) for name, each in draws.items())


def test_arviz_reads_the_saved_file(chains, arviz, tmp_path, monkeypatch):
    chains.save(tmp_path / "new" / "chains.nc")
    read = arviz.from_netcdf(tmp_path / "new" / "chains.nc")
    assert np.array_equal(read.posterior["sigma"], chains.draws["sigma"])
    assert np.array_equal(read.sample_stats["accepted"], chains.accepted)
    assert read.warmup_posterior["tau"].shape == (4, 500)
    assert chains.to_frame().loc[(2, 7), "tau"] == chains.draws["tau"][2, 7]
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(MissingDependencyError, match="pip install"):
        chains.to_arviz()


def test_the_proposal_adapts_to_a_narrow_ridge_far_from_the_start():
    def make(a, b):
        return WALK.particles(100).set(tau=np.exp(np.clip(a + b, -5, 5)), sigma=np.exp(np.clip(30 * (a - b), -5, 5)))

    priors = {"a": Normal(0, 1), "b": Normal(0, 1)}
    found = inference.pmmh(make, SERIES, priors, draws=800, chains=2, warmup=700, start={"a": 1.0, "b": 0.9})
    assert np.corrcoef(found.draws["a"].ravel(), found.draws["b"].ravel())[0, 1] > 0.99
    assert np.all(found.acceptance > 0.1)
    assert min(found.ess.values()) > 50


@attrs.frozen
class Boxed(Walk):
    def initial(self, step):
        assert 0.2 < self.sigma < 4
        return {"x": Normal(0, 1e-9)}

    def observation(self, x, step):
        return Uniform(x["x"] - self.sigma, x["x"] + self.sigma)


def test_the_model_stays_in_the_support_and_a_zero_likelihood_is_a_rejection():
    """The likelihood is 1 / (2 sigma) above 2, and 0 below, where the chains start."""
    pipeline = smc.Pipeline(Boxed(tau=1e-9, sigma=0.5)).particles(4).seed(1)
    found = inference.pmmh(pipeline, [2.0], {"sigma": Uniform(0.2, 4)}, draws=1000, chains=2, warmup=200)
    assert found.draws["sigma"].min() > 2
    assert np.isfinite(found.log_likelihoods).all()
    assert errors_from(found.draws["sigma"], 2 / np.log(2)) < 3.5
    with pytest.raises(ImpossibleObservationError, match="found no parameters"):
        inference.pmmh(pipeline, [9.0], {"sigma": Uniform(0.2, 4)}, draws=5, warmup=20)


class Triangle(Distribution):
    def log_prob(self, value):
        return np.log(2 * value) if 0 < value < 1 else -np.inf


@pytest.mark.parametrize(
    ("prior", "bounds"),
    [
        (Normal(300, 0.01), None),
        (Uniform(-1000, 1000), None),
        (Beta(2, 5), None),
        (Gamma(2, 3), None),
        (Truncated(Normal(0, 1), high=-1), None),
        (stats.halfnorm(scale=2), None),
        (Triangle(), {"u": (0, 1)}),
    ],
)
def test_a_prior_has_unit_mass_on_the_free_scale(prior, bounds):
    priors = Priors.of({"u": prior}, bounds, None, None)
    reach = 20 / min(priors.transforms.by_name["u"].unit, 1) if not isinstance(prior, Normal) else 20
    points = priors.transforms.unconstrain(priors.start) + np.linspace(-reach, reach, 801)
    density = np.exp([priors.log_density(np.array([z])) for z in points])
    assert np.trapezoid(density, points) == pytest.approx(1, abs=1e-5)


def test_chains_that_have_not_mixed_are_warned_of():
    with pytest.warns(smc.SmcWarning, match="R-hat is inf"):
        found = inference.pmmh(WALK, [Y, Y[:5]], PRIORS, draws=3, chains=1, warmup=0)
    assert found.draws["tau"].shape == (1, 3)
    assert [each["x"].shape for each in found.trajectories(4).values()] == [(4, 12), (4, 5)]
    assert "1 x 3 draws" in repr(found)


@pytest.mark.parametrize(
    ("priors", "options", "error", "message"),
    [
        ({"tau": (0, 1)}, {}, OptionError, "continuous distribution"),
        ({"tau": Poisson(3)}, {}, OptionError, "continuous distribution"),
        ({"tau": Gamma(-1, 1)}, {}, ModelError, "prior of 'tau'"),
        ({"tau": Triangle()}, {}, OptionError, "rules out 1"),
        ({"tau": Uniform(0, 1)}, {"bounds": {"tau": (2, 3)}}, OptionError, "no support"),
        ({"tau": Uniform(0, 1)}, {"start": {"tau": 2}}, OptionError, "strictly between"),
        ({"tau": Normal(-3, 0.1)}, {"start": {"tau": -3}}, ModelError, "tau=-3"),
        ({}, {}, OptionError, "by name"),
        (PRIORS, {"draws": 0}, OptionError, "1 or more"),
    ],
)
def test_bad_arguments_are_explained(priors, options, error, message):
    with pytest.raises(error, match=message):
        inference.pmmh(WALK, Y, priors, **options)
