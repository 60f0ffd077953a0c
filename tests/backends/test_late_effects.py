"""A term that a trace could get wrong, and that is zero until late in the series, is still right."""

import copy
import math
import numbers

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact, inference
from smcframe.backends.cpu import compile_model
from smcframe.data.convert import as_series
from smcframe.distributions import Normal
from smcframe.graph import comparison
from smcframe.model.validate import validate_model
from support.compiling import toy

pytestmark = pytest.mark.filterwarnings("ignore:The weights collapsed")
SWITCH, SMALL = list(np.array([0.0, 1.0])), np.array([200, 100], np.uint8)


def copied(how):
    def style(on, a):
        level = 1.0 * a
        before = how(level)
        level += on
        return level - before

    return style


def viewed(how):
    def style(on, a):
        level = 0.0 * a
        view = how(level)
        level += on
        return 1.0 * view

    return style


def row_by_time(on, a):
    rows = np.stack([0.0 * a, 0.0 * a])
    row = rows[1 * on]
    row += on
    return rows[1]


def work_array(on, a):
    counts = np.zeros_like(a, np.uint8)
    counts -= np.uint8(1) * on
    return counts / 255


def unseen_alias(on, a=None):
    """No rule of the tracer knows that an array with no axes changes in place, so only a comparison finds this."""
    first = second = np.where(on, 0.0, 0.0)
    first += on
    return second


# Each is given a Python boolean and a per-particle array, and gives 1 if the boolean is true, and else 0.
STYLES = {
    "isscalar": lambda on, a: 1.0 * on if np.isscalar(on) else 0.0,
    "isinstance": lambda on, a: 1.0 * on * isinstance(1.0 * on, float) * isinstance(a, np.ndarray),
    "an abstract type": lambda on, a: 1.0 * on * isinstance(2 * on, numbers.Integral),
    "type": lambda on, a: 1.0 * on * (type(1.0 * on) is float),
    "type beside math": lambda on, a: math.cos(0.0 * on) * on * (type(math.pi) is float),
    "hasattr": lambda on, a: 0.0 if hasattr(on, "__len__") else 1.0 * on,
    "getattr": lambda on, a: getattr(on, "ndim", 1.0) * on,
    "pandas' isin": lambda on, a: 1.0 * pd.Series([7]).isin([7 * on]).any(),
    "pandas' index": lambda on, a: 1.0 * (7 * on in pd.Index([7])),
    "pandas' isna": lambda on, a: 1.0 * pd.isna(np.where(on, np.nan, 0.0)),
    "copy": copied(copy.copy),
    "deepcopy": copied(copy.deepcopy),
    "np.array": copied(np.array),
    "asarray": viewed(np.asarray),
    "a slice": viewed(lambda level: level[:]),
    "astype": viewed(lambda level: level.astype(float, copy=False)),
    "a row by time": row_by_time,
    "an array with no axes": unseen_alias,
    "a list of NumPy's floats": lambda on, a: np.where(~(SWITCH[1 * on] > 0), 0.0, 1.0),
    "max of either's floats": lambda on, a: np.where(~(max(np.sin(1.0 * on), 0.0) > 0) == 0, 1.0, 0.0),
    "a small work array": work_array,
    "a small scalar": lambda on, a: ((np.int8(127) + np.int8(1) * on) < 0) * 1.0,
    "small constants": lambda on, a: 1.0 * ((SMALL * (1 + on))[0] == 144),
    "a sum of small integers": lambda on, a: ((np.stack([a, a]) > 99).astype(np.uint8).sum(0) - on > 5) * 1.0,
}
TRIGGERS = {
    "t": lambda step, late: step.t == late,
    "time": lambda step, late: step.time >= late,
    "a covariate": lambda step, late: step.covariates["dose"] > 0,
}


