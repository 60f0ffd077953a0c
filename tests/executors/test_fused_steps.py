"""Workers that take many steps in one call give the bits, the errors and the checkpoints of serial single steps."""

import collections
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import smcframe as smc
from smcframe import distributions as d
from smcframe.backends.cpu.backend import CpuBackend
from smcframe.engine.summaries import quantiles
from smcframe.errors import ImpossibleObservationError, ModelError
from support.compiling import toy
from support.mpi import on_ranks, with_support
from support.networks import Member, on_threads
from support.parallel import Level, Mixed, wait_for

Y = np.array([1.0, np.nan, 2.0, 1.0, 3.0, -1.0, 0.5, np.nan, np.nan, 9.0, 2.0, 0.0])
pytestmark = pytest.mark.filterwarnings("ignore::smcframe.errors.SmcWarning")


class Watching:
    def __init__(self):
        self.steps = []

    def smcframe_step(self, progress):
        self.steps.append(progress.t)


@pytest.fixture(scope="module")
def fused_calls():
    """For each thread, how many calls of the compiled loop have taken steps. Single steps are left to Python."""
    taken = collections.Counter()
    original = CpuBackend.run_steps

    def counted(backend, cloud, stop, *arguments):
        is_single = stop == cloud.t + 1 and arguments[-1].share.alone
        batch = None if is_single else original(backend, cloud, stop, *arguments)
        taken[threading.get_ident()] += batch is not None
        return batch

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(CpuBackend, "run_steps", counted)
        yield taken


def records(result):
    last = result.particles(len(result.series))
    return {**result.columns, **last.arrays, "log": last.unnormalised, "likelihood": result.log_likelihood}


def check_split(fused_calls, pipeline, workers, y=Y):
    expected = records(pipeline.observe(Watching()).run(y))

    def run(communicator):
        split = pipeline.executor(Member(communicator))
        fused_calls[threading.get_ident()] = 0
        assert split.log_likelihood(y) == expected["likelihood"]
        assert fused_calls.pop(threading.get_ident())
        np.testing.assert_equal(records(split.run(y)), expected)
        assert fused_calls.pop(threading.get_ident())

    on_threads(workers, run)
    np.testing.assert_equal(records(pipeline.executor("threads", workers=workers).run(y)), expected)


@settings(max_examples=40)
@given(
    workers=st.integers(2, 7),
    block=st.sampled_from([1, 3, 16, 77, 1500]),
    more=st.floats(0, 3),
    resampler=st.sampled_from(["systematic", "stratified", "deterministic"]),
    threshold=st.sampled_from([0, 0.6, 1]),
    sigma=st.sampled_from([1e-4, 0.05, 1, 100]),
)
def test_any_split_has_the_bits_of_single_steps(fused_calls, workers, block, more, resampler, threshold, sigma):
    particles = (workers - 1) * block + 1 + int(more * workers * block)
    pipeline = smc.Pipeline(Level(sigma=sigma)).particles(particles, block=block).seed(particles)
    check_split(fused_calls, pipeline.resampler(resampler).resample_below(threshold), workers)


def derived(self, x, step):
    return {
        "positive": x["a"] > 0,
        "wide": smc.stack([x["v"], -x["v"]]),
        "noisy": d.Normal(x["a"], 1),
        "less": -x["k"],
    }


@pytest.mark.parametrize(
    "options",
    [{}, {"quantiles": []}, {"predicted": False}, {"components": []}, {"predicted": False, "filtered": False}],
)
def test_many_rows_of_vectors_integers_and_derived_values_are_summarised(fused_calls, options):
    model = toy(lambda x, s: {"a": d.Normal(0.9 * x["a"], 0.3)}, derived=derived)
    check_split(fused_calls, smc.Pipeline(model).particles(1000, block=90).seed(1).summaries(**options), 3)


def test_more_threads_than_find_quantiles_give_the_serial_bits():
    pipeline = smc.Pipeline(toy(derived=derived)).particles(20_000, block=900).seed(1)
    np.testing.assert_equal(records(pipeline.executor("threads", workers=11).run(Y)), records(pipeline.run(Y)))


def test_values_too_crowded_to_gather_are_narrowed_down(fused_calls, monkeypatch):
    narrowings, original = [], quantiles._narrowed
    monkeypatch.setattr(quantiles, "_narrowed", lambda *given: narrowings.append(1) or original(*given))
    model = toy(lambda x, s: {"a": d.Normal(1.0 * (x["k"] > 0), 1e-6)})
    check_split(fused_calls, smc.Pipeline(model).particles(150_000).seed(1).summaries(components="a"), 2, Y[:3])
    assert narrowings


def rarely(x, step, usual, wrong):
    """At step 5, for the few particles that began far out."""
    return np.where((step.t == 5) & (x["v"][0] > 5.5), wrong, usual)


