"""Whole runs: the same bits by every route, the same errors as NumPy, and an honest reason when it is NumPy."""

import collections
import itertools
import math
import os
import subprocess
import sys

import attrs
import numpy as np
import pytest

import smcframe as smc
import smcframe_models
from smcframe import distributions as d
from smcframe.backends.cpu import loop
from smcframe.backends.cpu.backend import CpuBackend
from smcframe.kernels import ir
from support.compiling import toy
from support.walk import Walk

VOLATILITY = smcframe_models.StochasticVolatility()
Y = smc.simulate(VOLATILITY, 40, seed=1).observations.copy()
Y[[0, 17, 18]] = np.nan
TABLE, TICKS = np.arange(5.0), itertools.count()
At = collections.namedtuple("At", "t")
pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed")


@pytest.fixture
def strides(monkeypatch):
    """The number of steps that each call of the compiled loop took. Single steps are left to Python."""
    taken, original = [], CpuBackend.run_steps

    def counted(backend, cloud, memory, stop, *arguments):
        steps = original(backend, cloud, memory, stop, *arguments) if stop > cloud.t + 1 else None
        taken.extend([len(steps)] if steps else [])
        return steps

    monkeypatch.setattr(CpuBackend, "run_steps", counted)
    return taken


class Watching:
    """An observer, for whose sake the steps are taken singly."""

    def smcframe_step(self, progress):
        pass


def assert_same_by_single_steps(pipeline, y, **data):
    many, single = pipeline.run(y, **data), pipeline.observe(Watching()).run(y, **data)
    assert pipeline.log_likelihood(y, **data) == many.log_likelihood == single.log_likelihood
    assert many.columns.keys() == single.columns.keys()
    for key, column in single.columns.items():
        np.testing.assert_array_equal(many.columns[key], column, strict=True, err_msg=str(key))
    return many, single


@pytest.mark.parametrize("resampler", ["systematic", "stratified", "deterministic"])
@pytest.mark.parametrize("threshold", [0.0, 0.8, 1.0])
@pytest.mark.parametrize(("particles", "block"), [(1, None), (1000, None), (1001, 77), (3000, 448)])
def test_many_steps_a_call_give_the_bits_of_single_steps(strides, resampler, threshold, particles, block):
    pipeline = smc.Pipeline(VOLATILITY).particles(particles, block=block).seed(2)
    assert_same_by_single_steps(pipeline.resampler(resampler).resample_below(threshold), Y)
    assert strides == [len(Y)] * 2


def test_a_progress_bar_does_not_hold_the_steps_up(strides, monkeypatch):
    monkeypatch.setenv("SMCFRAME_PROGRESS", "1")
    smc.Pipeline(VOLATILITY).particles(100).run(Y)
    assert strides == [len(Y)]


def many_derived(self, x, step):
    wide = smc.stack([x["v"], x["v"] * step.t, x["a"]])
    return {"positive": x["a"] > 0, "wide": wide, "noisy": d.Normal(x["a"], 1.0)}


@pytest.mark.parametrize(
    "options", [{}, {"quantiles": []}, {"predicted": False, "components": ["wide", "k"], "quantiles": [0, 0.3, 1]}]
)
def test_a_stride_summarises_vectors_integers_and_derived_values(strides, options):
    model = toy(lambda x, s: {"a": d.Normal(0.9 * x["a"], 0.3)}, derived=many_derived)
    pipeline = smc.Pipeline(model).particles(333).seed(1).summaries(**options)
    found, _ = assert_same_by_single_steps(pipeline, Y)
    assert strides == [len(Y)] * 2
    for key, column in pipeline.compile(False).run(Y).columns.items():
        np.testing.assert_allclose(found.columns[key], column, rtol=1e-9, atol=1e-12)


def test_a_stride_stops_for_the_clouds_that_are_kept(strides):
    many, single = assert_same_by_single_steps(smc.Pipeline(VOLATILITY).particles(200).seed(1).keep([7, 8, 30]), Y)
    assert strides == [7, 22, 10, 40]
    for t in (7, 8, 30, 40):
        np.testing.assert_array_equal(many.particles(t)["h"], single.particles(t)["h"])


@pytest.mark.parametrize("hidden", [lambda s: 1.0 if s.t > 3 else 0.0, lambda s: float(next(TICKS) < 0)])
def test_derived_values_that_cannot_compile_leave_the_rest_compiled(strides, hidden):
    model = toy(derived=lambda self, x, step: {"shifted": x["a"] + hidden(step)})
    result = smc.Pipeline(model).particles(100).seed(1).run(Y[:6])
    assert result.compiled and strides == [6]
    assert result.filtered.mean("shifted") - result.filtered.mean("a") == pytest.approx(
        [hidden(At(t)) for t in range(1, 7)]
    )


