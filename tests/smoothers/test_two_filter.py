import numpy as np
import pytest

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Cauchy, Gamma, LogNormal, Normal, Poisson, StudentT, Uniform
from smcframe.errors import ModelError
from support.judging import assert_stages, seeded
from support.sketch import sketch
from support.walk import Walk, Y


def judged(model, y, truth, particles=4000, **options):
    pipeline = smc.Pipeline(model).particles(particles).summaries(quantiles=()).smoother("two-filter", **options)
    runs = seeded(pipeline, y, 10)
    assert_stages(runs, truth, ["smoothed"])
    return runs


def step_back(x, step):
    return {"x": Normal(x["x"], 1)}


@pytest.mark.parametrize(
    "options",
    [
        {"subsample": 1},
        {"subsample": 10**6, "particles": 600},
        {"prior": lambda step: {"x": StudentT(3, -1, 2)}},
        {"proposal": lambda x, step: {"x": Normal(0.5 * x["x"] + 1, 1.5)}},
        {"prior": lambda step: {"x": Normal(step.t, 3)}, "proposal": step_back},
    ],
    ids=["one partner", "all of them", "own prior", "own proposal", "both"],
)
def test_the_subsample_the_prior_and_the_proposal_change_the_noise_alone(options):
    judged(Walk(), Y, exact.kalman(Walk(), Y), **options)


def test_the_models_backward_equation_is_the_proposal_and_raises_the_backward_ess():
    narrow = {"transition": lambda x, step: {"x": Normal(x["x"], 0.01)}}
    models = sketch(**narrow), sketch(**narrow, backward=lambda _, x, step: {"x": Normal(x["x"], 0.01)})
    pipelines = [smc.Pipeline(each).particles(2000).smoother("two-filter", subsample=4) for each in models]
    without, own = (seeded(each, Y, 1)[0].diagnostics["backward ess"] for each in pipelines)
    assert own.shape == (5,)
    assert np.all(own[:-1] > 3 * without[:-1])


def test_a_backward_equation_that_knows_one_root_of_two_does_no_harm():
    model = sketch(
        transition=lambda x, step: {"x": Normal(np.abs(x["x"]) - 1, 0.7)},
        backward=lambda _, x, step: {"x": Normal(x["x"] + 1, 0.7)},
    )
    y = [-1.0, 0.5, -1.5, 1.0]
    judged(model, y, exact.grid(model, y, {"x": (-7, 7)}, 300))


def test_noise_with_no_variance():
    model = sketch(
        transition=lambda x, step: {"x": Cauchy(x["x"], 0.2)}, backward=lambda _, x, step: {"x": Cauchy(x["x"], 0.2)}
    )
    y = [0.0, 0.3, 3.0, 3.5, 2.5]
    judged(model, y, exact.grid(model, y, {"x": (-8, 10)}, 900))


def test_a_positive_state_though_the_artificial_prior_reaches_below_zero():
    model = sketch(
        initial=lambda step: {"x": Gamma(4, 0.5)},
        transition=lambda x, step: {"x": LogNormal(0.8 * np.log(x["x"]), 0.4)},
        observation=lambda x, step: Poisson(x["x"]),
    )
    y = [1, 0, 4, 2, 0]
    judged(model, y, exact.grid(model, y, {"x": (0, 25)}, 1000))


def test_a_state_that_is_a_count():
    model = sketch(
        initial=lambda step: {"x": Poisson(3)},
        transition=lambda x, step: {"x": Poisson(1 + 0.7 * x["x"])},
        observation=lambda x, step: Normal(x["x"], 2),
    )
    y = [2.0, 6.0, np.nan, 7.0, 1.0]
    judged(model, y, exact.grid(model, y, {"x": (0, 40)}))


def test_a_backward_filter_that_collapses_is_warned_of():
    pipeline = smc.Pipeline(Walk()).particles(1000).seed(1).compile(False)
    with pytest.warns(smc.SmcWarning, match="backward ESS fell.*at step.*subsample="):
        pipeline.smoother("two-filter", prior=lambda step: {"x": Normal(0, 1000)}).run(Y)


def test_a_prior_that_rules_out_the_data_is_an_error():
    model = sketch(observation=lambda x, step: Uniform(x["x"] - 3, x["x"] + 3))
    pipeline = smc.Pipeline(model).particles(100).seed(1).compile(False)
    with pytest.raises(smc.SmcError, match=r"no particle at step 5.*backward-simulation"):
        pipeline.smoother("two-filter", prior=lambda step: {"x": Uniform(50, 51)}).run(Y)


@pytest.mark.parametrize(
    "prior", [lambda step: Normal(0, 1), lambda step: {"z": Normal(0, 1)}, lambda step: {"x": step.draw(Normal(0, 1))}]
)
def test_a_prior_of_the_wrong_form_is_refused_before_the_run(prior):
    with pytest.raises(ModelError, match=r"(?s)prior gave.*a distribution for each of \['x'\]"):
        smc.Pipeline(Walk()).compile(False).smoother("two-filter", prior=prior).start().update(1.0)
