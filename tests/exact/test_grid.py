import functools
import itertools

import attrs
import numpy as np
import pytest
from scipy import special, stats

import smcframe as smc
from smcframe import distributions as d
from smcframe import errors, exact
from smcframe.distributions import Normal
from smcframe.exact import grid_filter
from smcframe_models import NonlinearGrowth, Trend
from support.sketch import sketch
from support.walk import Walk, Y, posterior, same_bits

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning")
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-6)
WIDE = {"x": (-10, 12)}


def cauchy_walk(first, sigma2=1.0):
    return sketch(
        lambda step: {"x": first},
        lambda x, step: {"x": d.Cauchy(x["x"], 3.53e-5**0.5)},
        lambda x, step: Normal(x["x"], sigma2**0.5),
    )


@pytest.mark.parametrize(
    ("first", "sigma2", "expected"),
    [
        (Normal(0, 1), 1.045, -589.798),
        (Normal(0, 1), 1, -589.476),
        (Normal(0, 2), 1, -590.140),
        (Normal(0, 4), 1, -590.824),
        (d.Uniform(-4, 4), 1, -590.595),
        (0.0, 1, -587.947),
        (2.0, 1, -596.207),
    ],
)
def test_the_cauchy_references(data, first, sigma2, expected):
    result = exact.grid(cauchy_walk(first, sigma2), data("pfilter_sample.csv")["y"], {"x": (-6, 6)})
    close(result.log_likelihood, expected, atol=0.01)


def test_cauchy_noise_a_tenth_of_a_cell_wide(data):
    result = exact.grid(cauchy_walk(Normal(0, 1)), data("pfilter_sample.csv")["y"], {"x": (-6, 6)}, 200)
    close(result.log_likelihood, -589.476, atol=0.01)


def test_the_nonlinear_reference(data):
    result = exact.grid(NonlinearGrowth(), data("nlmodel.csv")["y"], {"x": (-30, 30)}, 800, smooth=False)
    close(result.log_likelihood, -277.7751, atol=0.001)


def test_the_self_organizing_reference(data):
    unknown = smc.Unknown(d.Uniform(-8, -2), transform="log10")
    model = smc.SelfOrganizing(Trend(noise="cauchy", x0_variance=4), tau2=unknown)
    result = exact.grid(model, data("pfilter_sample.csv")["y"], {"level": (-6, 6)}, {"log10_tau2": 24})
    close(result.log_likelihood, -591.56, atol=0.01)
    for summary, row in ((result.filtered, -1), (result.smoothed, 0)):
        close([summary.mean("log10_tau2")[row], summary.std("log10_tau2")[row]], [-4.69, 0.59], atol=0.01)
    close(np.log10(result.smoothed.median("tau2")), result.smoothed.median("log10_tau2"), atol=0.04)


def seen_as_a_sum(x, step):
    return Normal(sum(np.atleast_2d(each).sum(axis=0) for each in x.values()), 1.5)


def drawn_first(x, step):
    b = step.draw(Normal(0.5 * x["b"], 1))
    return {"a": Normal(0.5 * x["a"] + 0.3 * b, 1), "b": b}


