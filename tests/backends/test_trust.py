"""A model is never miscompiled: it gives what NumPy gives, or else runs as NumPy and says why."""

import cProfile
import datetime
import itertools
import math
import random
import sys
import time

import attrs
import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcframe as smc
import smcframe_models
from smcframe import distributions as d
from support.compiling import assert_same_steps, toy

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
Y = np.sin(np.arange(70.0))
TABLE, SHOCKS, BYTES = np.arange(5.0), {20: 3.0}, np.array([3, 100, 200], np.uint8)
GENERATOR, LOG, TICKS, LEVEL, CALLS = np.random.default_rng(1), [], itertools.count(), 1.0, 0
TALLY, QUEUE, HOLIDAYS = np.zeros(1), iter([0.0] * 10**4), pd.Series([999])


def driven_by(function):
    model = toy(lambda x, s: {"a": d.Normal(function(x, s), 1.0)})
    return smc.Pipeline(model).particles(50).seed(1)


def assert_as_numpy(pipeline, compiled=True, **data):
    result = pipeline.run(Y, **data)
    assert result.compiled == compiled, result.not_compiled
    assert result.log_likelihood == pytest.approx(pipeline.compile(False).log_likelihood(Y, **data), rel=1e-11)
    return result


def by_global(x, s):
    global CALLS
    CALLS += 1
    return float(CALLS < 0)


def by_default(x, s, seen=[]):  # noqa: B006
    seen.append(1)
    return float(len(seen) < 0)


def by_array(x, s):
    TALLY[0] += 1
    return float(TALLY[0] < 0)


def closure():
    calls = 0

    def by_closure(x, s):
        nonlocal calls
        calls += 1
        return float(calls < 0)

    return by_closure


class Tally:
    shared = 0

    def __init__(self):
        self.own = 0

    def by_attribute(self, x, s):
        self.own += 1
        return float(self.own < 0)

    def by_class(self, x, s):
        type(self).shared += 1
        return float(self.shared < 0)


def past_the_end(x, s):
    try:
        return TABLE[s.t - 1]
    except IndexError:
        return 0.0


def attribute_caught(x, s):
    try:
        return 0.0 * x["a"].flags.writeable
    except AttributeError:
        return 0.0


def anything_caught(x, s):
    try:
        return SHOCKS[s.t]
    except:  # noqa: E722
        return 0.0


@numba.vectorize
def square(value):
    return value * value if abs(value) < 50 else 0.0


REFUSED = [
    ("branches on a value", "s.t > 3", lambda x, s: 1.0 if s.t > 3 else 0.0),
    ("branches on a value", "s.dt", lambda x, s: 1.0 if s.dt > 1 else 0.0),
    ("different particles", "any()", lambda x, s: 1.0 if (x["a"] > 9).any() else 0.0),
    ("needs an actual number", "erf", lambda x, s: np.array([math.erf(each) for each in x["a"]])),
    ("in a mapping", "SHOCKS", lambda x, s: SHOCKS.get(s.t, 0.0)),
    ("step.rng", "s.rng", lambda x, s: s.rng.normal(size=s.size)),
    ("NumPy's median", "median", lambda x, s: np.median(x["v"], axis=0)),
    ("outside code", "square", lambda x, s: np.tanh(square(x["a"]))),
    ("calls time,", "time()", lambda x, s: float(time.time() < 0)),
    ("calls perf_counter", "counter()", lambda x, s: 1e-300 * time.perf_counter()),
    ("calls datetime.now", "now()", lambda x, s: float(datetime.datetime.now().year < 0)),
    ("reads a clock", "now()", lambda x, s: float(pd.Timestamp.now().year < 0)),
    ("calls print", "print(", lambda x, s: print(end="") or 0.0),
    ("calls Random.random", "random()", lambda x, s: float(random.random() > 2)),
    ("calls urandom", "default_rng", lambda x, s: float(np.random.default_rng().random() > 2)),
    ("random numbers of its own", "GENERATOR", lambda x, s: float(GENERATOR.random() > 2)),
    ("random numbers of its own", "np.random", lambda x, s: float(np.random.rand() > 2)),  # noqa: NPY002
    ("random numbers of its own", "rvs", lambda x, s: 1e-300 * stats.norm.rvs()),
    ("changes LOG", "LOG", lambda x, s: LOG.append(s.t) or 0.0),
    ("changes TICKS", "TICKS", lambda x, s: 1e-300 * next(TICKS)),
    ("changes QUEUE", "QUEUE", lambda x, s: next(QUEUE)),
    ("changes CALLS", "CALLS += 1", by_global),
    ("changes seen", "append", by_default),
    ("changes TALLY", "TALLY[0] += 1", by_array),
    ("changes calls", "calls += 1", closure()),
    ("changes self", "own += 1", Tally().by_attribute),
    ("changes self", "shared += 1", Tally().by_class),
    ("catches an error", 'x["a"].flags', attribute_caught),
    ("catches an error", "SHOCKS[s.t]", anything_caught),
    ("two calls did different", "", lambda x, s: 1e-300 * s.size),
    ("asks for a changing value's type", "type(", lambda x, s: float(type(x["a"]) is np.ndarray)),
    ("asks for a changing value's type", "hasattr(", lambda x, s: (s.t > 999) * hasattr(s.dt, "shape")),
    ("to pandas", "isna", lambda x, s: 1.0 * pd.isna(s.dt)),
    ("to pandas", "isin", lambda x, s: 1.0 * HOLIDAYS.isin([s.t]).any()),
]


