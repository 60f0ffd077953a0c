"""Each part here has one fault, and the check that is meant for it must find it."""

import itertools
import math
import threading
from concurrent import futures

import attrs
import numpy as np
import pytest
from scipy import special

import smcframe as smc
from smcframe import parts, testing
from smcframe.distributions import Distribution, MultivariateNormal, Normal, Poisson
from smcframe.resamplers import Deterministic, Systematic
from smcframe.smoothers import FixedLag
from support.walk import Walk


def fails(part, name, message, **options):
    (check,) = (each for each in testing.checks(part, **options) if each.name == name)
    with pytest.raises(testing.ConformanceError, match=message):
        check()


def having(base, **members):
    return type("Wrong", (base,), members)()


def comb(weights, size, offset):
    return np.searchsorted(np.cumsum(weights), (np.arange(size) + offset) / size).clip(0, len(weights) - 1)


def tempered(weights, size, rng):
    return comb(weights**0.99 / np.sum(weights**0.99), size, rng.random())


def in_place(weights, size, rng):
    return np.searchsorted(np.cumsum(weights, out=weights), rng.random(size))


@pytest.mark.parametrize(
    ("ancestors", "name", "message"),
    [
        (tempered, "unbiased", "call for"),
        (lambda w, size, rng: comb(w, size, 0.92 * rng.random()), "unbiased", "call for"),
        (lambda w, size, rng: rng.choice(len(w), size, p=0.99 * w + 0.01 / len(w)), "unbiased", "call for"),
        (lambda w, size, rng: comb(w, len(w), rng.random()), "shapes", "return 10 integer"),
        (lambda w, size, rng: comb(w, size, rng.random()) + 1, "shapes", "gave indices"),
        (lambda w, size, rng: np.maximum(comb(w, size, rng.random()) - 1, 0), "shapes", "weight is zero"),
        (lambda w, size, rng: comb(w, size, np.random.random()), "seeding", "np.random"),  # noqa: NPY002
        (lambda w, size, rng: comb(w, size, np.random.default_rng().random()), "seeding", "one seed"),
        (in_place, "purity", "weights changed"),
    ],
)
def test_a_wrong_resampler(ancestors, name, message):
    fails(having(smc.Resampler, ancestors=staticmethod(ancestors)), name, message)


def test_a_resampler_whose_own_selection_is_wrong():
    def select(self, arrays, weights, t, context):
        return Systematic.select(self, arrays, parts.weigh(0.98 * weights.log, context.share), t, context)

    fails(having(Systematic, select=select), "unbiased", "call for")


class Right(smc.Resampler):
    def ancestors(self, weights, size, rng):
        return comb(weights, size, rng.random())


def test_a_part_that_remembers():
    @attrs.frozen
    class Counting(Right):
        calls: list = attrs.Factory(list)

        def ancestors(self, weights, size, rng):
            self.calls.append(size)
            return comb(weights, size, rng.random())

    fails(Counting(), "purity", "changed at .calls")


def test_a_part_that_cannot_be_sent():
    part = Right()
    part.lock = threading.Lock()
    fails(part, "pickling", "cannot be sent")


def test_options_that_do_not_come_back():
    @attrs.frozen
    class Percent(Right):
        share: float = attrs.field(default=50, converter=lambda value: value / 100)

    class Renamed(Right):
        def __init__(self, share):
            self._share = share

    fails(Percent(), "options", "became")
    fails(Renamed(0.5), "options", "cannot be made again")


def moved(x, moment, batch, context):
    new = context.dynamics.transition(x, moment, batch)
    return new, context.dynamics.log_likelihood(new, moment, batch)


def overweight(*arguments):
    new, log_weights = moved(*arguments)
    return new, log_weights + 0.005


def greedy(x, moment, batch, context):
    """Drifts toward the observation, and does not pay for it."""
    new = moved(x, moment, batch, context)[0]
    new["x"] = new["x"] + 0.05 * np.nan_to_num(moment.y[0] - new["x"])
    return new, context.dynamics.log_likelihood(new, moment, batch)


def overwriting(x, moment, batch, context):
    new, log_weights = moved(x, moment, batch, context)
    x["x"][...] = new["x"]
    return new, log_weights


def counting(x, moment, batch, context, calls=itertools.count()):  # noqa: B008
    return moved(x, moment, batch.child(next(calls)), context)


