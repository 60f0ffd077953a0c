"""Maximum likelihood, against scipy's optimiser on a Kalman filter of the test's own."""

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal, Uniform
from smcframe.errors import (
    DataError,
    ImpossibleObservationError,
    ModelError,
    OptionError,
    UnknownNameError,
    UnsupportedError,
)
from smcframe.inference.optimizer import search
from support.fitting import SCALES, SERIES, WALK, kalman, maximum
from support.walk import Walk

BEST, TOP = maximum(lambda tau, sigma: kalman(SERIES, tau, sigma), [1, 1])
SHORT = inference.IteratedFiltering(iterations=50)


@attrs.frozen
class Started(Walk):
    start: float = 0.0

    def initial(self, step):
        return {"x": Normal(self.start, 1)}


@attrs.frozen
class Boxed(Walk):
    def observation(self, x, step):
        return Uniform(x["x"] - self.sigma, x["x"] + self.sigma)


def loss(fit):
    return TOP - kalman(SERIES, fit.pipeline.get("tau"), fit.pipeline.get("sigma"))


def searched(function, start, noise, seed=0):
    rng = np.random.default_rng(seed)
    steps = search(np.array(start, float), np.eye(len(start)), not noise, rng)
    points = next(steps)
    try:
        while True:
            points = steps.send(function(points.T) + noise * rng.standard_normal(len(points)))
    except StopIteration as end:
        return end.value


SURFACES = {
    "a curved ridge": (lambda z: -((1 - z[0]) ** 2) - 20 * (z[1] - z[0] ** 2) ** 2, [-2, 3]),
    "scales far apart": (lambda z: -((z[0] * 300) ** 2) - (z[1] - 5) ** 2 - (30 * (z[0] + z[2])) ** 2, [2, -2, 3]),
    "a plateau": (lambda z: 20 / np.cosh(np.clip(z[0], -50, 50)) - 20 - z[1] ** 2, [-25, 2]),
    "a top at no finite place": (lambda z: -np.exp(np.minimum(z[0], 50)) - z[1] ** 2, [3, 3]),
    "a cliff": (lambda z: np.where(z[0] > 0.5, -np.inf, -(z[0] ** 2) - z[1] ** 2), [1.5, -4]),
    "eight parameters": (lambda z: -(np.cumsum(z, axis=0) ** 2).sum(axis=0), [3] * 8),
}


@pytest.mark.parametrize("name", SURFACES)
@pytest.mark.parametrize(("noise", "tolerance"), [(0, 1e-4), (0.3, 0.2), (1.0, 0.5)])
def test_the_search_reaches_the_top_of_awkward_surfaces(name, noise, tolerance):
    function, start = SURFACES[name]
    losses = [-function(searched(function, start, noise, seed).point) for seed in range(5)]
    assert np.median(losses) < tolerance
    # One noisy start in several stops short on the ridge, which is why a fit has three.
    assert sorted(losses)[-2 if name == "a curved ridge" else -1] < 2 * tolerance


def test_a_linear_gaussian_model_has_its_exact_maximum():
    fit = inference.maximize(WALK.smoother("fixed-lag"), SERIES, SCALES, starts=2)
    assert fit.exact
    assert fit.converged
    assert list(fit.parameters.values()) == pytest.approx(BEST, rel=2e-3)
    assert (fit.log_likelihood, fit.standard_error) == (pytest.approx(TOP, abs=1e-5), 0)
    assert fit.aic == pytest.approx(4 - 2 * TOP)
    assert fit.to_frame().log_likelihood.tolist() == pytest.approx([TOP] * 2)
    assert fit.pipeline.model == Walk(**fit.parameters)
    assert fit.pipeline.run(SERIES).smoothed.mean("x").shape == SERIES.shape


def test_the_reported_likelihood_is_not_the_lucky_best():
    pipeline = WALK.particles(60)
    fit = inference.maximize(pipeline, SERIES, SCALES, exact=False, starts=1, replicates=200)
    assert loss(fit) < 0.3
    assert abs(fit.log_likelihood - (TOP - loss(fit))) < 3 * fit.standard_error < 0.4
    assert np.array_equal(fit.log_likelihoods[:5], inference.replicate(fit.pipeline, SERIES, 5).log_likelihoods)


