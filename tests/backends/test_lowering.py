"""What a lowered graph holds, which routines the CPU chooses for it, and the work that it skips."""

import ctypes
import itertools
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import smcframe as smc
from smcframe import distributions as d
from smcframe.backends.cpu import compile_model, compiled_model, routines
from smcframe.data.convert import as_series
from smcframe.kernels.functions import FUNCTIONS
from smcframe.model.rng import Batch, Randomness
from smcframe.model.validate import validate_model
from support.compiling import assert_same_steps, toy

LOOP = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)


@pytest.fixture
def calls(monkeypatch):
    """The name of each of our routines that a model compiled from now on calls."""
    names, spies, own_loop = [], [], routines.own_loop

    def spied(name):
        def spy(*arguments):
            names.append(name)
            LOOP(address)(*arguments)

        address = own_loop(name)
        spies.append(LOOP(spy))
        return ctypes.cast(spies[-1], ctypes.c_void_p).value

    monkeypatch.setattr(routines, "own_loop", spied)
    monkeypatch.setattr(compiled_model, "_code", compiled_model._code.__wrapped__)
    return names


def test_lowering_imports_no_target():
    code = "import sys, smcframe.backends.lowering; sys.exit('smcframe.backends.cpu' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_compiled_models_use_our_own_functions(calls):
    ufuncs = [getattr(np, name, None) or getattr(special, name) for name in FUNCTIONS]

    def transition(x, step):
        arguments = (0.1 + abs(x["v"][0]), x["v"][1])
        return {"a": sum(np.minimum(ufunc(*arguments[: ufunc.nin]), 10.0) for ufunc in ufuncs)}

    assert_same_steps(toy(transition))
    assert set(calls) == set(FUNCTIONS)


def sensors(x, step):
    distance = np.hypot(x["a"], x["v"][0])
    return {
        "near": d.Normal(np.tanh(distance), 1.0),
        "far": d.Normal(distance**1.7, 1.0),
        "bearing": d.Normal(np.arctan2(x["a"], 2.0), 1.0),
        "plain": d.Normal(x["a"], 1.0),
    }


NEEDS = {"near": {"hypot", "tanh"}, "far": {"hypot", "power"}, "bearing": {"arctan2"}, "plain": set()}
GAPS = dict(zip(NEEDS, np.transpose(list(itertools.product([0.5, np.nan], repeat=len(NEEDS)))), strict=True))


def test_every_pattern_of_missing_outputs_gives_numpys_density():
    assert_same_steps(toy(None, sensors), GAPS)


def test_only_the_outputs_that_are_present_cost_calls(calls):
    plain, series = validate_model(toy(None, sensors), as_series(GAPS))
    compiled, batch = compile_model(plain, series)[0].dynamics, Batch(Randomness(5), 0, 20)
    x = plain.initial(series.moment(0), batch)
    for row in range(len(series)):
        calls.clear()
        compiled.log_likelihood(x, series.moment(row + 1), batch)
        assert sorted(calls) == sorted(set().union(*(NEEDS[name] for name in NEEDS if GAPS[name][row] == 0.5)))


def test_many_outputs_that_share_their_work():
    def observation(x, step):
        sums = itertools.accumulate(np.sin(x["a"] + k) for k in range(8))
        return {f"y{k}": d.Normal(each, 1.0) for k, each in enumerate(sums)}

    rng = np.random.default_rng(0)
    assert_same_steps(toy(None, observation), {f"y{k}": rng.choice([0.5, np.nan, np.nan], 30) for k in range(8)})


@pytest.mark.parametrize(("low", "high", "inside"), [(0, 2, True), (-2, 2, True), (0, 3, False), (-4, 2, False)])
def test_a_clipped_index_is_checked_unless_it_must_be_inside(low, high, inside):
    def transition(x, step):
        wild = (x["v"][0] * np.where(step.t > 2, 3.0, 0.0)).astype(int)
        return {"a": np.array([0.5, 2.0, 3.0])[np.clip(wild, low, high)]}

    if inside:
        assert_same_steps(toy(transition))
    else:
        with pytest.raises(Exception, match="out of bounds"):
            smc.Pipeline(toy(transition)).particles(300).seed(1).run([0.3, 1.0, 2.0])


def test_a_float_that_is_made_whole_and_float_again():
    assert_same_steps(toy(lambda x, step: {"a": np.copysign(1.0, x["a"].astype(int) * 1.0) + x["v"][0].astype(int)}))