@pytest.mark.parametrize(
    ("move", "name", "message"),
    [
        (overweight, "unbiased", "likelihood averages 1.0"),
        (greedy, "unbiased", "likelihood averages"),
        (greedy, "converges", "is off by"),
        (overwriting, "purity", "A cloud changed"),
        (counting, "seeding", "one seed"),
        (counting, "resuming", "resume"),
        (
            lambda x, moment, batch, context: moved(x, moment, batch.child(context.share.start), context),
            "workers",
            "Multi",
        ),
    ],
)
def test_a_wrong_proposal(move, name, message):
    fails(having(smc.Proposal, move=staticmethod(move)), name, message)


def test_a_wrong_proposal_on_a_users_model():
    fails(having(smc.Proposal, move=staticmethod(greedy)), "unbiased", "averages", model=Walk(), y=[2, -1, 3, 0])


def altered(change):
    """A lag of one, with each estimate changed."""

    class Altered(FixedLag):
        def update(self, memory, cloud, sample, context):
            memory, estimate = super().update(memory, cloud, sample, context)
            return memory, change(estimate, sample, context)

    return Altered(1)


def unweighted(estimate, sample, context):
    return parts.Estimate(estimate.t, parts.Sample(estimate.sample.values, context.equal))


def misplaced(estimate, sample, context):
    return parts.Estimate(estimate.t, sample)


def sharpened(estimate, sample, context):
    weights = parts.weigh(1.1 * sample.weights.log, context.share)
    return parts.Estimate(estimate.t, parts.Sample(estimate.sample.values, weights))


def capped(estimate, sample, context):
    """Right on average, but from about 40 particles however many there are."""
    share = context.share
    kept = context.randomness.generator("cap", estimate.t).random(share.size) < 40 / share.size
    weights = parts.weigh(np.where(kept, sample.weights.log, -np.inf), share)
    return parts.Estimate(estimate.t, parts.Sample(estimate.sample.values, weights))


def scribbling(estimate, sample, context):
    sample.values["x"][0] = 0.0
    return estimate


@pytest.mark.parametrize(
    ("change", "name", "message"),
    [
        (unweighted, "converges", "is off by"),
        (misplaced, "converges", "is off by"),
        (sharpened, "converges", "is off by"),
        (capped, "converges", "does not shrink"),
        (scribbling, "purity", "when the smoother is added"),
    ],
)
def test_a_wrong_smoother(change, name, message):
    fails(altered(change), name, message)


def test_a_smoother_that_writes_to_its_memory_or_does_nothing():
    def update(self, memory, cloud, sample, context):
        memory["last",] = sample.values["x"]
        return memory, parts.Estimate(cloud.t, sample)

    fails(having(smc.Smoother, update=update), "purity", "memory changed")
    fails(having(smc.Smoother), "shapes", "adds nothing")


def as_they_end(function, items):
    with futures.ThreadPoolExecutor(2) as pool:
        return [each.result() for each in futures.as_completed([pool.submit(function, item) for item in items])]


def test_an_executor_that_shuts_its_open_pool_or_cannot_open_it_again():
    def shutting(self, function, items):
        with self.opened() as pool, pool:
            return list(pool.map(function, items))

    def sharing(self, function, items):
        with self.opened() as pool:
            return list(pool.map(function, items))

    fails(having(smc.Executor, open_pool=lambda _: futures.ThreadPoolExecutor(1), map=shutting), "pool", "shutdown")
    only = futures.ThreadPoolExecutor(1)
    fails(having(smc.Executor, open_pool=lambda _: only, map=sharing), "pool", "open_pool give a new one")


def attempted(function, item):
    try:
        return function(item)
    except Exception as error:
        return error


def rewrapped(function, item):
    try:
        return function(item)
    except Exception as error:
        raise RuntimeError("a task failed") from error


def in_single_precision(function, items):
    return [{key: np.float32(each) for key, each in function(item).items()} for item in items]


def by_plain_pickle(function, items):
    import pickle

    return list(map(pickle.loads(pickle.dumps(function)), items))


@pytest.mark.parametrize(
    ("mapping", "name", "message"),
    [
        (as_they_end, "order", "items' order"),
        (lambda f, items: [attempted(f, item) for item in items], "errors", "raise it"),
        (lambda f, items: [rewrapped(f, item) for item in items], "errors", "own error"),
        (lambda f, items: list(map({repr(item): f(item) for item in items}.get, map(repr, items))), "items", "shared"),
        (in_single_precision, "bits", "never change a number"),
        (by_plain_pickle, "local_code", "not importable"),
    ],
)
def test_a_wrong_executor(mapping, name, message):
    fails(having(smc.Executor, map=staticmethod(mapping)), name, message)


