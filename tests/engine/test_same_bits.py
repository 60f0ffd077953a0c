import threading

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Normal, Poisson
from support.walk import Walk, Y, same_bits


@attrs.frozen
class Everything(smc.Model):
    """Vector and integer components, a draw that is used on, sub-steps, and the previous state and observation."""

    max_substep = 0.4
    accumulators = ("count",)

    def initial(self, step):
        return {"v": Normal(np.zeros((3, 1)), 1), "count": 0}

    def transition(self, x, step):
        shock = step.draw(Normal(0, np.sqrt(step.dt)))
        return {
            "v": Normal(0.9 * np.roll(x["v"], 1, axis=0) + shock + 0.1 * step.previous_y, 0.3),
            "count": x["count"] + step.draw(Poisson(step.dt * 3)),
        }

    def observation(self, x, step):
        return Normal(x["v"][0] - 0.5 * step.previous["v"][0] + 0.1 * x["count"], 1)

    def derived(self, x, step):
        return {"size": np.abs(x["v"]).sum(axis=0)}


@attrs.frozen
class Outside(Walk):
    def transition(self, x, step):
        return {"x": x["x"] + step.rng.standard_t(5, step.size)}


DATA = [1.0, np.nan, 2.0, 1.0, 3.0, -1.0, 0.5]


@pytest.mark.parametrize("resampler", ["systematic", "stratified", "deterministic", "multinomial", "residual"])
@pytest.mark.parametrize(
    ("model", "particles", "block", "compiled"),
    [(Walk(), 40_009, None, True), (Walk(), 40_009, None, False), (Walk(), 997, None, True),
     (Everything(), 1009, 101, True), (Everything(), 1009, 101, False), (Outside(), 103, 10, True)],
)  # fmt: skip
def test_every_way_of_running_gives_the_same_bits(model, particles, block, compiled, resampler):
    pipeline = smc.Pipeline(model).particles(particles, block=block).seed(7).resampler(resampler).compile(compiled)
    pipeline = pipeline.smoother("fixed-lag", lag=2).summaries(covariance=True, density=True, residuals=True)
    expected = pipeline.run(DATA)
    assert pipeline.log_likelihood(DATA) == expected.log_likelihood
    for workers in (1, 2, 3):
        threaded = pipeline.executor("threads", workers=workers)
        same_bits(threaded.run(DATA), expected)
        assert threaded.log_likelihood(DATA) == expected.log_likelihood
    with threaded.start() as online:
        for value in DATA:
            online.update(value)
            online.result()
        same_bits(online.result(), expected)


def test_seeds_and_streams_differ_and_a_fresh_seed_repeats():
    pipeline = smc.Pipeline(Walk()).particles(100)
    first, second = pipeline.run(Y), pipeline.run(Y)
    assert first.seed != second.seed
    same_bits(pipeline.seed(first.seed).run(Y), first)
    seeded = pipeline.seed(0)
    others = [
        seeded,
        seeded.stream(1),
        seeded.stream("1"),
        seeded.stream(1, 1),
        pipeline.seed(1),
        pipeline.seed(2**80),
    ]
    assert len({each.log_likelihood(Y) for each in others}) == len(others)


def test_the_global_generator_is_left_alone():
    before = np.random.get_state()  # noqa: NPY002
    smc.Pipeline(Outside()).resampler("multinomial").run(Y).forecast(2)
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_threads_end_with_the_run():
    before = set(threading.enumerate())
    smc.Pipeline(Walk()).particles(100, block=10).executor("threads", workers=3).run(Y)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
    assert set(threading.enumerate()) <= before