FAULTS = {
    "state": toy(lambda x, s: {"a": d.Normal(x["a"], rarely(x, s, 1.0, -1.0))}),
    "density": toy(None, lambda x, s: d.Normal(x["a"], rarely(x, s, 9.0, -1.0))),
    "derived": toy(derived=lambda self, x, s: {"root": np.sqrt(rarely(x, s, 1.0, -1.0))}),
    "impossible": toy(None, lambda x, s: d.Uniform(-9.0 + 15 * (s.t > 4), 9.5)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_on_some_workers_reads_as_it_does_serially(fault):
    pipeline, errors = smc.Pipeline(FAULTS[fault]).particles(900, block=100).seed(3).resample_below(0), []
    assert 0 < np.count_nonzero(pipeline.run(Y[:4]).particles(4)["v"][0] > 5.5) < 5
    for executor in ("serial", "threads", "multiprocessing"):
        with pytest.raises((ModelError, ImpossibleObservationError), match="step 5") as caught:
            pipeline.executor(executor, **({} if executor == "serial" else {"workers": 3})).run(Y)
        errors.append((str(caught.value), records(caught.value.result) if fault == "impossible" else None))
    np.testing.assert_equal(errors[1:], errors[:1] * 2)


def test_numpy_takes_over_a_block_on_one_process():
    model = toy(lambda x, s: {"k": (1e18 * (x["a"] > 3.2)).astype(int) + 1, "a": d.Normal(x["k"] % 2, 1.0)})
    pipeline = smc.Pipeline(model).particles(100, block=10).seed(1)
    found = pipeline.executor("multiprocessing", workers=3).run(Y)
    np.testing.assert_equal(records(found), records(pipeline.run(Y)))


MIXED = smc.Pipeline(Mixed()).particles(500, block=40).seed(2).resample_below(1)


def check_watched_and_kept(executor):
    """The leading worker alone knows that it is watched."""
    watching, expected = Watching(), MIXED.keep([4, 9]).run(Y)
    for pipeline in (MIXED.observe(watching), MIXED):
        found = pipeline.keep([4, 9]).executor(executor).run(Y)
        np.testing.assert_equal(records(found), records(expected))
        np.testing.assert_equal(dict(found.particles(9)), dict(expected.particles(9)))
    return watching.steps


def test_an_observer_sees_every_step_and_kept_clouds_stay_whole():
    every = list(range(1, len(Y) + 1))
    assert check_watched_and_kept(smc.executors.Multiprocessing(2)) == every
    assert on_ranks(3, check_watched_and_kept, "mpi") == [every, [], []]


def with_a_model_that_prints_on_one_rank():
    leads = smc.executors.MPI().leads

    def transition(x, step):
        if leads:
            print(end="")
        return {"a": d.Normal(x["a"], 1.0)}

    pipeline = smc.Pipeline(toy(transition)).particles(300, block=10).seed(1)
    assert pipeline.executor("mpi").log_likelihood(Y[:3]) == pytest.approx(pipeline.log_likelihood(Y[:3]))
    return pipeline.run(Y[:2]).compiled


def test_a_model_may_compile_on_some_ranks_alone():
    assert on_ranks(2, with_a_model_that_prints_on_one_rank) == [False, True]


def test_a_checkpoint_between_calls_resumes_on_other_workers(tmp_path):
    saving = MIXED.checkpoint(tmp_path, every=3)
    saving.executor("multiprocessing", workers=3).run(Y[:6])
    saving.executor("multiprocessing", workers=2).run(Y[:9])
    np.testing.assert_equal(records(saving.run(Y)), records(MIXED.run(Y)))


_LONG = """
import signal, sys
from pathlib import Path
import numpy as np, smcframe as smc
from support.parallel import Level
signal.signal(signal.SIGINT, signal.default_int_handler)
pipeline = smc.Pipeline(Level()).particles(10**6).seed(1).executor("multiprocessing", workers=2)
pipeline.log_likelihood(np.zeros(3))
Path(sys.argv[1]).touch()
pipeline.log_likelihood(np.zeros(10**6))
"""


@pytest.mark.parametrize(
    ("victim", "name", "cause"), [(0, "SIGINT", "KeyboardInterrupt"), (1, "SIGKILL", "was killed by SIGKILL")]
)
def test_a_signal_that_comes_during_machine_code_ends_the_job(tmp_path, victim, name, cause):
    command = [sys.executable, "-c", _LONG, tmp_path / "begun"]
    with subprocess.Popen(command, env=os.environ | with_support(), stderr=subprocess.PIPE, text=True) as job:
        try:
            wait_for((tmp_path / "begun").exists)
            processes = [caller := psutil.Process(job.pid), *caller.children()]
            busy = processes[1].cpu_times().user
            wait_for(lambda: processes[1].cpu_times().user > busy + 1)
            processes[victim].send_signal(signal.Signals[name])
            _, err = job.communicate(timeout=120)
        finally:
            job.kill()
    assert cause in err.splitlines()[-1]
    assert "ignored" not in err
    assert not processes[1].is_running()