def law(log_prob=None, sample=None, **members):
    given = {"log_prob": log_prob, "sample": sample, "cdf": members.pop("cdf", None)}
    return having(Distribution, **{name: staticmethod(each) for name, each in given.items() if each}, **members)


STANDARD, ROWS = Normal(0, 1), Normal(np.zeros((2, 1)), 1)
JOINT = MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("distribution", "name", "message"),
    [
        (law(STANDARD.log_prob, Normal(0, 1.025).sample), "density", "density says"),
        (law(lambda x: STANDARD.log_prob(x) + 0.01, STANDARD.sample), "density", "density says"),
        (law(lambda x: -0.5 * x**2), "density", "missing constant"),
        (law(lambda x: x * np.log(3) - special.gammaln(x + 1)), "density", "missing constant"),
        (law(Poisson(20).log_prob, Poisson(20.15).sample, discrete=True), "density", "density says"),
        (law(Poisson(2).log_prob, lambda noise: noise.poisson(2) - 1), "density", "log density is -inf"),
        (law(ROWS.log_prob, lambda noise: np.zeros((2, 1)) + noise.normal()), "density", "each row"),
        (law(JOINT.log_prob, MultivariateNormal([0, 0], [[1, 0.4], [0.4, 1]]).sample), "density", "density says"),
        (law(sample=STANDARD.sample, cdf=Normal(0.02, 1).cdf), "cdf", "at most that"),
        (law(sample=Normal(0, 2).sample, mean=0.0, variance=2.0), "moments", "variance is 2"),
        (law(sample=lambda noise: np.random.default_rng(noise.key).random(noise.size)), "seeding", "batch"),
        (law(sample=lambda noise: noise.normal(), discrete=True), "shapes", "not whole"),
        (law(sample=lambda noise: noise.normal((2,)).T), "shapes", "have shape"),
        (law(), "shapes", "neither"),
    ],
)
def test_a_wrong_distribution(distribution, name, message):
    fails(distribution, name, message)


def walk(**members):
    return attrs.frozen(type("Wrong", (Walk,), members))()


def test_a_wrong_model():
    unseeded = walk(transition=lambda self, x, step: {"x": x["x"] + np.random.default_rng().normal(size=step.size)})
    fails(unseeded, "seeding", "one seed")
    fails(walk(observation=lambda self, x, step: Normal(x["x"], math.sqrt(self.sigma))), "per_particle", "sigma")
    fails(walk(observation=lambda self, x, step: Normal(x["x"], np.max(self.sigma))), "per_particle", "own sigma")
    careless = walk(observation=lambda self, x, step: law(lambda y: -((y - x["x"]) ** 2)))
    fails(careless, "densities", "observation 'y'.*missing constant")


def test_check_lists_every_failure_and_keeps_a_crash_as_the_cause():
    mixing = walk(transition=lambda self, x, step: {"x": Normal(x["x"] - x["x"].mean(), 1.0)})
    with pytest.raises(AssertionError, match=r"- shapes: It raised ModelError.*mixes particles") as caught:
        testing.check(mixing)
    assert isinstance(caught.value, smc.SmcError)
    assert "mixes particles" in caught.value.failures["shapes"]
    assert isinstance(caught.value.__cause__, smc.errors.ModelError)


def test_a_wrong_observer():
    fails(having(object, smcframe_steps=lambda self, progress: None), "hooks", "Did you mean 'smcframe_step'")
    fails(having(object, smcframe_step=lambda self, t: None), "hooks", "no argument 't'")
    fails(having(object, smcframe_run_end=lambda self, result: result.log_likelihood), "observes", "NoneType")


def test_an_expected_failure_must_be_declared_and_must_happen():
    for part, message in (
        (having(Deterministic, expected_failures={}), "call for"),
        (having(Right, expected_failures={"unbiased": "it is rough"}), "passed, but is declared to fail (it is rough)"),
    ):
        with pytest.raises(testing.ConformanceError) as caught:
            testing.check(part)
        assert list(caught.value.failures) == ["unbiased"]
        assert message in caught.value.failures["unbiased"]


def test_a_crash_is_never_an_expected_failure():
    part = law(sample=STANDARD.sample, cdf=lambda x: {}[0], expected_failures={"cdf": "it is rough"})
    with pytest.raises(testing.ConformanceError, match="cdf: It raised KeyError"):
        testing.check(part)
