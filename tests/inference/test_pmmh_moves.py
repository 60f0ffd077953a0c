"""Correlated filters and independent proposals against quadrature, which their wrong versions must fail."""

import numpy as np
import pytest

from smcframe import inference
from smcframe.distributions import Uniform
from smcframe.errors import OptionError, StorageError, UnsupportedError
from smcframe.inference.correlated import CorrelatedSampler
from smcframe.inference.independent import FittedT, IndependentState
from support.fitting import SERIES
from support.quadrature import FEW, PRIOR, Y, chain_errors

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
TWISTED = FEW.proposal("twisted")


def test_correlated_filters_of_four_particles_give_the_exact_posterior():
    posterior = inference.pmmh(FEW, Y, PRIOR, 1500, 1, warmup=100, correlation=0.8)
    assert chain_errors(posterior) < 3.5
    assert posterior.ess["tau"] > 50


def test_normals_that_do_not_keep_their_law_do_not(monkeypatch):
    """The new ones have the share 1 - rho, and not the root of 1 - rho squared."""
    true = CorrelatedSampler._refreshed

    def shrunk(self, chain, iteration, state, members):
        new = true(self, chain, iteration, state, members)
        kept = 0.8 * state.normals if iteration else 0.0
        return new | {"normals": kept + (new["normals"] - kept) * 0.2 / 0.6}

    monkeypatch.setattr(CorrelatedSampler, "_refreshed", shrunk)
    assert chain_errors(inference.pmmh(FEW, Y, PRIOR, 600, 1, warmup=100, correlation=0.8)) > 3.5


def test_at_a_fixed_parameter_the_errors_of_correlated_filters_cancel():
    def typical_change(correlation):
        posterior = inference.pmmh(FEW, SERIES, {"tau": Uniform(0.6, 0.6001)}, 80, 1, warmup=0, correlation=correlation)
        changes = np.abs(np.diff(posterior.log_likelihoods))
        return np.median(changes[changes > 0])

    assert typical_change(1 - 1e-8) < 0.01 < 0.2 < typical_change(0)


def test_independent_proposals_give_the_exact_posterior_with_few_repeats():
    posterior = inference.pmmh(TWISTED, Y, PRIOR, 500, 1, warmup=120)
    assert chain_errors(posterior) < 3.5
    assert posterior.ess["tau"] > 200  # a random walk gives about a fifth of its draws


def test_without_their_density_in_the_ratio_they_do_not(monkeypatch):
    monkeypatch.setattr(FittedT, "log_density", lambda self, points: np.zeros(len(points)))
    assert chain_errors(inference.pmmh(TWISTED, Y, PRIOR, 200, 1, warmup=60)) > 3.5


def test_thinning_suits_the_proposals_to_the_posterior():
    """The t alone is accepted about 70% of the time."""
    assert inference.pmmh(TWISTED, Y, PRIOR, 300, 1, warmup=120).accepted.mean() > 0.8


def test_without_the_thinning_in_the_ratio_the_posterior_is_wrong(monkeypatch):
    true, rng = IndependentState.log_kept, np.random.default_rng(1)

    def forgetful(state, law, points):
        """It thins the draws itself, and then tells of no thinning."""
        is_kept = np.log(rng.random(len(points))) < true(state, law, points)
        return np.append(0.0, np.where(is_kept, 0.0, -np.inf)[1:])

    monkeypatch.setattr(IndependentState, "log_kept", forgetful)
    assert chain_errors(inference.pmmh(TWISTED, Y, PRIOR, 500, 1, warmup=120)) > 3.5


@pytest.mark.parametrize("options", [{"correlation": 0.9}, {"independent": True}], ids=str)
def test_threads_and_a_resume_change_no_draw_or_path_and_another_sampler_is_refused(options, tmp_path):
    def sampled(pipeline, draws=8):
        posterior = inference.pmmh(pipeline, Y, PRIOR, draws, 2, warmup=25, **options)
        return posterior.draws, posterior.trajectories(2)

    saving = FEW.executor("threads", workers=2).checkpoint(tmp_path)
    inference.pmmh(saving, Y, PRIOR, 2, 2, warmup=25, **options)
    np.testing.assert_equal(sampled(saving), sampled(FEW))
    with pytest.raises(StorageError, match=next(iter(options))):
        inference.pmmh(saving, Y, PRIOR, 8, 2, warmup=25)


@pytest.mark.parametrize(
    ("pipeline", "options", "message"),
    [
        (FEW, {"correlation": 1}, "would never change"),
        (FEW, {"correlation": -0.1}, "correlation"),
        (FEW, {"correlation": 0.9, "independent": True}, "use one"),
        (TWISTED.compile(False), {"correlation": 0.9}, "use one of the three"),
        (FEW.method("enkf"), {"correlation": 0.9}, "a particle filter of its own"),
    ],
)
def test_refusals(pipeline, options, message):
    with pytest.raises((OptionError, UnsupportedError), match=message):
        inference.pmmh(pipeline, Y, PRIOR, **options)
