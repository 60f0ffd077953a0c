"""The store in which searches and chains keep their finished work."""

import math
import signal

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.data.convert import as_series
from smcframe.distributions import Normal
from smcframe.engine.settings import environment
from smcframe.errors import StorageError
from smcframe.pipeline.checkpoint.task_store import Tasks
from smcframe.storage import Checkpoint, Stopped
from support.saving import TwoWay, flip, small
from support.walk import Y


def opened(folder, job=None, pipeline=None, y=Y):
    plan = (pipeline or small().seed(None)).plan
    return Tasks(Checkpoint(folder), job or {"n": 3}, plan=plan, series=as_series(y))


def test_values_and_the_seed_come_back(tmp_path):
    values = {"score": -math.inf, "draws": np.arange(6.0).reshape(2, 3), "note": {"a": [1, None]}, "third": 1 / 3}
    with opened(tmp_path) as first:
        first.put(("point", 1), values)
    with opened(tmp_path) as second:
        assert second.seed == first.seed
        np.testing.assert_equal(second.get(("point", 1)), values)
        assert second.get(("point", 2)) is None


def test_a_damaged_state_falls_back_to_the_one_before(tmp_path):
    with opened(tmp_path) as tasks:
        for iteration in (1, 2):
            tasks.put("chain", {"iteration": iteration})
        flip(tmp_path / "tasks" / "chain.h5")
        with pytest.warns(smc.SmcWarning, match=r"chain\.h5 is damaged"):
            assert tasks.get("chain") == {"iteration": 1}


def test_another_job_is_refused(tmp_path):
    edited = type("TwoWay", (TwoWay,), {"observation": lambda self, x, step: Normal(x["x"], 2.0)})
    with opened(tmp_path), pytest.raises(StorageError, match="in use"):
        opened(tmp_path)
    for changes, message in [
        ({"job": {"n": 4}}, r"job\.n was 3 and is now 4"),
        ({"y": [*Y, 1]}, "data has other contents"),
        ({"pipeline": small(edited()).seed(None)}, r"TwoWay\.observation"),
    ]:
        with pytest.raises(StorageError, match=message):
            opened(tmp_path, **changes)


def test_a_folder_holds_one_run_or_many_and_not_both(tmp_path):
    opened(tmp_path / "many").close()
    small().checkpoint(tmp_path / "one").run(Y)
    for call in (lambda: small().checkpoint(tmp_path / "many").run(Y), lambda: smc.load(tmp_path / "many")):
        with pytest.raises(StorageError, match="many runs"):
            call()
    with pytest.raises(StorageError, match="single run"):
        opened(tmp_path / "one")


def test_a_signal_stops_the_job_and_the_run_within_it(tmp_path):
    before = signal.getsignal(signal.SIGUSR2)
    with opened(tmp_path) as tasks:
        tasks.stop_if_asked()
        signal.raise_signal(signal.SIGUSR2)
        assert tasks.due(1)
        with pytest.raises(Stopped, match="after step 1"):
            small().checkpoint(tasks.within("a").folder).run(Y)
        with pytest.raises(Stopped, match="between tasks"):
            tasks.stop_if_asked()
    assert signal.getsignal(signal.SIGUSR2) is before


def logs(rounded=1.0, last=4.0):
    return as_series(np.log([2.0, 3.0, np.nan, last]) * rounded, covariates={"u": np.arange(4.0) * rounded})


@pytest.mark.parametrize("data", [lambda each: each, lambda each: {"b": each, "a": as_series(Y)}], ids=["one", "many"])
def test_data_may_be_rounded_otherwise_in_another_environment_alone(tmp_path, monkeypatch, data):
    def reopened(series):
        return Tasks(Checkpoint(tmp_path), {}, plan=small().plan, series=data(series))

    with reopened(logs()) as tasks:
        tasks.put("done", {"value": 1})
    with pytest.raises(StorageError, match="has other contents"):
        reopened(logs(1 + 1e-15))
    monkeypatch.setitem(environment(), "numpy", "99.0")
    with pytest.warns(smc.SmcWarning, match="another environment"), reopened(logs(1 + 1e-15)) as tasks:
        assert tasks.get("done") == {"value": 1}
    longer = as_series([*logs().values[:, 0], 1.0], covariates={"u": np.arange(5.0)})
    for other in (logs(1 + 1e-9), logs(last=5.0), logs().head(3), longer):
        with pytest.raises(StorageError, match="has other contents"):
            reopened(other)


def test_an_option_that_a_calls_method_has_gained_counts_as_its_default(tmp_path):
    earlier = attrs.make_class("Method", {"passes": attrs.field(default=3)})
    later = attrs.make_class("Method", {"passes": attrs.field(default=3), "restarts": attrs.field(default=0)})
    with opened(tmp_path, {"method": earlier()}) as tasks:
        tasks.put("done", {"value": 1})
    with opened(tmp_path, {"method": later()}) as tasks:
        assert tasks.get("done") == {"value": 1}
    with pytest.raises(StorageError, match=r"job\.method\.restarts was 0 and is now 2"):
        opened(tmp_path, {"method": later(restarts=2)})
