"""Sequential quasi-Monte Carlo: unbiased, faster than the square root, and clear about what it cannot invert."""

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import inference
from smcframe.distributions import VonMises
from smcframe.errors import OptionError, UnsupportedError
from smcframe.proposals.sources import Inverting
from support.fitting import kalman
from support.judging import SWITCHED_Y, Switched, assert_close, enumerated, seeded
from support.quadrature import FEW, Y
from support.walk import Walk, errors_from, same_bits

QUASI = FEW.quasi_random()


def test_the_likelihood_is_unbiased_and_its_variance_falls_faster_than_one_over_the_particles():
    def ratios(pipeline, particles, count):
        return np.exp(inference.replicate(pipeline.particles(particles), Y, count).log_likelihoods - kalman(Y, 1, 1))

    few, some, many = ratios(QUASI, 6, 2000), ratios(QUASI, 64, 200), ratios(QUASI, 1024, 200)
    assert max(errors_from(each, 1.0) for each in (few, some, many)) < 4
    assert many.var() < some.var() / 16 / 2
    assert many.var() < ratios(FEW, 1024, 200).var() / 5


def test_with_a_vector_and_a_regime_it_gives_the_enumerated_answers():
    runs = seeded(smc.Pipeline(Switched()).particles(2048).quasi_random().summaries(quantiles=[]), SWITCHED_Y, 8)
    total, moments = enumerated()
    assert_close(np.exp([run.log_likelihood - total for run in runs]), 1.0, most=0.06)
    assert_close([run.filtered.mean("v")[-1] for run in runs], moments["v"][0][-1])


@pytest.mark.parametrize(
    ("draw", "arguments", "law"),
    [
        ("gamma", (0.4,), stats.gamma(0.4)),
        ("poisson", (0.3,), stats.poisson(0.3)),
        ("poisson", (700.0,), stats.poisson(700)),
        ("binomial", (3.0, 0.9), stats.binom(3, 0.9)),
        ("binomial", (500.0, 0.02), stats.binom(500, 0.02)),
    ],
)
def test_draws_are_scipys_quantiles(draw, arguments, law):
    uniforms = np.random.default_rng(1).random(200)
    source = Inverting(200, lambda: uniforms, None, "a test")
    np.testing.assert_allclose(getattr(source, draw)(*arguments), law.ppf(uniforms))


def test_threads_the_online_filter_and_a_checkpoint_give_the_serial_bits(tmp_path):
    pipeline = QUASI.compile(False).particles(100, block=32)
    serial = pipeline.run(Y)
    same_bits(pipeline.executor("threads", workers=2).run(Y), serial)
    pipeline.checkpoint(tmp_path).run(Y[:3])
    same_bits(pipeline.checkpoint(tmp_path).run(Y), serial)
    online = pipeline.start()
    for value in Y:
        online.update(value)
    same_bits(online.result(), serial)
    assert "quasi-random numbers" in str(serial.summary())


def test_it_goes_with_a_proposal_in_either_order_and_leaves_its_options_in_reach():
    pipeline = QUASI.proposal("twisted")
    assert pipeline == FEW.proposal("twisted").quasi_random()
    assert pipeline.set({"proposal.rounds": 5}).get("proposal.rounds") == 5
    assert repr(pipeline).endswith(".quasi_random()")
    assert pipeline.compile(False).log_likelihood(Y) == pytest.approx(kalman(Y, 1, 1))
    assert QUASI.quasi_random(False) == FEW


@attrs.frozen
class Turning(Walk):
    def transition(self, x, step):
        return {"x": VonMises(x["x"], 2.0)}


@attrs.frozen
class OwnGenerator(Walk):
    def transition(self, x, step):
        return {"x": x["x"] + step.rng.normal(size=step.size)}


@pytest.mark.parametrize(("model", "name"), [(Turning(), "VonMises"), (OwnGenerator(), "step.rng")])
def test_a_draw_that_cannot_be_inverted_is_refused_by_name(model, name):
    with pytest.raises(UnsupportedError, match=f"{name}.* no inverse distribution function"):
        smc.Pipeline(model).compile(False).quasi_random().run(Y)


def test_parts_that_it_cannot_serve_are_refused():
    with pytest.raises(OptionError, match="leave out the resampler"):
        QUASI.compile(False).resampler("residual").run(Y)
    with pytest.raises(UnsupportedError, match="cannot be run with quasi_random"):
        QUASI.compile(False).proposal("bootstrap", draws=2).run(Y)
    with pytest.raises(UnsupportedError, match=r"use inference\.replicate"):
        inference.likelihood_variance(QUASI, Y)