@pytest.mark.parametrize(("reason", "line", "function"), REFUSED, ids=[" ".join(case[:2]) for case in REFUSED])
def test_what_cannot_be_compiled_runs_as_numpy_and_says_where_and_why(reason, line, function):
    found = assert_as_numpy(driven_by(function), compiled=False).not_compiled
    assert found.startswith("Toy.transition")
    assert reason in found.rpartition("`")[2]
    assert not line or ("of test_trust.py, `" in found and line in found.split("`")[1])


def test_the_reason_quotes_the_line():
    @attrs.frozen
    class Stepped(smcframe_models.StochasticVolatility):
        def observation(self, x, step):
            if step.time > 3:
                return d.Normal(1.0, 1.0)
            return super().observation(x, step)

    line = Stepped.observation.__code__.co_firstlineno + 1
    reason = smc.Pipeline(Stepped()).particles(10).run(Y).not_compiled
    assert f"Stepped.observation cannot be traced at line {line} of test_trust.py, `if step.time > 3:`" in reason


def test_a_hidden_draw_is_found_though_the_same_kernel_has_served_before():
    @attrs.frozen
    class Jittery(smcframe_models.StochasticVolatility):
        chance: float = 0.0

        def observation(self, x, step):
            return d.Normal(5.0 if self.chance and random.random() < self.chance else 0.0, np.exp(x["h"]))

    runs = [smc.Pipeline(Jittery(chance=chance)).particles(10).run(Y[:3]) for chance in (0.0, 1e-12, 0.0)]
    assert [result.compiled for result in runs] == [True, False, True]


def test_a_profiler_changes_nothing_and_is_left_running():
    with cProfile.Profile():
        before = sys.getprofile()
        assert not driven_by(by_global).run(Y[:3]).compiled
        assert driven_by(helped).run(Y[:3]).compiled
        assert sys.getprofile() is before


def helper(a):
    return LEVEL * np.tanh(a)


def helped(x, s):
    return helper(x["a"]) + TABLE[x["k"]]


def test_edits_between_runs_are_seen(monkeypatch):
    shift = [0.0]
    pipeline, table = driven_by(lambda x, s: helped(x, s) + shift[0]), TABLE.copy()
    edits = [
        lambda: None,
        lambda: monkeypatch.setitem(globals(), "LEVEL", -0.5),
        lambda: shift.__setitem__(0, 0.25),
        lambda: monkeypatch.setitem(globals(), "TABLE", table[::-1]),
        lambda: table.fill(0.1),
        lambda: monkeypatch.setitem(globals(), "helper", np.sin),
    ]
    found = {(edit(), assert_as_numpy(pipeline).log_likelihood) for edit in edits}
    assert len(found) == len(edits)


MEMO, SCRATCH = {}, np.empty(2)


def remembered(x, s):
    if "rate" not in MEMO:
        MEMO["rate"] = math.exp(-0.5)
    SCRATCH[:] = MEMO["rate"], 2.0
    return SCRATCH[0] * x["a"]


def optional(x, s):
    with np.errstate(all="ignore"):
        try:
            return s.covariates["u"]
        except KeyError:
            return 0.5 * x["a"] + math.cos(s.t)


def aliased(x, s):
    a = x["a"] + 0.0
    same, view, own = a, a[:], +a
    a *= 0.5
    view += 0.1
    t = old = s.t
    t += 1
    return same - 0.2 * own + 0.01 * (t - old)


