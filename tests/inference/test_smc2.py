"""SMC2 against quadrature at every step, which the known wrong versions must fail."""

import attrs
import numpy as np
import pytest
from scipy import stats

from smcframe import inference
from smcframe.distributions import LogNormal
from smcframe.errors import DataError, OptionError, TooLargeError, UnsupportedError
from smcframe.inference import sequential
from smcframe.inference.population import Advance
from support.fitting import SERIES
from support.quadrature import FEW, LOGS, PRIOR, Y, exact

pytestmark = pytest.mark.filterwarnings("ignore:The moves of smc2")
SIZE = 400


def worst_error(pipeline=FEW, **options):
    """Over every step, of the evidence and of the posterior mean of log tau, in Monte Carlo errors."""
    posterior, errors = inference.smc2(pipeline, Y[:1], PRIOR, SIZE, **options), []
    for t in range(1, len(Y) + 1):
        evidence, chances = exact(Y[:t])
        logs = np.log(posterior.draws["tau"])
        errors.append(abs(posterior.log_evidence - evidence) / posterior.standard_error)
        errors.append(abs(logs.mean() - chances @ LOGS) / (logs.std() / np.sqrt(SIZE / 3)))  # some draws are copies
        assert posterior.standard_error < 0.15
        if t < len(Y):
            posterior.update(Y[t])
    return max(errors), posterior


def test_the_evidence_and_the_posterior_equal_quadrature_at_every_step_as_the_filters_grow():
    error, posterior = worst_error(FEW.particles(2))
    assert error < 3.5
    assert posterior.particles[-1] > 2


def test_they_do_not_if_the_first_observation_has_no_weight(monkeypatch):
    true = Advance.__call__

    def late(self, item, executor):
        filters, increments, refused = true(self, item, executor)
        increments[:, 0] *= self.t > 0
        return filters, increments, refused

    monkeypatch.setattr(Advance, "__call__", late)
    posterior = inference.smc2(FEW, Y[:1], PRIOR, SIZE)
    assert abs(posterior.log_evidence - exact(Y[:1])[0]) > 3.5 * posterior.standard_error


def test_they_do_not_if_a_move_estimates_the_current_likelihood_again(monkeypatch):
    true = sequential.Sequential._move

    def afresh(self, population, logs, before, power, evaluate):
        true(self, population, logs, before, power, evaluate)
        population.filters, before = evaluate(population.filters.points, ("again", int(population.epoch)))
        return before

    monkeypatch.setattr(sequential.Sequential, "_move", afresh)
    posterior = inference.smc2(FEW.particles(2), Y[:3], PRIOR, SIZE // 2, most_particles=2)
    assert abs(posterior.log_evidence - exact(Y[:3])[0]) > 3.5 * posterior.standard_error


def test_updates_workers_and_a_checkpoint_give_the_numbers_of_one_call(tmp_path):
    def numbers(posterior):
        return posterior.draws, posterior.increments, posterior.particles

    whole = numbers(inference.smc2(FEW, Y, PRIOR, 30))
    updated = inference.smc2(FEW, Y[:-1], PRIOR, 30)
    with pytest.raises(DataError):
        updated.update([1.0, 2.0])
    np.testing.assert_equal(numbers(updated.update(Y[-1])), whole)
    for _ in range(2):
        saving = FEW.executor("threads", workers=2).checkpoint(tmp_path)
        np.testing.assert_equal(numbers(inference.smc2(saving, Y, PRIOR, 30)), whole)


def test_copies_of_a_filter_draw_apart():
    posterior = inference.smc2(FEW, Y[:1], PRIOR, 10)
    population = posterior._population
    posterior._population = attrs.evolve(
        population, filters=population.filters.take([0] * 10), log_weights=np.zeros(10)
    )
    assert len(set(posterior.update(np.nan)._population.filters.clouds[:, 0, 0])) == 10


def test_compare_ranks_by_evidence():
    priors = {"wild": LogNormal(2.5, 0.1), "loose": stats.lognorm(0.7)}
    found = {name: inference.smc2(FEW.particles(200), Y, {"tau": law}, 60) for name, law in priors.items()}
    comparison = inference.compare(found)
    assert comparison.best == "loose"
    assert found["loose"].log_evidence == pytest.approx(exact()[0], abs=4 * found["loose"].standard_error)
    odds = comparison.probabilities["loose"] / comparison.probabilities["wild"]
    assert np.log(odds) == pytest.approx(found["loose"].log_evidence - found["wild"].log_evidence)
    assert "log_evidence" in repr(comparison)
    with pytest.raises(DataError, match="different observations"):
        inference.compare(found | {"other": inference.smc2(FEW, SERIES[:1], PRIOR, 10)})


@pytest.mark.parametrize(
    ("pipeline", "y", "priors", "error", "message"),
    [
        (FEW, {"a": Y, "b": Y}, PRIOR, DataError, "one series"),
        (FEW, Y, {"tau": lambda tau: -tau}, OptionError, "cannot be drawn from"),
        (FEW.proposal("twisted"), Y, PRIOR, UnsupportedError, "one observation at a time"),
        (FEW.method("enkf"), Y, PRIOR, UnsupportedError, "unbiased likelihood"),
    ],
)
def test_refusals(pipeline, y, priors, error, message):
    with pytest.raises(error, match=message):
        inference.smc2(pipeline, y, priors)


def test_filters_that_cannot_fit_in_memory_are_refused():
    with pytest.raises(TooLargeError, match="smaller size="):
        inference.smc2(FEW.particles(4 * 10**6).compile(False), Y, PRIOR, 4000)
