"""Particle Gibbs against an enumeration and a quadrature, which the known wrong versions must fail."""

import itertools

import attrs
import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import inference
from smcframe.backends import compile_model
from smcframe.data.convert import as_series
from smcframe.distributions import Categorical, Normal
from smcframe.engine.filter import prepare
from smcframe.errors import OptionError, UnsupportedError
from smcframe.inference import gibbs
from smcframe.inference.conditional import Conditional
from smcframe.inference.filters import drawn_path
from smcframe.resamplers import Multinomial, Systematic
from support.fitting import THOROUGH
from support.judging import Companion
from support.quadrature import FEW, PRIOR, Y, chain_errors

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")
STAY, SIGNS = 0.8, [1.3, -0.4, 0.9]


@attrs.frozen
class Chain(smc.Model):
    def initial(self, step):
        return {"s": Categorical([0.7, 0.3])}

    def transition(self, x, step):
        high = np.where(step.covariates["begins"] > 0, 0.3, np.where(x["s"] == 1, STAY, 1 - STAY))
        return {"s": Categorical([1 - high, high])}

    def observation(self, x, step):
        return Normal(x["s"], 0.7)


@attrs.frozen
class ByWeightAlone(Conditional):
    """Draws the path's parent with no regard to the transition's density."""

    def _chances(self, x, moment, batch, context):
        return 0.0 * x["s"]


@attrs.frozen
class Replaying(Conditional):
    """The offspring of the path repeat its next move, as they would with its noise."""

    stages = Conditional.stages

    def move(self, x, moment, batch, context):
        new, kept = Conditional.move(self, x, moment, batch, context)[0], self._kept(moment, batch, context)
        new = {"s": np.where(x["s"] == kept["s"], kept["s"], new["s"])}
        return new, context.dynamics.log_likelihood(new, moment, batch)


@attrs.frozen
class Overwritten(smc.Resampler):
    """What is left of two systematic offspring when the path takes the first one's place."""

    def ancestors(self, weights, size, rng):
        return np.repeat(Systematic().ancestors(weights, 2, rng)[1], 2)


def chance_of_one_sweep(proposal, resampler, copies=5000):
    """The p-value of the paths after a sweep from the enumerated posterior.

    The series is many copies of three steps, each of which begins afresh. So they are independent under the posterior.
    """
    paths, rng = np.array(list(itertools.product((0.0, 1.0), repeat=3))), np.random.default_rng(1)
    chances = np.where(paths[:, 0], 0.3, 0.7) * np.where(np.diff(paths), 1 - STAY, STAY).prod(axis=1)
    chances *= stats.norm.pdf(SIGNS, paths, 0.7).prod(axis=1)
    chances /= chances.sum()
    series = as_series(np.tile(SIGNS, copies), covariates={"begins": np.tile([1.0, 0.0, 0.0], copies)})
    plan = smc.Pipeline(Chain()).particles(2).seed(1).plan
    prepared = prepare(plan.but(proposal=proposal, resampler=resampler, summaries=None), series, compile_model)
    before = rng.choice(8, copies, p=chances)
    path = drawn_path(prepared.at(None, None, np.append(0.0, paths[before])[:, None]), rng)
    after = (path[1:].reshape(copies, 3) @ [4, 2, 1]).astype(int)
    assert np.mean(after != before) > 0.15
    return stats.chisquare(np.bincount(after, minlength=8), copies * chances).pvalue


def test_one_sweep_leaves_the_enumerated_posterior_unchanged():
    assert chance_of_one_sweep(Conditional(), Multinomial()) > 0.01


WRONG = {"no density": (ByWeightAlone(), Multinomial()), "replayed noise": (Replaying(), Multinomial())}
if THOROUGH:  # its steps cannot be compiled
    WRONG["systematic"] = Conditional(), Overwritten()


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_sweep_does_not(name):
    assert chance_of_one_sweep(*WRONG[name]) < 1e-4


def test_the_parameter_has_the_exact_posterior():
    posterior = inference.particle_gibbs(FEW, Y, PRIOR, 450, 1, warmup=30)
    assert chain_errors(posterior) < 3.5
    assert posterior.ess["tau"] > 20


def chance_of_the_paths():
    """With nothing observed, a path's changes over its own draw of tau are standard normals. This is the p-value."""
    posterior = inference.particle_gibbs(FEW.particles(30), np.full(4, np.nan), PRIOR, 200, 1, warmup=20)
    changes = np.diff(posterior.trajectories(200)["x"]) / posterior.draws["tau"].T
    return stats.chi2.sf(np.square(changes).sum(), changes.size)


def test_each_path_belongs_to_its_own_draw_and_would_not_at_the_old_parameter(monkeypatch):
    assert 0.005 < chance_of_the_paths() < 0.995
    true = gibbs.GibbsSampler._move
    monkeypatch.setattr(gibbs.GibbsSampler, "_move", lambda *given: true(*given) and None)
    assert chance_of_the_paths() < 1e-4


def test_a_collection_on_threads_and_resumed_gives_the_same_draws_and_paths(tmp_path):
    def sampled(pipeline, draws=6):
        posterior = inference.particle_gibbs(pipeline, {"a": Y, "b": [1, np.nan, 2]}, PRIOR, draws, 2, warmup=3)
        return posterior.draws, posterior.trajectories(3)

    saving = FEW.executor("threads", workers=2).checkpoint(tmp_path)
    sampled(saving, 2)
    np.testing.assert_equal(sampled(saving), sampled(FEW))


def test_refusals():
    with pytest.raises(OptionError, match="give at least 2"):
        inference.particle_gibbs(FEW.particles(1).compile(False), Y, PRIOR)

    def lagged(values):
        return smc.Pipeline(Companion()).compile(False)

    with pytest.raises(UnsupportedError, match=r"needs the density of the states.*'lag'"):
        inference.particle_gibbs(lagged, Y, PRIOR)