def test_the_model_is_never_called_outside_the_bounds():
    seen = []

    def make(tau):
        seen.append(tau)
        return WALK.set(tau=tau)

    fit = inference.maximize(make, SERIES, {"tau": (1.5, 3)}, starts=1)
    assert 1.5 < min(seen) <= fit.parameters["tau"] < 1.5001
    assert max(seen) < 3


def test_several_starts_find_the_higher_of_two_maxima():
    def make(u):  # tau comes nearest to its best value at u = -1, and less near at u = 1
        return WALK.set(tau=BEST[0] + 0.5 + 0.3 * np.tanh(5 * u) + 10 * np.tanh(u * u - 1) ** 2)

    fit = inference.maximize(make, SERIES, {"u": (-2, 2)}, start=[{"u": 1.0}, {"u": -1.2}])
    assert fit.parameters["u"] == pytest.approx(-1, abs=0.01)
    assert [each.start["u"] for each in fit.attempts] == pytest.approx([1.0, -1.2])


@pytest.mark.parametrize("method", ["search", SHORT], ids=["search", "if2"])
def test_tied_parameters_of_a_collection(method):
    halves = [SERIES[:20], SERIES[20:] - SERIES[19]]

    def total(both):
        return sum(kalman(each, both, 2 * both) for each in halves)

    fit = inference.maximize(
        lambda both: WALK.set(tau=both, sigma=2 * both), halves, {"both": (0, None)}, method=method, starts=1
    )
    assert fit.log_likelihood == pytest.approx(total(fit.parameters["both"]))
    assert fit.log_likelihood > maximum(total, [1])[1] - 0.1


@pytest.mark.parametrize(
    "pipeline",
    [WALK.compile(False), WALK.proposal("guided"), WALK.proposal("rao-blackwell"), WALK.resampler("residual")],
    ids=["numpy", "guided", "rao-blackwell", "residual"],
)
def test_iterated_filtering_runs_with_any_parts(pipeline):
    fit = inference.maximize(pipeline.set(tau=5.0, sigma=0.1), SERIES, SCALES, method=SHORT, starts=1)
    assert loss(fit) < 0.2
    assert fit.attempts[0].trace["tau"].shape == (50,)


def test_iterated_filtering_finds_a_parameter_of_x0_alone():
    pipeline = smc.Pipeline(Started(tau=0.6, sigma=0.9)).particles(500).seed(1)
    fit = inference.maximize(pipeline, SERIES + 3, {"start": (None, None)}, method="if2", starts=1)
    assert fit.log_likelihood > maximum(lambda start: kalman(SERIES + 3, 0.6, 0.9, start), [0])[1] - 0.1


def test_iterated_filtering_takes_wrappers_sub_steps_and_models_made_by_functions():
    @attrs.frozen
    class Continuous(Walk):
        max_substep = 5.0

    slow = smc.Pipeline(Continuous(tau=1.0)).particles(500).seed(1)
    fit = inference.maximize(slow, SERIES, SCALES, method=SHORT, starts=1, times=10.0 * np.arange(40))
    assert fit.log_likelihood > TOP - 0.2

    wrapped = smc.SelfOrganizing(Walk(sigma=4.0), tau=smc.Unknown(Uniform(BEST[0], BEST[0] + 0.01), walk=1e-6))
    fit = inference.maximize(
        smc.Pipeline(wrapped).particles(500).seed(1), SERIES, {"sigma": (0, None)}, method=SHORT, starts=1
    )
    assert kalman(SERIES, BEST[0], fit.parameters["sigma"]) > TOP - 0.2

    made = smc.Pipeline("ar-outliers", order=1).particles(500).seed(1)
    before = inference.replicate(made, SERIES, 5).log_likelihood
    bounds = {"ar.tau2": (0, None), "sigma2": (0, None)}
    assert inference.maximize(made, SERIES, bounds, method=SHORT, starts=1).log_likelihood > before


