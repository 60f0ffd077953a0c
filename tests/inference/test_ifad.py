"""Fits that follow a gradient, against the top of an exact likelihood."""

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal
from smcframe.errors import OptionError, UnsupportedError
from smcframe.inference.gradients import Slope
from smcframe.inference.ifad import ascend
from smcframe.storage import Stopped
from support.fitting import SCALES, SERIES, WALK, kalman, maximum
from support.regression import Regression, simulated
from support.walk import Walk

BEST, TOP = maximum(lambda tau, sigma: kalman(SERIES, tau, sigma), [1, 1])
FAR = {"tau": 4.0, "sigma": 0.3}


@attrs.frozen
class Shifted(Walk):
    """The level of the observations rises by `size` after the time `when`."""

    size: float = 0.0
    when: float = 0.0

    def observation(self, x, step):
        return Normal(x["x"] + self.size * (step.time > self.when), self.sigma)


def test_gradient_steps_reach_the_top_from_afar():
    method = inference.IFAD(iterations=4, steps=30)
    fit = inference.maximize(WALK, SERIES, SCALES, method=method, exact=False, start=[FAR])
    assert kalman(SERIES, **fit.parameters) > TOP - 0.1
    assert (fit.method, fit.converged, fit.exact) == ("ifad", True, False)
    assert [len(each) for each in fit.attempts[0].trace.values()] == [34] * 3


def test_gradient_steps_follow_a_ridge_on_which_iterated_filtering_stops_and_says_so():
    y, covariates, best, information = simulated(np.resize([1.0, -1.0], 10), common=10.0)

    def loss(slopes):
        return (slopes - best) @ information @ (slopes - best) / 2

    pipeline = smc.Pipeline(Regression((0.0,) * 10)).particles(200).seed(1)
    options = {"covariates": covariates, "exact": False, "starts": 1}
    fit = inference.maximize(pipeline, y, {"slopes": None}, method=inference.IFAD(iterations=0, steps=40), **options)
    assert loss(fit.parameters["slopes"]) < 0.5
    assert fit.converged
    method = inference.IteratedFiltering(iterations=40, walk=0.3)
    with pytest.warns(smc.SmcWarning, match="stopped short of the maximum"):
        fit = inference.maximize(pipeline, y, {"slopes": None}, method=method, **options)
    assert loss(fit.parameters["slopes"]) > 3
    assert not fit.converged


def test_too_few_steps_have_not_converged():
    method = inference.IFAD(iterations=0, steps=8, rate=0.05)
    with pytest.warns(smc.SmcWarning, match="more iterations and steps"):
        fit = inference.maximize(WALK.particles(3000), SERIES, SCALES, method=method, exact=False, start=[{"tau": 4}])
    assert not fit.converged


@pytest.mark.parametrize(("gain", "converged"), [(0.0, True), (0.25, False)])
def test_a_likelihood_that_still_rises_under_a_noisy_gradient_has_not_converged(gain, converged):
    rng, search = np.random.default_rng(1), ascend(inference.IFAD(steps=40), np.zeros(2), np.zeros(2, bool))
    next(search)
    slopes = [Slope(gain * done + rng.normal(), rng.normal(size=2), np.eye(2)) for done in range(40)]
    for slope in slopes[:-1]:
        search.send(slope)
    with pytest.raises(StopIteration) as end:
        search.send(slopes[-1])
    assert end.value.value.converged == converged


def test_a_top_that_is_far_off_in_the_units_of_the_start_is_reached_or_seen_by_a_fresh_gradient():
    def fitted(steps):
        method = inference.IFAD(iterations=0, steps=steps)
        return inference.maximize(pipeline, y, {"size": None}, method=method, exact=False, starts=1)

    pipeline, y = smc.Pipeline(Shifted(sigma=300.0)).particles(50).seed(1), 300 * np.sin(np.arange(30)) + 400
    assert fitted(80).parameters["size"] == pytest.approx(y.mean(), abs=10)
    with pytest.warns(smc.SmcWarning, match="stopped short"):
        assert not fitted(8).converged


@pytest.mark.parametrize("method", ["search", inference.IFAD(iterations=2)], ids=["search", "ifad"])
def test_an_exact_fit_takes_few_steps_along_the_kalman_filters_gradient(method):
    fit = inference.maximize(WALK, SERIES, SCALES, method=method, start=[FAR])
    assert list(fit.parameters.values()) == pytest.approx(BEST, rel=1e-4)
    assert fit.converged
    assert fit.evaluations < 50  # the search by values takes about 300


def test_an_exact_fit_still_finds_a_parameter_that_acts_only_by_jumps():
    y = SERIES + 8 * (np.arange(1, 41) > 23)
    fit = inference.maximize(smc.Pipeline(Shifted(size=8.0, when=20.5)).seed(1), y, {"when": (15, 30)}, starts=1)
    assert 23 <= fit.parameters["when"] < 24


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_workers_and_a_checkpoint_change_no_bit(tmp_path):
    def numbers(pipeline):
        method = inference.IFAD(iterations=0, steps=12)
        fit = inference.maximize(pipeline, SERIES[:20], {"tau": (0, None)}, method=method, exact=False, starts=2)
        return [fit.log_likelihood, *fit.attempts[1].trace["tau"], fit.parameter_errors["tau"]]

    expected = numbers(WALK)
    for _ in range(4):
        with pytest.raises(Stopped):
            numbers(WALK.checkpoint(tmp_path, budget=0))
    assert numbers(WALK.checkpoint(tmp_path).executor("threads", workers=2)) == expected


@pytest.mark.parametrize("options", [{"steps": 0}, {"iterations": -1}, {"rate": 2}, {"discount": 1.5}, {"walk": 0}])
def test_bad_options_are_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        inference.IFAD(**options)


def test_a_model_with_no_gradient_is_refused_with_what_will_do():
    class Branching(Walk):
        def observation(self, x, step):
            return Normal(x["x"], self.sigma if self.sigma > 0.1 else 0.1)

    with pytest.raises(UnsupportedError, match='method="search"'):
        inference.maximize(smc.Pipeline(Branching()), SERIES, SCALES, method="ifad", exact=False)