def certain(effect, method="transition"):
    """A model whose observation is standard normal about an effect, so that its likelihood is known."""

    def initial(step):
        return {"a": Normal(0.0, 1.0), "effect": 0.0}

    def transition(x, step):
        return {"a": Normal(x["a"], 1.0), "effect": effect(step, x["a"]) if method == "transition" else 0.0}

    def observation(x, step):
        return Normal(effect(step, x["a"]) if method == "observation" else x["effect"], 1.0)

    def derived(self, x, step):
        return {"shown": x["effect"] + effect(step, x["a"])} if method == "derived" else {}

    return smc.Pipeline(toy(transition, observation, initial, derived=derived)).particles(40).seed(1)


@pytest.mark.parametrize("seed", range(2 * len(STYLES)))
def test_random_programs_with_effects_that_begin_late(seed):
    rng = np.random.default_rng(seed)
    style, trigger = list(STYLES.values())[seed // 2], rng.choice(list(TRIGGERS))
    method, size, late = (
        rng.choice(["transition", "observation", "derived"]),
        rng.uniform(1, 3),
        int(rng.integers(5, 25)),
    )
    on = np.arange(1, 26) >= late if trigger == "time" else np.arange(1, 26) == late
    pipeline = certain(lambda step, a: size * style(TRIGGERS[trigger](step, late), a), method)
    result = pipeline.run(np.zeros(25), covariates={"dose": 1.0 * on})
    if method == "derived":
        np.testing.assert_allclose(result.filtered.mean("shown"), size * on, atol=1e-12)
    else:
        assert result.log_likelihood == pytest.approx(stats.norm.logpdf(size * on).sum(), rel=1e-12)


def dosed(when):
    return certain(lambda step, a: unseen_alias(when(step.covariates["dose"])))


LONG = 20_000
NOISE = np.random.default_rng(0).normal(size=LONG)
ODD_ROWS = {
    "a spike": (np.zeros(LONG), 3.0, lambda dose: dose > 1),
    "a new low": (NOISE, -9.0, lambda dose: dose < -8),
    "a rare middle value": (2.0 * (np.arange(LONG) % 7), 5.0, lambda dose: dose == 5),
    "an exact zero": (NOISE, 0.0, lambda dose: dose == 0),
}


@pytest.mark.parametrize("case", ODD_ROWS)
def test_one_odd_row_of_a_long_series_is_found_and_named(case, monkeypatch):
    usual, value, when = ODD_ROWS[case]
    dose = np.where(np.arange(1, LONG + 1) == 12_345, value, usual)
    monkeypatch.setattr(comparison, "_BUDGET", 10_000)
    plain, series = validate_model(dosed(when).model, as_series(np.zeros(LONG), covariates={"dose": dose}))
    reason = compile_model(plain, series)[1]
    assert "Toy.transition" in reason and "at step 12345 it gives 1 for 'effect', and its trace gives 0" in reason


def test_a_small_effect_on_a_large_level_is_found():
    result = certain(lambda step, a: 1e7 + unseen_alias(step.t == 9)).run(np.full(12, 1e7))
    assert result.log_likelihood == pytest.approx(12 * stats.norm.logpdf(0) - 0.5)


def test_an_error_that_only_the_real_model_raises_is_raised():
    pipeline = certain(lambda step, a: np.sqrt(0.5 - unseen_alias(step.t == 9)))
    with pytest.raises(smc.errors.ModelError, match="step 9"):
        pipeline.run(np.zeros(12))


def test_rounding_that_chaos_magnifies_is_no_mismatch():
    def transition(x, step):
        return {"a": 2.0 * np.exp(np.log(x["a"]) + 3.5 * (1 - x["a"])) / 2.0}

    model = toy(transition, initial=lambda step: {"a": smc.distributions.Uniform(0.5, 2)}, max_substep=1 / 32)
    assert smc.Pipeline(model).particles(10).run(np.ones(30)).compiled


def test_a_single_precision_table_is_no_mismatch():
    table = np.linspace(0, 1, 30, dtype=np.float32)
    assert certain(lambda step, a: np.exp(0.7 * table[step.t - 1])).run(np.ones(30)).compiled


def test_a_forecast_compares_its_own_rows():
    result = dosed(lambda dose: dose > 0).run(np.zeros(6), covariates={"dose": np.zeros(6)})
    assert result.compiled
    assert result.forecast(3, covariates={"dose": [0.0, 2.0, 0.0]}).states.mean("effect") == pytest.approx([0, 1, 0])


def test_an_online_filter_compares_a_new_extreme_and_goes_on_as_numpy():
    online = dosed(lambda dose: dose > 5).start()
    for value in NOISE[:150]:
        online.update(0.0, covariates={"dose": value})
    assert online.result().compiled
    with pytest.warns(smc.SmcWarning, match="at step 151"):
        assert online.update(0.0, covariates={"dose": 6.0}).filtered.mean("effect") == pytest.approx(1)
    assert not online.result().compiled


HIDDEN = {"from": 99}


@attrs.frozen
class Late(smc.Model):
    size: float = 0.0
    noise: float = 1.0

    def initial(self, step):
        return {"x": Normal(0.0, 1.0)}

    def transition(self, x, step):
        return {"x": Normal(self.size * unseen_alias(step.t >= HIDDEN["from"]), 1.0)}

    def observation(self, x, step):
        return Normal(x["x"], self.noise)


def test_the_comparison_is_made_once_and_again_after_any_change(monkeypatch):
    rows, step = [], comparison.Comparison._step
    monkeypatch.setattr(comparison.Comparison, "_step", lambda *given: rows.append(1) or step(*given))
    monkeypatch.setattr(comparison, "_records", {})

    def compared(model, steps):
        rows.clear()
        return smc.Pipeline(model).particles(10).run(np.zeros(steps)).compiled, len(rows)

    assert [compared(Late(size=1.0), 50) for _ in range(2)] == [(True, 50), (True, 0)]
    counts = [compared(Late(size=1.0, noise=noise), 50)[1] for noise in np.linspace(2, 3, 7).tolist()]
    assert [count == 50 for count in counts] == [True, False, True, False, False, False, True]
    assert compared(Late(size=1.0), 120) == (False, 99)
    assert compared(Late(size=0.0), 120) == (True, 120)
    monkeypatch.setitem(HIDDEN, "from", 30)
    assert compared(Late(size=1.0), 50) == (False, 30)


def test_a_term_that_a_zero_hides_at_a_grids_first_point_is_right_at_the_others():
    pipeline = smc.Pipeline(Late()).particles(50).seed(1)
    found, expected = (
        inference.grid_search(each, np.zeros(100), {"size": [0.0, 2.0]}) for each in (pipeline, pipeline.compile(False))
    )
    np.testing.assert_allclose(found.surface, expected.surface, rtol=1e-9)


def test_the_methods_that_read_a_trace_get_the_right_one():
    means = 3.0 * (np.arange(1, 111) >= 99)
    expected = stats.norm.logpdf(0, means, math.sqrt(2)).sum()
    assert exact.kalman(Late(size=3.0), np.zeros(110)).log_likelihood == pytest.approx(expected)
    pipeline = smc.Pipeline(Late(size=3.0)).particles(10).seed(1)
    assert pipeline.proposal("rao-blackwell").log_likelihood(np.zeros(110)) == pytest.approx(expected)


def test_a_trace_that_is_wrong_about_the_state_is_refused():
    model = toy(
        lambda x, step: {"a": Normal(x["a"] * (type(x["a"]) is np.ndarray), 1.0)}, initial=lambda _: {"a": Normal(0, 1)}
    )
    with pytest.raises(smc.errors.UnsupportedError, match="other arithmetic on tracers"):
        exact.kalman(model, np.zeros(5))
