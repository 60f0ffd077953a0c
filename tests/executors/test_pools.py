"""An executor's pool is opened once for a whole call, or for a user's block, and is always closed."""

import contextlib
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe import inference, parts
from smcframe.errors import ModelError
from support.walk import Walk, Y

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")

SERIAL = smc.Pipeline(Walk()).particles(50).seed(1).compile(False)


@attrs.frozen
class Logged(smc.Executor):
    log: list = attrs.Factory(list)

    @contextlib.contextmanager
    def open_pool(self):
        self.log.append("open")
        with ThreadPoolExecutor(1) as pool:
            yield pool
        self.log.append("close")

    def map(self, function, items):
        with self.opened() as pool:
            self.log.append("map")
            return list(pool.map(function, items))

    def events(self):
        return [each for each in self.log if each != "map"]


@attrs.frozen
class Processes(smc.Executor):
    def open_pool(self):
        return ProcessPoolExecutor(1, get_context("spawn"))

    def map(self, function, items):
        with self.opened() as pool:
            return [outcome.result() for outcome in pool.map(parts.Task.run, parts.tasks(function, items))]


def test_a_fit_of_many_rounds_opens_the_pool_once():
    executor = Logged()
    inference.maximize(SERIAL.executor(executor), Y, {"tau": (0.1, 5)}, exact=False, starts=1)
    assert executor.events() == ["open", "close"]
    assert executor.log.count("map") > 2


def test_a_call_with_no_tasks_to_share_opens_nothing():
    executor = Logged()
    SERIAL.executor(executor).run(Y)
    inference.replicate(SERIAL.executor(executor), Y, 1)
    assert executor.log == []


def test_an_error_closes_the_pool_and_the_next_call_opens_another():
    executor = Logged()
    with pytest.raises(ModelError):
        inference.grid_search(SERIAL.executor(executor), Y, {"tau": [1.0, -1.0]})
    assert executor.map(abs, [-1]) == [1]
    assert executor.events() == ["open", "close"] * 2


def test_a_pool_that_fails_to_open_is_tried_again():
    class Flaky(Logged):
        def open_pool(self):
            if not self.log:
                self.log.append("refused")
                raise ConnectionError
            return super().open_pool()

    executor = Flaky()
    with pytest.raises(ConnectionError):
        executor.map(abs, [-1])
    assert executor.map(abs, [-1]) == [1]


def test_a_users_block_keeps_one_pool_over_calls_and_the_pipeline_can_still_be_pickled():
    pipeline = SERIAL.executor(Processes())
    with pipeline.workers.opened() as pool:
        for seed in (1, 2):
            found, expected = (inference.replicate(each.seed(seed), Y, 2) for each in (pipeline, SERIAL))
            np.testing.assert_array_equal(found.log_likelihoods, expected.log_likelihoods)
        assert pool.submit(abs, -1).result() == 1
        assert pickle.loads(pickle.dumps(pipeline)) == pipeline
    with pytest.raises(RuntimeError, match="after shutdown"):
        pool.submit(abs, -1)
