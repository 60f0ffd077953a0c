"""Ctrl-C ends a step that would take hours."""

import signal
import subprocess
import sys

import numpy as np
import pytest

import smcframe as smc
from smcframe import distributions as d
from smcframe.backends.cpu import loop, propagate
from smcframe.kernels.jit import kernel
from support.compiling import toy

SCRIPT = """
import signal, sys, threading, attrs, numpy as np, smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal

@attrs.frozen
class Slow(smc.Model):
    max_substep = 1.0
    def initial(self, step):
        return {"a": Normal(0, 1)}
    def transition(self, x, step):
        return {"a": Normal(np.sin(x["a"]), 1)}
    def observation(self, x, step):
        return Normal(x["a"], 1)

signal.signal(signal.SIGINT, signal.default_int_handler)
executor, compiled, many = sys.argv[1], sys.argv[2] == "True", sys.argv[3] == "True"
pipeline = smc.Pipeline(Slow()).particles(40_000).seed(1).compile(compiled)
pipeline = pipeline if executor == "serial" else pipeline.executor(executor, workers=2)

def run(last):
    data = {"y": np.zeros(5), "times": [1, 2, 3, 4, last]}
    return inference.replicate(pipeline, n=2, **data) if many else pipeline.log_likelihood(**data)

before = run(5)
threading.Timer(1, print, ["under way"], {"flush": True}).start()
try:
    run(9e6)
except KeyboardInterrupt:
    print("the same" if repr(run(5)) == repr(before) else "changed")
"""


@pytest.mark.parametrize(
    ("executor", "compiled", "many"),
    [
        ("serial", True, False),
        ("threads", True, False),
        ("threads", False, False),
        ("threads", True, True),
        ("multiprocessing", True, False),
    ],
)
def test_ctrl_c_ends_a_long_step_and_the_pipeline_still_works(executor, compiled, many):
    command = [sys.executable, "-c", SCRIPT, executor, str(compiled), str(many)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "under way\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=120)[0] == "the same\n"
        finally:
            child.kill()


def test_a_call_that_can_be_interrupted_gives_the_same_bits(monkeypatch):
    pipeline = smc.Pipeline(toy(lambda x, s: {"a": d.Normal(x["a"], 0.1)}, max_substep=0.1)).particles(500).seed(1)
    expected = pipeline.keep("all").run(np.zeros(4)).log_likelihood
    monkeypatch.setattr(loop, "LONGEST_CALL", 0)
    monkeypatch.setattr(propagate, "LONG_CALL", 0)
    assert pipeline.keep("all").run(np.zeros(4)).log_likelihood == expected


@pytest.mark.parametrize("callback", ["_raw_object_cache_notify", "_raw_object_cache_getbuffer"])
def test_ctrl_c_is_not_lost_in_a_callback_of_the_compiler(callback):
    def interrupt(frame, event, _):
        if event == "call" and frame.f_code.co_name == callback:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    doubled = kernel(lambda x: 2 * x)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            doubled(3)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, before)
    assert doubled(3) == 6