LINEAR = {
    "lag": ("ab", lambda x, step: {"a": Normal(0.9 * x["a"] - 0.4 * x["b"], 1), "b": x["a"]}),
    "walk with lag": ("ab", lambda x, step: {"a": Normal(x["a"], 0.5), "b": x["a"]}),
    "static drift": ("ab", lambda x, step: {"a": Normal(x["a"] + 0.2 * x["b"], 0.5), "b": x["b"]}),
    "swap": ("ab", lambda x, step: {"a": x["b"], "b": x["a"]}),
    "coupled": (
        "ab",
        lambda x, step: {"a": Normal(0.5 * x["b"], 1), "b": Normal(0.3 * (x["a"] + x["b"]), 1)},
    ),
    "given a draw": ("ab", drawn_first),
    "independent rows": ("v", lambda x, step: {"v": Normal(0.5 * x["v"][::-1], 1)}),
    "correlated": ("v", lambda x, step: {"v": d.MultivariateNormal(0.5 * x["v"], [[1, 0.5], [0.5, 1]])}),
    "companion": ("v", lambda x, step: {"v": smc.stack([step.draw(Normal(0.5 * x["v"][1], 1)), x["v"][0]])}),
    "singular": ("v", lambda x, step: {"v": d.MultivariateNormal(x["v"][::-1], [[0.3, 0], [0, 0]])}),
    "four": (
        "abce",
        lambda x, step: {
            "a": Normal(0.5 * x["a"], 1),
            "b": x["a"],
            "c": Normal(0.3 * x["e"], 1),
            "e": x["e"],
        },
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_several_components_equal_kalman(name):
    names, transition = LINEAR[name]
    first = {each: Normal(np.zeros((2, 1)) if each == "v" else 0.0, 1) for each in names}
    model, y = sketch(lambda step: first, transition, seen_as_a_sum), [1, np.nan, 2, -1]
    nodes = 22 if name == "four" else 64
    found = exact.grid(model, y, dict.fromkeys(names, (-8, 8)), nodes, covariance=True)
    expected = exact.kalman(model, y, covariance=True)
    tolerance = 1e-3 if name == "four" else 1e-6
    close(found.log_likelihood, expected.log_likelihood, atol=tolerance)
    for stage in ("predicted", "filtered", "smoothed", "initial"):
        ours, theirs = getattr(found, stage), getattr(expected, stage)
        close(ours.covariance(), theirs.covariance(), atol=tolerance)
        close(ours.mean(names[0]), theirs.mean(names[0]), atol=tolerance)


def test_a_deterministic_value_is_interpolated_with_an_error_of_second_order():
    model = sketch(
        lambda step: {"x": Normal(0, 1), "v": Normal(0, 1)},
        lambda x, step: {"x": x["x"] + 0.37 * x["v"], "v": Normal(0.8 * x["v"], 0.5)},
    )
    expected = exact.kalman(model, Y).log_likelihood
    bounds = {"x": (-8, 10), "v": (-6, 6)}
    coarse, fine = (exact.grid(model, Y, bounds, nodes).log_likelihood - expected for nodes in (50, 200))
    assert abs(fine) < min(abs(coarse) / 10, 1e-3)


@pytest.mark.parametrize("noise", [Normal, lambda loc, scale: d.StudentT(200, loc, scale * 0.99**0.5)])
def test_noise_and_drift_under_a_cell_still_add_up(noise):
    model = sketch(transition=lambda x, step: {"x": noise(x["x"] + 0.002, 0.02)})
    predicted = exact.grid(model, [np.nan] * 200, {"x": (-8, 8)}, 160).predicted
    close([predicted.mean()[-1], predicted.variance()[-1]], [0.4, 1.08], atol=0.02)


@attrs.frozen
class Logistic(d.Distribution):
    """A user's own, with no cdf."""

    loc: object

    def log_prob(self, value):
        return stats.logistic.logpdf(value, self.loc, 0.5)

    def sample(self, noise):
        return self.loc + 0.5 * special.logit(noise.uniform())


@pytest.mark.parametrize(
    "noise",
    [
        lambda x: d.Laplace(0.8 * x, 0.7),
        lambda x: d.StudentT(3, x, 0.5),
        lambda x: d.Uniform(x - 1.005, x + 1.315),
        lambda x: d.Truncated(Normal(x, 1), -1, np.inf),
        lambda x: d.Mixture([0.9, 0.1], [Normal(x, 0.3), Normal(x + 1, 1.5)]),
        Logistic,
    ],
)
def test_other_noise_equals_a_fine_sum_of_its_density(noise):
    points = np.linspace(-10, 12, 2201)[1:] - 0.005
    with np.errstate(all="ignore"):
        kernel, masses = 0.01 * np.exp(noise(points).log_prob(points[:, None])), 0.01 * stats.norm.pdf(points)
    for value in Y:
        masses = kernel @ masses * stats.norm.pdf(value, points)
    result = exact.grid(sketch(transition=lambda x, step: {"x": noise(x["x"])}), Y, WIDE, 440)
    close(
        [result.log_likelihood, result.filtered.mean()[-1]],
        [np.log(masses.sum()), masses @ points / masses.sum()],
        atol=5e-3,
    )


def test_regimes_equal_an_enumeration():
    y, scales = np.array([0.1, 3.0, 3.2, np.nan, -1.0]), [0.5, 2.0]
    switch = smc.Switch({"calm": {"tau": scales[0]}, "wild": {"tau": scales[1]}}, stay=0.8)
    result = exact.grid(smc.Switching(Walk(), mood=switch), y, {"x": (-20, 20)}, 400)
    paths, seen, weights = np.array(list(itertools.product([0, 1], repeat=5))), ~np.isnan(y), []
    for path in paths:
        variances = 1 + np.cumsum(np.take(scales, path) ** 2)
        cov = (np.minimum.outer(variances, variances) + np.eye(5))[np.ix_(seen, seen)]
        chance = 0.5 * np.prod(np.where(np.diff(path), 0.2, 0.8))
        weights.append(chance * stats.multivariate_normal(cov=cov).pdf(y[seen]))
    close(result.log_likelihood, np.log(sum(weights)))
    close(result.smoothed.mean("mood.wild"), weights @ paths / sum(weights))
    assert set(result.smoothed.quantile("mood").ravel()) == {0, 1}


def test_counts_in_the_state_and_in_the_data():
    model = sketch(
        lambda step: {"n": d.Poisson(4)},
        lambda x, step: {"n": d.Poisson(1 + 0.7 * x["n"])},
        lambda x, step: d.Binomial(x["n"], 0.5),
    )
    y, n = [2, 0, 3, 5], np.arange(60)
    masses = stats.poisson.pmf(n, 4)
    for value in y:
        masses = stats.poisson.pmf(n[:, None], 1 + 0.7 * n) @ masses * stats.binom.pmf(value, n, 0.5)
    result = exact.grid(model, y, {"n": (0, 59)})
    close(result.log_likelihood, np.log(masses.sum()))
    ahead = stats.poisson.pmf(n[:, None], 0.5 * (1 + 0.7 * n)) @ masses / masses.sum()
    assert result.forecast(1).quantile("y", 0.977) == np.searchsorted(ahead.cumsum(), 0.97725)


def test_a_model_that_cannot_be_traced():
    model = sketch(transition=lambda x, step: {"x": Normal(np.array(x["x"].tolist()), 1)})
    close(exact.grid(model, Y, WIDE, 200).log_likelihood, posterior(Y)[0])


def test_an_outlier_is_met_by_the_far_tail_and_not_by_rounding():
    y = [0.0, 0.0, 25.0, 0.0]
    result = exact.grid(Walk(), y, {"x": (-15, 35)}, 500)
    close([result.log_likelihood, *result.smoothed.mean()], [posterior(y)[0], *posterior(y)[1][1:]])


def test_filtering_again_to_save_memory_changes_nothing(monkeypatch):
    y = np.sin(np.arange(23))
    whole = exact.grid(Walk(), y, WIDE, 100)
    monkeypatch.setattr(grid_filter, "_KEEP_ALL", 0)
    same_bits(exact.grid(Walk(), y, WIDE, 100), whole)


@pytest.mark.parametrize("smooth", [True, False])
def test_mass_that_leaves_is_reported_and_warned_of(smooth):
    with pytest.warns(smc.SmcWarning, match="above x=3 at step 5"):
        result = exact.grid(Walk(), Y, {"x": (-7, 3)}, smooth=smooth)
    close(result.diagnostics["initial mass outside"], stats.norm.sf(3))
    close(result.diagnostics["mass outside"][0], stats.norm.sf(3, 0, 2**0.5), atol=1e-3)
    assert 0.5 < result.diagnostics["bounds error"] / (posterior(Y)[0] - result.log_likelihood) < 2
    with pytest.warns(smc.SmcWarning, match="forecast has left the grid"):
        result.forecast(3)


@pytest.mark.parametrize("smooth", [True, False])
def test_a_prior_cut_where_the_data_rule_it_out_is_no_cause_for_warning(smooth):
    model = sketch(lambda step: {"x": Normal(0, 100)})
    result = exact.grid(model, Y, WIDE, smooth=smooth)
    assert result.diagnostics["initial mass outside"] > 0.9
    close(result.log_likelihood, exact.kalman(model, Y).log_likelihood)


def test_a_coarse_grid_is_warned_of():
    with pytest.warns(smc.SmcWarning, match="too coarse for 'x'"):
        exact.grid(Walk(sigma=0.02), Y, WIDE, 100)


def test_an_impossible_observation_keeps_the_steps_before_it():
    model = sketch(observation=lambda x, step: d.Uniform(x["x"] - 2, x["x"] + 2))
    for y in ([1, 0, 1000, 1], [1000]):
        with pytest.raises(errors.ImpossibleObservationError, match=f"step {y.index(1000) + 1}") as caught:
            exact.grid(model, y, WIDE)
        assert len(caught.value.result) == y.index(1000)
        assert np.isfinite(caught.value.result.log_likelihood)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs the range of 'x'"),
        ({"bounds": (0, 1)}, "give a mapping"),
        ({"bounds": {"X": (0, 1)}}, "Did you mean 'x'"),
        *(({"bounds": {"x": ends}}, "two finite") for ends in [(1, 0), (0, np.inf), 3, ("a", "b"), (0, [1])]),
        ({"bounds": {"x": (500, 501)}}, "none of the mass"),
        *(({"bounds": WIDE, "nodes": nodes}, "whole number") for nodes in [1, 20.5, "many", {"x": 0}]),
        ({"bounds": WIDE, "nodes": 10**13}, "needs about .* [TP]B"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(smc.SmcError, match=message):
        exact.grid(Walk(), Y, **options)


def test_a_transition_too_large_for_memory_is_refused_with_its_size():
    model = sketch(transition=lambda x, step: {"x": d.Cauchy(0.5 * x["x"], 1)})
    with pytest.raises(errors.TooLargeError, match=r"the transition of 'x' needs about .* TB"):
        exact.grid(model, Y, WIDE, 400_000)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (sketch(transition=lambda x, step: {"x": x["x"] + step.draw(Normal())}), "Return its distribution"),
        (sketch(observation=lambda x, step: Normal(x["x"] + step.previous_y, 1)), "previous_y"),
        (sketch(lambda step: {"x": Normal(np.zeros((5, 1)), 1)}, observation=seen_as_a_sum), "at most 4"),
    ],
)
def test_what_a_grid_cannot_hold_is_refused(model, message):
    with pytest.raises(errors.UnsupportedError, match=message):
        exact.grid(model, Y, WIDE)


def test_a_node_where_the_model_fails_is_named():
    model = sketch(lambda step: {"x": d.Uniform(1, 2)}, lambda x, step: {"x": d.LogNormal(np.log(x["x"]), 0.1)})
    with pytest.raises(errors.ModelError, match=r"transition .* at the node x=-0\.95"):
        exact.grid(model, Y, {"x": (-1, 9)}, 100)