def test_a_search_leaves_an_impossible_start_or_says_that_it_cannot():
    boxed = smc.Pipeline(Boxed(tau=0.01, sigma=0.5)).particles(200).seed(1)
    y = [-2.0, 2.0, 0.0] * 3
    assert 2 < inference.maximize(boxed, y, {"sigma": (0, None)}, starts=1).parameters["sigma"] < 2.6
    with pytest.raises(ImpossibleObservationError, match="wherever the search looked"):
        inference.maximize(boxed, y, {"sigma": (0, 1)}, starts=1)


def test_a_model_that_fails_is_an_error_at_the_start_and_a_warning_elsewhere():
    with pytest.raises(ModelError, match="sigma=-1"):
        inference.maximize(WALK, SERIES, {"sigma": (None, None)}, start={"sigma": -1}, exact=False)
    with pytest.warns(smc.SmcWarning, match="counted as impossible. The first was sigma=-"):
        fit = inference.maximize(WALK.set(tau=BEST[0]), SERIES, {"sigma": (None, None)}, exact=False, starts=1)
    assert loss(fit) < 0.2


def test_too_few_particles_are_warned_of():
    with pytest.warns(smc.SmcWarning, match="use more particles"):
        inference.maximize(WALK.particles(3), SERIES, SCALES, exact=False, method=SHORT, starts=1)


def test_a_comparison_says_which_differences_are_noise():
    def fitted(pipeline, y=SERIES, **options):
        return inference.maximize(pipeline, y, {"tau": (0, None)}, starts=1, **options)

    fits = {
        "wide": fitted(WALK.set(sigma=3.0)),
        "exact": fitted(WALK),
        "noisy": fitted(WALK.particles(100), exact=False),
    }
    comparison = inference.compare(fits)
    table = comparison.to_frame()
    assert list(table.index)[-1] == "wide"
    assert table.difference["wide"] == fits["wide"].aic - min(each.aic for each in fits.values()) > 10
    assert table.standard_error.iloc[1] == pytest.approx(2 * fits["noisy"].standard_error)
    assert {comparison.best, *comparison.within_noise} == {"exact", "noisy"}
    assert "within the Monte Carlo noise" in repr(comparison)
    with pytest.raises(DataError, match="different observations"):
        inference.compare({**fits, "short": fitted(WALK, SERIES[:9])})


@pytest.mark.parametrize(
    ("bounds", "options", "error", "message"),
    [
        ({}, {}, OptionError, "by name"),
        ({"tau": (1, 0)}, {}, OptionError, r"give \(low, high\)"),
        ({"tau": 1}, {}, OptionError, r"give \(low, high\)"),
        ({"tau": (np.nan, 1)}, {}, OptionError, r"give \(low, high\)"),
        ({"tua": (0, 1)}, {}, UnknownNameError, "Did you mean 'tau'"),
        (SCALES, {"start": {"tau": 0}}, OptionError, "strictly between"),
        (SCALES, {"start": {"phi": 1}}, UnknownNameError, "not fitted"),
        (SCALES, {"method": "IF"}, UnknownNameError, "'if2'"),
        (SCALES, {"method": inference.IteratedFiltering(walk={"phi": 1})}, UnknownNameError, "not fitted"),
        (SCALES, {"starts": 0}, OptionError, "1 or more"),
        (SCALES, {"exact": "no"}, OptionError, "True or False"),
    ],
)
def test_bad_arguments_are_explained(bounds, options, error, message):
    with pytest.raises(error, match=message):
        inference.maximize(WALK, SERIES, bounds, **options)


def test_what_cannot_be_done_is_refused_with_what_can():
    with pytest.raises(UnsupportedError, match="linear model with normal noise"):
        inference.maximize(smc.Pipeline(Boxed()), SERIES, SCALES, exact=True)
    with pytest.raises(UnsupportedError, match='method="search"'):
        inference.maximize(lambda tau: WALK.set(tau=float(tau)), SERIES, {"tau": (0, None)}, method="if2")
    with pytest.raises(OptionError, match="whole number"):
        inference.maximize(smc.Pipeline("trend"), SERIES, {"order": (0, 3)})
