import os
import re
import socket
import subprocess
import sys
import time
import warnings
from pathlib import Path

import attrs
import numpy as np
import psutil
import pytest
from distributed import Client
from smcframe_dask import Dask

import smcframe as smc
from smcframe import inference, testing
from smcframe.distributions import Normal
from smcframe.errors import ModelError, OptionError, WorkerError

Y = [1.0, 0.0, 2.0, 1.0, 3.0]


@attrs.frozen
class Walk(smc.Model):
    """No worker can import this file."""

    tau: float = 1.0

    def initial(self, step):
        return {"x": Normal(0, 1)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], self.tau)}

    def observation(self, x, step):
        return Normal(x["x"], 1)


SERIAL = smc.Pipeline(Walk()).compile(False).particles(200).seed(1)


@pytest.fixture
def executor(cluster):
    return Dask(cluster.scheduler_address)


def test_the_cluster_listens_on_loopback_alone(cluster):
    family = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [each for process in family for each in process.net_connections() if each.status == psutil.CONN_LISTEN]
    assert {each.laddr.ip for each in sockets} == {"127.0.0.1"}


def test_the_kit(executor):
    assert not testing.check(executor).skipped


def test_it_is_found_by_name_here_and_in_the_workers_and_changes_no_number(cluster):
    pipeline = SERIAL.executor("dask", address=cluster.scheduler_address)
    found, expected = (inference.replicate(each, Y, 5) for each in (pipeline, SERIAL))
    np.testing.assert_array_equal(found.log_likelihoods, expected.log_likelihoods)

    results, serial = (each.run_many({"a": Y, "b": Y[::-1]}) for each in (pipeline, SERIAL))
    assert results["b"].model == Walk()
    np.testing.assert_array_equal(results["b"].filtered.mean(), serial["b"].filtered.mean())

    ((process, made),) = pipeline.workers.map(lambda name: (os.getpid(), SERIAL.executor(name).workers), ["dask"])
    assert process != os.getpid()
    assert made == Dask()


def test_a_fit_connects_once_and_so_does_a_block_of_calls(cluster, monkeypatch):
    clients = []

    def connect(*arguments, **options):
        clients.append(Client(*arguments, **options))
        return clients[-1]

    monkeypatch.setattr("distributed.Client", connect)
    pipeline = SERIAL.executor("dask", address=cluster.scheduler_address)
    inference.maximize(pipeline, Y, {"tau": (0.1, 5)}, exact=False, starts=1)
    assert [each.status for each in clients] == ["closed"]
    with pipeline.workers.opened():
        inference.replicate(pipeline, Y, 2)
        inference.replicate(pipeline.seed(2), Y, 2)
    assert [each.status for each in clients] == ["closed", "closed"]


def test_the_readme_runs_on_the_current_client_and_leaves_it_open(cluster):
    text = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    (block,) = re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    own = re.sub(r'"tcp://.*?"', repr(cluster.scheduler_address), block)
    assert own != block
    exec(own, names := {})
    with names["client"] as client:
        assert client.status == "running"
        assert len(set(names["runs"].log_likelihoods)) == 8


def test_each_tasks_warnings_arrive_once(executor):
    def task(number):
        time.sleep(0.1)  # so that tasks overlap on a worker's threads
        warnings.warn(f"task {number}", smc.SmcWarning, 1)

    with pytest.warns(smc.SmcWarning) as caught:
        executor.map(task, range(6))
    assert sorted(str(each.message) for each in caught if each.category is smc.SmcWarning) == [
        f"task {number}" for number in range(6)
    ]


def test_an_error_comes_with_its_traceback_and_cancels_what_waits(cluster, tmp_path):
    def task(number):
        (tmp_path / str(number)).touch()
        time.sleep(0.2)
        raise ModelError("on purpose")

    with Client(cluster):
        with pytest.raises(ModelError, match="on purpose") as caught:
            Dask().map(task, range(400))
        while cluster.scheduler.tasks:
            time.sleep(0.05)
    assert "in task" in str(caught.value.__cause__)
    assert len(list(tmp_path.iterdir())) < 400


def test_a_worker_that_dies_is_an_error_and_no_hang(executor):
    with pytest.raises(WorkerError, match=r"lost task 0 \(KilledWorker"):
        executor.map(os._exit, [1])
    assert executor.map(abs, [-1]) == [1]


def test_a_cluster_with_no_workers_is_named(empty_cluster):
    with Client(empty_cluster), warnings.catch_warnings():
        warnings.simplefilter("error", smc.SmcWarning)
        with pytest.raises(smc.SmcWarning, match="no workers, so 2 task"):
            Dask(timeout=0.1).map(abs, [1, 2])


def test_no_cluster_is_an_error():
    with pytest.raises(OptionError, match="There is no Dask client"):
        Dask().map(abs, [1])
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(WorkerError, match="No Dask scheduler answers"):
            Dask(f"tcp://127.0.0.1:{deaf.getsockname()[1]}", timeout=0.3).map(abs, [1])


@pytest.mark.parametrize("options", [{"address": 8786}, {"address": ""}, {"timeout": 0}, {"timeout": "1s"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=f"{next(iter(options))} is "):
        SERIAL.executor("dask", **options)


def test_loading_the_plugin_does_not_import_dask():
    script = "import sys, smcframe as smc; smc.Pipeline('trend').executor('dask'); print('distributed' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "False\n"
