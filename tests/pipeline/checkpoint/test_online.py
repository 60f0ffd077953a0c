import gc
import signal

import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.errors import StorageError
from smcframe.storage import Stopped
from support.saving import LONG, At, flip, newest, same_result, small
from support.walk import Y

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning")


@pytest.mark.parametrize(("smoother", "options"), [("fixed-lag", {"lag": 2}), ("backward-simulation", {})])
def test_it_starts_where_it_was_closed(smoother, options, tmp_path):
    pipeline = small().smoother(smoother, **options)
    with pipeline.start() as unbroken:
        expected = [unbroken.update(value) for value in Y]
    for t, value in enumerate(Y):
        with pipeline.checkpoint(tmp_path).start() as online:
            assert (online.t, online.log_likelihood) == (t, expected[t - 1].log_likelihood if t else 0)
            update = online.update(value)
            assert update.filtered.mean("x") == expected[t].filtered.mean("x")
            assert update.smoothed_t == expected[t].smoothed_t
            if t % 2 == 0:
                same_result(online.result(), pipeline.run(Y[: t + 1]))


def test_batch_and_online_runs_carry_on_from_each_other(tmp_path):
    pipeline = small().smoother("fixed-lag", lag=3)
    saved = pipeline.checkpoint(tmp_path, history=True)
    y = pd.Series(LONG[:12], pd.date_range("2020-01-01", periods=12, freq="MS"), name="flow")
    saved.run(y[:4])
    with saved.seed(None).start() as online:
        for date, value in y[online.t : 9].items():
            online.update(value, time=date)
    same_result(saved.run(y), pipeline.run(y))


def test_it_saves_at_its_interval_and_when_it_is_dropped(tmp_path):
    online = small().checkpoint(tmp_path, every=2).start()
    for value in Y:
        online.update(value)
    assert len(smc.load(tmp_path)) == 4
    del online
    gc.collect()
    same_result(smc.load(tmp_path), small().run(Y))


def test_a_failed_update_is_not_stored(tmp_path):
    with small().checkpoint(tmp_path, every=1).start() as online:
        online.update(Y[0])
        with pytest.raises(smc.SmcError):
            online.update([1.0, 2.0])
    same_result(small().checkpoint(tmp_path).run(Y), small().run(Y))


@pytest.fixture
def default_sigterm():
    before = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    assert signal.signal(signal.SIGTERM, before) is signal.SIG_DFL


def test_a_signal_stops_an_update_after_its_step(tmp_path, default_sigterm):
    with small().checkpoint(tmp_path).observe(At(2)).start() as online:
        online.update(Y[0])
        with pytest.raises(Stopped):
            online.update(Y[1])
        assert online.t == len(smc.load(tmp_path)) == 2


def test_a_signal_between_updates_stops_it_too(tmp_path, default_sigterm):
    with pytest.raises(Stopped, match="after step 1"), small().checkpoint(tmp_path).start() as online:
        online.update(Y[0])
        assert callable(signal.getsignal(signal.SIGTERM))
        signal.raise_signal(signal.SIGTERM)
    assert len(smc.load(tmp_path)) == 1


def test_between_updates_the_callers_own_handler_has_the_signal(tmp_path, default_sigterm):
    heard = []
    signal.signal(signal.SIGTERM, lambda number, _: heard.append(number))
    with small().checkpoint(tmp_path).start() as online:
        online.update(Y[0])
        signal.raise_signal(signal.SIGTERM)
        assert online.update(Y[1]).t == 2
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    assert heard == [signal.SIGTERM]


def test_another_job_is_refused_at_the_start_and_the_folder_is_let_go(tmp_path):
    small().checkpoint(tmp_path).run(Y)
    with pytest.raises(StorageError, match=r"model\.tau was 1\.0 and is now 2\.0"):
        small().set(tau=2.0).checkpoint(tmp_path).start()
    with pytest.raises(StorageError, match=r"t0 was 0\.0 and is now -3\.0"):
        small().checkpoint(tmp_path).start(t0=-3)
    with small().checkpoint(tmp_path).start() as online:
        assert online.t == 5


def test_observations_outlive_the_damaged_particles_that_saw_them(tmp_path):
    with small().checkpoint(tmp_path, every=3).start() as online:
        for value in Y:
            online.update(value)
    flip(newest(tmp_path, "shard-*"))
    with pytest.warns(smc.SmcWarning, match="at step 3"), small().checkpoint(tmp_path).start() as online:
        np.testing.assert_array_equal(online.result().observations, Y)
        same_result(online.result(), small().run(Y))