def test_a_stride_follows_times_covariates_and_gaps(strides, monkeypatch):
    def transition(x, step):
        drift = step.covariates["u"] * np.cos(step.time) + step.covariates["n"][1] + 0.1 * step.previous_y
        births = step.draw(d.Poisson(step.dt))
        return {"a": d.Normal(x["a"] + drift * step.dt, np.sqrt(step.dt)), "k": x["k"] + births}

    declared = {"max_substep": 0.3, "accumulators": ("k",), "accumulate_over_missing": True}
    model = toy(transition, lambda x, step: d.Normal(x["a"] + x["k"], 2.0), **declared)
    rng = np.random.default_rng(0)
    covariates = {"u": rng.normal(size=40), "n": rng.integers(-1, 2, (40, 2))}
    data = {"times": rng.uniform(0.1, 1, 40).cumsum(), "covariates": covariates}
    pipeline = smc.Pipeline(model).particles(500).seed(1)
    monkeypatch.setattr(loop, "_MOST_STEPS", 6)
    assert_same_by_single_steps(pipeline, Y, **data)
    assert sum(strides) == 2 * len(Y)
    assert pipeline.compile(False).log_likelihood(Y, **data) == pytest.approx(pipeline.log_likelihood(Y, **data))


@pytest.mark.parametrize(("resampler", "threshold"), [("systematic", 1), ("stratified", 0.7), ("deterministic", 0)])
def test_threads_take_many_steps_a_call_with_the_bits_of_single_ones(strides, resampler, threshold):
    pipeline = smc.Pipeline(VOLATILITY).particles(3001, block=333).seed(4).resampler(resampler)
    pipeline = pipeline.resample_below(threshold)
    singly = pipeline.keep("all").run(Y)
    for workers in (2, 3, 16):
        strides.clear()
        threaded = pipeline.executor("threads", workers=workers)
        assert threaded.log_likelihood(Y) == singly.log_likelihood
        np.testing.assert_equal(dict(threaded.run(Y).columns), dict(singly.columns))
        assert strides == [len(Y)] * 2


def test_a_derived_value_that_fails_on_the_first_thread_lets_the_others_go():
    class Faulty(Walk):
        def derived(self, x, step):
            return {"root": np.sqrt(np.where(step.t == 6, -1.0, 1.0) + 0 * x["x"])}

    with pytest.raises(smc.errors.ModelError, match=r"Faulty\.derived .* step 6"):
        smc.Pipeline(Faulty()).particles(900, block=100).executor("threads", workers=3).run(np.zeros(9))


def test_a_cloud_so_large_that_threads_share_its_summaries_has_the_serial_bits():
    pipeline = smc.Pipeline(VOLATILITY).particles(750_001).seed(4).resample_below(1).smoother("fixed-lag", lag=2)
    serial, threaded = pipeline.run(Y[:5]), pipeline.executor("threads", workers=3).run(Y[:5])
    np.testing.assert_equal(dict(threaded.columns), dict(serial.columns))


@pytest.mark.parametrize("place", [-3.5, 3.5])
def test_a_fault_in_one_threads_particles_ends_the_steps_of_all(place):
    class Faulty(Walk):
        def observation(self, x, step):
            return d.Normal(x["x"], np.where((step.t == 4) & (np.abs(x["x"] - place) < 1), -1.0, 1.0))

    pipeline, messages = smc.Pipeline(Faulty()).particles(900, block=100).seed(1), []
    for each in (pipeline, pipeline.executor("threads", workers=3)):
        with pytest.raises(smc.errors.ModelError, match="step 4") as caught:
            each.log_likelihood(np.zeros(8))
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_threads_give_the_serial_bits():
    pipeline = smc.Pipeline(smcframe_models.seasonal()).particles(3001, block=333).seed(4)
    serial, threaded = pipeline.run(Y), pipeline.executor("threads", workers=3).run(Y)
    assert serial.compiled and threaded.compiled
    assert serial.log_likelihood == threaded.log_likelihood
    np.testing.assert_array_equal(serial.filtered.mean("trend"), threaded.filtered.mean("trend"))


