"""Errors are ours and short, an option with no effect is named, and advice can be followed."""

import re
import warnings

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcframe as smc
import smcframe_models as models
from smcframe import inference
from smcframe.distributions import Categorical, Normal, Truncated, Uniform

Y = np.array([1.0, 3.0, 2.0, 4.0])
TABLE = np.ones((300, 40))


def small(model="trend", **options):
    return smc.Pipeline(model, **options).particles(100).seed(1).compile(False)


def pmmh(priors):
    return inference.pmmh(small(), Y, priors, draws=2, chains=1, warmup=2)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda: small().particles(list(range(5000))),
        lambda: small().seed(pd.DataFrame(TABLE)),
        lambda: small().proposal("guided" * 1000),
        lambda: small(noise=TABLE),
        lambda: small().run(Y).filtered.mean(TABLE),
        lambda: small().run(Y).forecast(1).mean(["y"]),
        lambda: smc.bind(models.Trend(), [("tau2", 1.0)]),
        lambda: small().run([1, 10**400]),
        lambda: smc.stack(1.0),
        lambda: smc.matrix([1.0, 2.0]),
        lambda: Normal().log_prob([1.0, 2.0]),
        lambda: Normal().sample(10),
        lambda: Truncated(Normal(), [0, 1]).mean,
        lambda: Categorical([[0.5], [0.2, 0.3]]),
        lambda: inference.maximize(small(), Y, {("tau2", 2): (0, 1)}),
        lambda: inference.replicate(small(), Y, 10**13),
        lambda: pmmh({("tau2", "sigma2"): stats.dirichlet([1, 1, 1])}),
        lambda: pmmh({"tau2": stats.dirichlet([1, 1])}),
        lambda: pmmh({"tau2": stats.multivariate_normal([1, 1])}),
        lambda: pmmh({"tau2": stats.gamma}),
    ],
)
def test_a_wrong_argument_gets_a_short_error_of_ours(mistake):
    with pytest.raises(smc.SmcError) as caught:
        mistake()
    assert len(str(caught.value)) < 900
    assert str(caught.value).count("\n") < 8


def test_a_shortened_error_keeps_its_place_and_its_remedy():
    with pytest.raises(
        smc.SmcError, match=r"^The number of particles is \[0, 1, .* 4999\]: give a whole number, 1 or more\.$"
    ):
        small().particles(list(range(5000)))


def run(pipeline, **data):
    return lambda: pipeline.run(Y, **data)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (run(small(slope_mean=5.0)), "slope_mean"),
        (run(small(x0=Normal(), x0_variance=5.0)), "x0_variance"),
        (run(small(errors="poisson", sigma2=2.0)), "sigma2"),
        (run(small(tau2=0.0, noise="cauchy")), "noise"),
        (run(small(errors={"kind": "mixture", "probability": 0, "ratio": 9})), "errors.ratio"),
        (run(small("additive", seasonal={"form": "difference", "whole_period": True})), "seasonal.whole_period"),
        (run(small(smc.SelfOrganizing(models.Trend(), slope_mean=smc.Unknown(Uniform())))), "slope_mean"),
        (run(small(), covariates={"price": Y}), "price"),
        (run(small().resample_below(0).resampler("residual")), "Residual"),
        (run(small().proposal("system-noise", draws=2).resample_below(0.2)), "resample_below"),
        (run(small().proposal("auxiliary", trials=3)), "trials"),
        (lambda: small(slope_mean=5.0).log_likelihood(Y), "slope_mean"),
        (lambda: smc.exact.kalman(models.Additive(trend={"slope_variance": 2}), Y), "trend.slope_variance"),
        (lambda: inference.grid_search(small(), Y, {"tau2": [1, 2], "slope_mean": [0, 1]}), "slope_mean"),
        (lambda: inference.grid_search(small(), Y, {"tau2": [1, 2]}, rank_by="best"), "rank_by"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*collapsed")
def test_an_option_with_no_effect_is_named(call, name):
    with pytest.warns(smc.SmcWarning, match=f"{name}.* no effect"):
        call()


@pytest.mark.parametrize("model", [each.name for each in smc.parts.registry().entries if each.kind == "model"])
def test_no_default_is_taken_for_an_option_with_no_effect(model):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        own = small(model)
        own.log_likelihood(smc.simulate(own.model, 2, seed=1).observations if model.startswith("lorenz") else Y)
    assert [str(each.message) for each in caught if "no effect" in str(each.message)] == []


@attrs.frozen
class Boxed(smc.Model):
    def initial(self, step):
        return {"x": Uniform()}

    def transition(self, x, step):
        return {"x": Uniform(np.sin(x["x"]) - 1, 3.0)}

    def observation(self, x, step):
        return Normal(x["x"], 0.1)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize(
    ("pipeline", "expected"),
    [
        (small(), ["guided", "rao-blackwell"]),
        (small().smoother("backward-simulation"), ["guided"]),
        (small(errors="poisson", tau2=0.01), ["guided"]),
        (small(Boxed()), []),
    ],
)
def test_the_verdict_advises_only_proposals_that_run(pipeline, expected, tmp_path):
    y = [1.0, 2.0, 900.0]
    pipeline.run(y).save(tmp_path / "result.h5")
    verdict = smc.load(tmp_path / "result.h5").verdict()
    assert "collapse" in verdict.kinds
    assert re.findall("guided|rao-blackwell", verdict.warnings[0]) == expected
    for name in expected:
        assert np.isfinite(pipeline.proposal(name).run(y).log_likelihood)
