"""What the card cannot do is refused before the run, and what goes wrong on it reads as it does on the CPU."""

import signal
import sys
import threading

import numpy as np
import pytest
from scipy import special

import smcframe as smc
import smcframe_models
from smcframe import distributions as d
from smcframe import inference
from smcframe.backends.cuda import driver
from smcframe.backends.cuda.loop_codegen import Job
from smcframe.errors import (
    DeviceError,
    ImpossibleObservationError,
    MissingDependencyError,
    ModelError,
    OptionError,
    TooLargeError,
    UnsupportedError,
)
from support import cards
from support.compiling import toy
from support.walk import Walk

Y = [0.4, 1.9, 0.3, 1.0]
WALK = smc.Pipeline(Walk()).particles(100).seed(4).device("cuda")
SHRINKING = smc.SelfOrganizing(smcframe_models.Trend(), tau2=smc.Unknown(d.Uniform(-2, 0), "log10", shrinkage=0.98))


def on_card(model):
    return smc.Pipeline(model).particles(100).seed(1).device("cuda")


@pytest.mark.parametrize("name", ["gpu", "cuda:", "cuda:-1", "CUDA", "cuda:1\n", 0, None])
def test_a_device_is_named_in_one_way(name):
    with pytest.raises(OptionError, match='"cuda:1"'):
        WALK.device(name)


@pytest.mark.parametrize(
    "call",
    [
        lambda: WALK.run(Y),
        lambda: WALK.log_likelihoods(Y, {"tau": [1.0, 2.0]}),
        lambda: WALK.start().update(1.0),
        lambda: inference.grid_search(WALK, Y, {"tau": [1.0, 2.0]}),
        lambda: inference.maximize(on_card("stochastic-volatility"), Y, {"phi": (0, 1)}),
        lambda: inference.maximize(on_card("stochastic-volatility"), Y, {"phi": (0, 1)}, method="if2"),
    ],
)
def test_a_machine_with_no_card_never_runs_on_its_cpu_instead(call):
    if not cards.why_no_card():
        pytest.skip("this machine has a card")
    with pytest.raises((DeviceError, MissingDependencyError), match="runs on the CPU"):
        call()


def test_missing_bindings_name_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    monkeypatch.setattr(driver, "_count", driver._count.__wrapped__)
    with pytest.raises(MissingDependencyError, match=r"extra \[cuda\]"):
        WALK.run(Y)


@pytest.mark.parametrize(
    ("pipeline", "words"),
    [
        (WALK.compile(False), "compile is off"),
        (WALK.proposal("guided"), "bootstrap proposal alone"),
        (WALK.method("enkf"), "bootstrap proposal alone"),
        (WALK.resampler("multinomial"), "systematic, stratified"),
        (WALK.resampler("systematic", sort_by="x"), "unsorted"),
        (WALK.smoother("backward-simulation"), '"fixed-lag"'),
        (on_card(SHRINKING), "step.moments"),
        (on_card(toy(lambda x, step: {"a": special.j0(x["a"])})), "calls j0"),
        (on_card(toy(lambda x, step: {"a": step.rng.normal(x["a"])})), "rng"),
    ],
)
def test_what_the_card_lacks_is_named_before_any_launch(monkeypatch, pipeline, words):
    host = cards.use_host(monkeypatch)
    with pytest.raises(DeviceError, match=rf'(?s){words}.*\.device\("cpu"\)'):
        pipeline.run(Y)
    assert not host.launches


def test_a_gradient_is_refused(card):
    with pytest.raises(UnsupportedError, match="not worked out on cuda"):
        inference.score(WALK, Y, ["tau"], exact=False)


@pytest.mark.parametrize(
    "call",
    [
        lambda: inference.likelihood_variance(WALK, Y),
        lambda: inference.particle_gibbs(WALK, Y, {"tau": d.Uniform(0.1, 3)}),
        lambda: inference.pmmh(WALK, Y, {"tau": d.Uniform(0.1, 3)}, correlation=0.9),
    ],
    ids=["likelihood_variance", "particle_gibbs", "correlated pmmh"],
)
def test_a_call_with_a_filter_of_its_own_is_refused(monkeypatch, call):
    host = cards.use_host(monkeypatch)
    with pytest.raises(DeviceError, match=r'GPU .*: use .*, or \.device\("cpu"\)'):
        call()
    assert not host.launches


@pytest.mark.parametrize(("status", "remedy"), [("LAUNCH_TIMEOUT", "fewer filters"), ("DEVICE_UNAVAILABLE", "mpi")])
def test_a_status_of_the_driver_comes_with_its_remedy(status, remedy):
    statuses = pytest.importorskip("cuda.bindings.driver").CUresult
    with pytest.raises(DeviceError, match=f"answered cuInit with CUDA_ERROR_{status}. .*{remedy}"):
        driver._check(getattr(statuses, f"CUDA_ERROR_{status}"), "cuInit")


def test_too_little_memory(monkeypatch):
    cards.use_host(monkeypatch, words=200_000)
    with pytest.raises(TooLargeError, match=r"on the host, which has .* free: use fewer particles"):
        WALK.particles(100_000).log_likelihood(Y)


def test_a_nan_gives_the_cpus_error_with_its_step_and_particle(card):
    pipeline = on_card(toy(lambda x, step: {"a": x["a"] + np.sqrt(np.where(step.t == 3, x["v"][0] + 4, 1.0))}))
    with pytest.raises(ModelError) as expected:
        pipeline.device("cpu").log_likelihood(Y)
    with pytest.raises(ModelError, match=r"step 3.*particle \d+") as found:
        pipeline.log_likelihood(Y)
    assert str(found.value) == str(expected.value)


def test_an_impossible_observation_keeps_the_steps_before(card):
    with pytest.raises(ImpossibleObservationError, match="step 3") as caught:
        WALK.summaries(quantiles=[]).run([0.4, 1.9, 1e200, 1.0])
    assert caught.value.result.log_likelihood == WALK.device("cpu").log_likelihood(Y[:2])


def test_a_step_that_the_cpu_must_take_is_told_of(card):
    pipeline = on_card(toy(max_substep=1.0)).particles(2)
    with pytest.warns(smc.SmcWarning, match="the CPU took in its place"):
        assert pipeline.log_likelihood(Y[:2], times=[1, 2**20 + 2]) < 0


def test_ctrl_c_ends_a_launch_that_would_take_hours(card):
    slow = on_card(toy(lambda x, step: {"a": d.Normal(np.sin(x["a"]), 1.0)}, max_substep=1.0))
    expected = slow.log_likelihood(Y[:2])
    launch = card.launch

    def launch_and_interrupt(*arguments):
        launch(*arguments)
        if arguments[3][list(Job.kinds).index("steps")]:
            threading.Timer(0.1, signal.raise_signal, [signal.SIGINT]).start()

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(card, "launch", launch_and_interrupt)
            inference.replicate(slow.particles(16_000), Y[:1], n=20, times=[1e6], t0=0)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert card.is_idle() and slow.log_likelihood(Y[:2]) == expected