FAULTS = {
    "NaN state": toy(lambda x, s: {"a": np.log(np.tanh(x["a"]) / 3 + 4.5 - s.t)}),
    "bad scale": toy(lambda x, s: {"a": d.Normal(x["a"], 4.5 - s.t)}),
    "unused draw": toy(lambda x, s: [s.draw(d.Poisson(4.5 - s.t)), {}][1]),
    "NaN density": toy(None, lambda x, s: d.Normal(x["a"], x["a"] ** 2 + 4.5 - s.t)),
    "vanishing scale": toy(None, lambda x, s: d.Normal(0.0, np.exp(x["a"] - 800.0 * (s.t > 4)))),
    "impossible": toy(None, lambda x, s: d.Uniform(-9.0 + 15 * (s.t > 4), 9.0)),
    "index by time": toy(lambda x, s: {"a": d.Normal(TABLE[s.t], 1.0)}),
    "index by particle": toy(lambda x, s: {"a": d.Normal(TABLE[x["k"] - 2 - (s.t > 4) * 4], 1.0)}),
    "division": toy(lambda x, s: {"a": d.Normal(np.tanh(1 / (s.t - 5)), 1.0)}),
    "NaN derived": toy(derived=lambda self, x, s: {"root": np.sqrt(4.5 - s.t + 0 * x["a"])}),
    "overflow": toy(lambda x, s: {"a": d.Normal(np.tanh(1e70**s.t), 1.0)}),
    "math": toy(lambda x, s: {"a": d.Normal(np.fmax(math.sqrt(4.5 - s.t), 0.0), 1.0)}),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("call", ["run", "log_likelihood"])
def test_an_error_reads_the_same_either_way(fault, call):
    if call == "log_likelihood" and fault == "NaN derived":
        assert np.isfinite(smc.Pipeline(FAULTS[fault]).particles(700).log_likelihood(Y))
        return
    if call == "log_likelihood" and fault in ("impossible", "vanishing scale"):
        assert smc.Pipeline(FAULTS[fault]).particles(700).log_likelihood(Y) == -np.inf
        return
    pipeline, errors = smc.Pipeline(FAULTS[fault]).particles(700, block=64).seed(3), []
    assert pipeline.run(Y[:4]).compiled
    for each in (pipeline, pipeline.compile(False)):
        with pytest.raises((smc.SmcError, ValueError, IndexError, ArithmeticError)) as caught:
            getattr(each, call)(Y)
        errors.append((caught.type, str(caught.value), getattr(caught.value, "__notes__", None)))
    assert errors[0] == errors[1]
    assert "step 5" in str(errors[0])


def test_numpy_takes_over_a_block_that_the_kernel_cannot_do():
    model = toy(lambda x, s: {"k": (255 * (x["a"] > 2.5)).astype(np.uint8) + 2, "a": d.Normal(x["k"] % 2, 1.0)})
    pipeline = smc.Pipeline(model).particles(1000, block=50).seed(1)
    found = pipeline.log_likelihood(Y)
    assert found == pipeline.executor("threads", workers=2).run(Y).log_likelihood
    assert found == pytest.approx(pipeline.compile(False).log_likelihood(Y), rel=1e-12)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_field_may_be_a_table_and_a_parameter_may_be_branched_on(wrapped):
    @attrs.frozen
    class Mapped(smc.Model):
        heights: np.ndarray = attrs.field(eq=False)
        pattern: tuple = (0.1, 0.2, -0.3)
        rate: float = 0.5
        scale: float = 1.0

        def initial(self, step):
            return {"a": d.Normal(0.0, 1.0)}

        def transition(self, x, step):
            rate = math.exp(-self.rate) if self.rate > 0 else 1.0
            return {"a": d.Normal(rate * x["a"] + self.pattern[step.t % 3], 1.0)}

        def observation(self, x, step):
            return d.Normal(self.heights[np.clip(np.floor(x["a"]).astype(int) + 2, 0, 4)], self.scale)

    for model in (Mapped(TABLE), Mapped(-TABLE, rate=-1.0), Mapped(np.arange(9.0), rate=2.0)):
        model = smc.SelfOrganizing(model, scale=smc.Unknown(d.Uniform(1, 2), walk=0.01)) if wrapped else model
        pipeline = smc.Pipeline(model).particles(200).seed(1)
        result = pipeline.run(Y[:12])
        assert result.compiled, result.not_compiled
        assert result.log_likelihood == pytest.approx(pipeline.compile(False).log_likelihood(Y[:12]), rel=1e-12)


def test_a_resumed_run_has_the_bits_of_an_unbroken_one(tmp_path):
    class Stop(BaseException):
        pass

    class Stopping:
        def smcframe_step(self, progress):
            if progress.t == 23:
                raise Stop

    pipeline = smc.Pipeline(VOLATILITY).particles(1001).seed(5)
    saving = pipeline.checkpoint(tmp_path, every=10)
    with pytest.raises(Stop):
        saving.observe(Stopping()).run(Y)
    resumed, unbroken = saving.run(Y), pipeline.run(Y)
    assert resumed.compiled and resumed.log_likelihood == unbroken.log_likelihood
    for key, column in unbroken.columns.items():
        np.testing.assert_array_equal(resumed.columns[key], column)


PORTABLE = """
import numpy as np, smcframe as smc
pipeline = smc.Pipeline("stochastic-volatility").particles(1001).seed(1)
result = pipeline.run(np.linspace(-2, 2, 30))
print(repr(result.log_likelihood), result.filtered.quantile("h", 0.5).tolist(), result.ess.tolist())
"""


@pytest.mark.skipif(not ir.WIDE, reason="the other tests have run the narrow code")
def test_a_processor_with_avx2_alone_gives_the_same_bits(capsys):
    exec(PORTABLE, {})
    narrow = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    other = subprocess.run([sys.executable, "-c", PORTABLE], env=os.environ | narrow, capture_output=True, text=True)
    assert other.stdout == capsys.readouterr().out, other.stderr
