"""What is traced or compiled at its first use is never seen, by any thread, before it has been checked."""

import time
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.backends.cpu import compile_model
from smcframe.data.convert import as_series
from smcframe.distributions import LogNormal, Normal
from smcframe.graph import structure_of
from smcframe.graph.along import Along
from smcframe.inference import conditional
from smcframe.model.rng import Batch, Randomness
from smcframe.model.validate import validate_model
from support.walk import Walk, Y

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")


def shift_of_traces(value):
    """Nothing for numbers, and 100 for a tracer. It is slow, so that threads overlap in it."""
    time.sleep(0.01)
    return 0.0 if type(value) is np.ndarray else 100.0


@attrs.frozen
class MistracedStart(Walk):
    def initial(self, step):
        x = step.draw(Normal(0, 1))
        return {"x": x + shift_of_traces(x)}


@attrs.frozen
class MistracedMove(Walk):
    def transition(self, x, step):
        return {"x": Normal(x["x"] + shift_of_traces(x["x"]), 1.0)}


def staggered(function, count=24):
    """What each of some threads gets, if they call it one shortly after another."""

    def late(number):
        time.sleep(0.01 * number)
        return function()

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(late, range(count)))


def first_draws(model):
    """Functions that draw x0 from the same noise: with a back end, and as NumPy."""
    plain, series = validate_model(model, as_series(Y))
    compiled, arguments = compile_model(plain, series)[0].dynamics, (series.moment(0), Batch(Randomness(5), 0, 40))
    return lambda: compiled.initial(*arguments)["x"], lambda: plain.initial(*arguments)["x"]


def test_threads_that_share_a_filter_agree_with_one_thread_on_a_start_that_does_not_compile():
    pipeline = smc.Pipeline(MistracedStart()).particles(144, block=48).seed(1)
    assert pipeline.executor("threads", workers=3).log_likelihood(Y) == pipeline.log_likelihood(Y)


def test_no_thread_runs_code_that_another_is_still_checking():
    compiled, plain = first_draws(MistracedStart())
    np.testing.assert_equal(staggered(compiled), [plain()] * 24)


def test_code_whose_check_was_interrupted_is_checked_again():
    interruptions = []

    class Interrupted(MistracedStart):
        def initial(self, step):
            found = super().initial(step)
            if type(found["x"]) is np.ndarray and interruptions:
                raise interruptions.pop()
            return found

    compiled, plain = first_draws(Interrupted())
    interruptions.append(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        compiled()
    np.testing.assert_equal(compiled(), plain())


def test_no_thread_reads_a_trace_that_another_is_still_checking():
    plain, series = validate_model(MistracedMove(), as_series(Y))
    structure = structure_of(plain, series.moment(0))
    assert staggered(lambda: structure._general("transition"), 8) == [None] * 8


def test_chains_on_threads_all_wait_for_the_trace_of_a_paths_density(monkeypatch):
    def densities(pipeline):
        found = []

        def noted(member, path):
            found.append(conditional.log_joint(member, path))
            return found[-1]

        monkeypatch.setattr("smcframe.inference.gibbs.log_joint", noted)
        inference.particle_gibbs(pipeline, np.sin(np.arange(60.0)), {"tau": LogNormal(0, 1)}, 4, 2, warmup=2)
        return sorted(density for density, _ in found)

    monkeypatch.setattr(conditional, "Along", lambda *given: time.sleep(0.3) or Along(*given))
    pipeline = smc.Pipeline(Walk()).particles(10).seed(1)
    assert densities(pipeline.executor("threads", workers=2)) == densities(pipeline) != []
