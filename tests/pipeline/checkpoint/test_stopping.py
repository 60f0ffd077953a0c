"""Signals and budgets."""

import pickle
import signal
import threading
import time

import numpy as np
import pytest

import smcframe as smc
from smcframe.storage import Stopped
from support.saving import LONG, At, python, same_result, small, stop
from support.walk import Walk, Y

SIGNALS = [signal.SIGTERM, signal.SIGUSR2, signal.SIGINT]


@pytest.fixture
def heard():
    """What the caller's own handlers have heard."""
    numbers = []
    displaced = {each: signal.signal(each, lambda number, _: numbers.append(number)) for each in SIGNALS}
    yield numbers
    for each, handler in displaced.items():
        signal.signal(each, handler)


@pytest.mark.parametrize("number", SIGNALS, ids=lambda number: number.name)
@pytest.mark.parametrize(
    ("stage", "where"), [("filter", "after step 3"), ("smoother", "in the backward pass, at step 3")]
)
def test_a_signal_stops_at_the_next_step_and_the_callers_handlers_come_back(number, stage, where, heard, tmp_path):
    pipeline, watcher = small().smoother("backward-equation"), At(3, stage, lambda: signal.raise_signal(number))
    with pytest.raises(Stopped, match=where) as caught:
        pipeline.checkpoint(tmp_path).observe(watcher).run(Y)
    assert (caught.value.reason, caught.value.code, watcher.seen[-1]) == (number.name, 75, (stage, 3))
    assert heard == []
    for each in SIGNALS:
        signal.raise_signal(each)
    assert heard == SIGNALS
    same_result(pipeline.checkpoint(tmp_path).observe(watcher).run(Y), pipeline.run(Y))
    assert len(watcher.seen) == len(set(watcher.seen))


def test_the_handlers_come_back_after_an_end_a_refusal_and_an_error(heard, tmp_path):
    before = list(map(signal.getsignal, SIGNALS))
    small().checkpoint(tmp_path / "a").run(Y)
    for pipeline in (
        small().seed(9).checkpoint(tmp_path / "a"),
        small().summaries(components="z").checkpoint(tmp_path),
    ):
        with pytest.raises(smc.SmcError):
            pipeline.run(Y)
    assert list(map(signal.getsignal, SIGNALS)) == before


def test_a_run_with_no_checkpoint_leaves_signals_alone(heard):
    small().observe(At(2)).run(Y)
    assert heard == [signal.SIGTERM]


def test_a_signal_after_the_last_step_is_passed_on(heard, tmp_path):
    class Late:
        def smcframe_run_end(self):
            signal.raise_signal(signal.SIGUSR2)

    small().checkpoint(tmp_path).observe(Late()).run(Y)
    assert heard == [signal.SIGUSR2]


def test_a_second_ctrl_c_gets_out_at_once(heard, tmp_path):
    twice = At(4, action=lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        small().checkpoint(tmp_path, every=3).observe(twice).run(Y)
    assert (len(smc.load(tmp_path)), heard) == (3, [])


def test_a_budget_stops_when_it_runs_out_and_each_call_has_its_own(tmp_path, monkeypatch):
    skipped, clock = [], time.time
    monkeypatch.setattr(time, "time", lambda: clock() + sum(skipped))
    pipeline = small().checkpoint(tmp_path, budget="1h").observe(At(3, action=lambda: skipped.append(3600)))
    with pytest.raises(Stopped, match="budget of time ran out: stopped after step 3") as caught:
        pipeline.run(Y)
    assert (caught.value.reason, caught.value.code) == ("budget", 75)
    same_result(pipeline.run(Y), small().run(Y))


def test_a_run_on_another_thread_is_saved(tmp_path):
    thread = threading.Thread(target=small().checkpoint(tmp_path).run, args=(Y,))
    thread.start()
    thread.join()
    same_result(smc.load(tmp_path), small().run(Y))


def test_a_stop_crosses_between_processes(tmp_path):
    error = stop(small().checkpoint(tmp_path), Y, 1)
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.reason, copy.code) == (str(error), "SIGTERM", 75)


_SCRIPT = """
import signal, sys, threading, time
from pathlib import Path
import numpy as np
from support.saving import LONG, small
from support.walk import Walk

def announce():
    while not any(Path(sys.argv[1]).rglob("checkpoint-*.h5")):
        time.sleep(0.01)
    print(flush=True)

threading.Thread(target=announce, daemon=True).start()
small(Walk()).particles(20_000).compile().checkpoint(sys.argv[1], every=10).log_likelihood(np.resize(LONG, 1_000_000))
"""


def test_a_script_exits_with_75_and_one_line_even_from_the_compiled_loop(tmp_path):
    with python("-c", _SCRIPT, tmp_path) as job:
        try:
            assert job.stdout.readline(), job.stderr.read()
            job.terminate()
            (line,) = job.communicate()[1].splitlines()
        finally:
            job.kill()
    assert job.returncode == 75
    assert line.startswith("Received SIGTERM: stopped after step ")
    y = np.resize(LONG, int(line.split()[5].rstrip(",")) + 3)
    pipeline = small(Walk()).particles(20_000).compile()
    assert pipeline.checkpoint(tmp_path).log_likelihood(y) == pipeline.log_likelihood(y)