FAITHFUL = {
    "a memo and a buffer": remembered,
    "an optional covariate": optional,
    "aliases": aliased,
    "Python's integers do not wrap": lambda x, s: 2**s.t % 7 + (s.t * 10**18) % 3 + s.t**8 * s.t**8 % 5,
    "negative powers of Python's integers": lambda x, s: 2 ** (3 - s.t) + 0.9**s.t,
    "a huge integer": lambda x, s: x["a"] / 10**20,
    "a table's end": past_the_end,
    "integers beyond 2**51": lambda x, s: (x["k"] * 2**55 + s.t) / 2**55 + (-1e17 * x["k"]).astype(int) % 7,
    "small integers wrap sooner": lambda x, s: (
        (BYTES[x["k"]] + s.t) / 50 + np.where(s.t > 9, BYTES[x["k"]], 0) * 2 / 99
    ),
    "small integers widen": lambda x, s: (BYTES[x["k"]] * x["k"] + BYTES[x["k"]].astype(int) * 3) / 500,
    "division by zero": lambda x, s: 7 // (x["k"] - 1) + 7 % x["k"] + np.tanh(1 / x["k"]) + np.fmod(-7, x["k"] + 2),
    "division rounds down": lambda x, s: (3 - s.t) // 40 + (3 - s.t) % -4 + (x["k"] - 2) // 2 + x["a"] % -0.7,
    "negative indices": lambda x, s: TABLE[-1 - x["k"]] + TABLE[-(s.t % 5)] + x["v"][-1 - s.t % 3],
    "booleans": lambda x, s: ((x["a"] > 0) + (x["k"] > 0)) * 1.0 + ((s.t > 1) + (s.t > 2)) - (s.t > 3) / 2,
}


@pytest.mark.parametrize("case", FAITHFUL)
def test_the_rules_of_python_and_numpy_are_kept(case):
    assert_as_numpy(driven_by(FAITHFUL[case]))


def test_covariates_of_any_type():
    covariates = {"flag": Y > 0, "small": np.arange(70, dtype=np.uint8), "single": Y.astype(np.float32)}
    pipeline = driven_by(lambda x, s: s.covariates["flag"] - s.covariates["small"] * 9 / 600 + s.covariates["single"])
    assert_as_numpy(pipeline, covariates=covariates)


EDGES = np.array([np.nan, -np.inf, -1e308, -2.5, -1.0, -5e-324, 0.0, 5e-324, 1e-300, 0.5, 1.0, 709.9, 1e308, np.inf])
AT_THE_EDGES = {
    "extremes": lambda a, b: [f(a, b) for f in (np.minimum, np.maximum, np.fmin, np.fmax, np.copysign)],
    "clip": lambda a, b: [np.clip(a, b, 1.0), np.clip(a, -1.0, b), np.clip(0.5, a, b), np.clip(a, None, b)],
    "choices": lambda a, b: [np.where(a, 1.0, b), np.where(a > b, a, b), np.where(~(a <= b), a, b), np.sign(a)],
    "tests": lambda a, b: [a == b, a != b, np.isnan(a), np.isinf(a), np.isfinite(a), np.logical_and(a, b), a >= b],
    "elementary": lambda a, b: [f(a) for f in (np.exp, np.log, np.log1p, np.expm1, np.sqrt, np.floor, np.rint)],
    "angles": lambda a, b: [np.sin(a), np.cos(a), np.arctan(a), np.arctan2(a, b), np.hypot(a, b), np.tanh(a)],
    "log links": lambda a, b: [np.log(c * np.exp(a)) for c in (2.0, 0.0, -1.0, 1e-320, 1e308)] + [np.log(np.exp(a))],
    "arithmetic": lambda a, b: [a / b, a // b, a % b, a**b, a**2, a**0.5, a**-1, np.logaddexp(a, b)],
    "orders": lambda a, b: (
        [f(np.stack([a, b]), axis=0) for f in (np.argmax, np.argmin, np.max)] + list(np.sort(np.stack([a, b]), axis=0))
    ),
    "tables": lambda a, b: [np.interp(a, [-1, 0, 2], [3, 1, 2]), np.searchsorted(TABLE, a), np.nan_to_num(a)],
}


@pytest.mark.parametrize("case", AT_THE_EDGES)
def test_nan_infinities_and_subnormals_behave_as_in_numpy(case):
    def transition(x, step):
        a, b = (np.take(EDGES, step.draw(d.Uniform(0, len(EDGES))).astype(int)) for _ in range(2))
        values = np.stack([1.0 * each for each in AT_THE_EDGES[case](a, b)])
        return {"v": np.nan_to_num(values, nan=1234.5, posinf=2345.6, neginf=-3456.7)}

    with np.errstate(all="ignore"):
        rows = len(AT_THE_EDGES[case](EDGES, EDGES))
    model = toy(transition, initial=lambda step: {"a": 0.0, "v": np.zeros((rows, 1))})
    assert_same_steps(model, size=2000)
