"""Code that treats a stand-in differently from a number never gives a wrong likelihood, in many filters or online."""

import copy
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal, Uniform
from smcframe.graph import comparison
from support.sharing import by_numpy, watch_route

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
HOLIDAYS = pd.Series([2.5, 3.0])
CLOSED = list(np.array([0.0, 1.0]))
Y = np.full(12, 3.0)


def unseen(amount: Any) -> Any:
    """Gives `amount`, and 0 in a trace: no rule of the tracer knows that an array with no axes changes in place."""
    first = second = np.where(amount > 0, 0.0, 0.0)
    first += amount
    return second


def copied(k: Any, a: Any) -> Any:
    level = 0.9 * a
    before = copy.copy(level)
    level += k
    return level - before


def small_integers(k: Any, a: Any) -> Any:
    counts = np.zeros_like(a, np.uint8)
    counts += a > 100
    return (counts - (k > 2)) / 51


# Each takes a number that varies and the state, and gives 0 where the number is 0.
EFFECTS: dict[str, Callable[[Any, Any], Any]] = {
    "isscalar": lambda k, a: k if np.isscalar(k) else 0.0,
    "isinstance": lambda k, a: k if isinstance(k, float) else 0.0,
    "type": lambda k, a: 0 * math.cos(k) + k * (1.0 if type(k) is float else 100.0),
    "copy": copied,
    "invert": lambda k, a: np.where(~(CLOSED[1 * (k < 2)] > 0), 3.0, 0.0),
    "isin": lambda k, a: 3.0 * HOLIDAYS.isin([k]).any(),
    "small integers": small_integers,
    "unseen": lambda k, a: unseen(k),
    "unseen when high": lambda k, a: np.where(k > 2, unseen(k), k),
}


@attrs.frozen
class Shifted(smc.Model):
    """The data scatter about the effect of the parameter `k`, or of the covariate `dose` if there is one."""

    effect: Callable[[Any, Any], Any]
    k: float = attrs.field(default=0.0, validator=attrs.validators.lt(50))

    def initial(self, step: smc.Step) -> dict[str, Any]:
        return {"a": Normal(0, 0.1), "shift": 0.0}

    def transition(self, x: smc.State, step: smc.Step) -> dict[str, Any]:
        amount = step.covariates.get("dose", self.k)
        return {"a": Normal(0.5 * x["a"], 0.1), "shift": self.effect(amount, x["a"])}

    def observation(self, x: smc.State, step: smc.Step) -> Any:
        return Normal(x["a"] + x["shift"], 1)


def shifted(effect: str) -> smc.Pipeline:
    return smc.Pipeline(Shifted(EFFECTS[effect])).particles(40).seed(1)


@pytest.fixture(autouse=True)
def nothing_compared(monkeypatch: pytest.MonkeyPatch) -> None:
    """A fault that one test has found must not be known to the next."""
    monkeypatch.setattr(comparison, "_records", {})


@pytest.mark.parametrize("effect", EFFECTS)
def test_a_term_that_is_zero_in_the_first_and_last_rows_is_right_in_the_others(effect: str) -> None:
    values = {"k": [0.0, 1.0, 3.0, 2.5, 0.0]}
    found = shifted(effect).log_likelihoods(Y, values)
    np.testing.assert_allclose(found, by_numpy(shifted(effect), Y, values), rtol=1e-10)


@pytest.mark.parametrize("refused", [99.0, 20.0], ids=["by its validator", "by giving NaN"])
def test_a_refused_row_does_not_stand_in_for_the_highest_value(refused: float) -> None:
    pipeline = smc.Pipeline(Shifted(lambda k, a: np.where(k > 2, unseen(k), k) + np.log(10 - k))).particles(40).seed(1)
    found = pipeline.log_likelihoods(Y, {"k": [1.0, 3.0, refused, 1.5]})
    assert found[2] == -np.inf
    np.testing.assert_allclose(found[:2], by_numpy(pipeline, Y, {"k": [1.0, 3.0]}), rtol=1e-10)


@attrs.frozen
class Many(Shifted):
    """Its last value is the one that matters."""

    values: tuple[float, ...] = (1.0,) * 12

    def transition(self, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {"a": Normal(0.5 * x["a"], 0.1), "shift": self.effect(4 - self.values[-1], x["a"])}


@pytest.mark.parametrize("as_tuples", [True, False])
def test_the_extremes_of_each_of_many_parameters_are_compared(as_tuples: bool) -> None:
    table = 3 + np.vstack([np.zeros(12), 0.5 * np.eye(12), -2 * np.eye(12), np.zeros(12)])
    values = {"values": list(map(tuple, table.tolist()))}
    pipeline = smc.Pipeline(Many(EFFECTS["unseen when high"])).particles(40).seed(1)
    columns = {f"values[{at}]": column for at, column in enumerate(table.T)}
    found = pipeline.log_likelihoods(Y, values if as_tuples else columns)
    np.testing.assert_allclose(found, by_numpy(pipeline, Y, values), rtol=1e-10)


# The trace gives no effect above 2, so a search or a chain that trusted it would stay below, where it is right.
def test_a_fit_starts_again_if_its_code_is_wrong_where_it_looked() -> None:
    fit = inference.maximize(shifted("unseen when high"), Y, {"k": (0, 40)}, start={"k": 0.2}, starts=1, exact=False)
    assert fit.parameters["k"] == pytest.approx(3, abs=0.2)


def test_a_profile_starts_again_too() -> None:
    values = np.linspace(1.5, 4.0, 8)
    found = inference.profile(
        shifted("unseen when high"), Y, {"k": (0, 40)}, "k", values, start={"k": 0.2}, starts=1, exact=False
    )
    np.testing.assert_allclose(found.interval, [3 - 1.96 / 12**0.5, 3 + 1.96 / 12**0.5], atol=0.15)


def test_a_chain_starts_again_if_its_code_is_wrong_where_it_was_turned_back(tmp_path: Path) -> None:
    def draws(pipeline: smc.Pipeline) -> np.ndarray:
        found = inference.pmmh(pipeline, Y, {"k": Uniform(0, 40)}, draws=30, chains=1, warmup=50, start={"k": 0.2})
        return found.draws["k"]

    pipeline = shifted("unseen when high")
    expected = draws(pipeline.compile(False))
    assert expected.mean() > 2.5
    np.testing.assert_allclose(draws(pipeline.checkpoint(tmp_path)), expected, rtol=1e-8)


def test_a_sound_model_is_not_compared_at_every_row(monkeypatch: pytest.MonkeyPatch) -> None:
    steps = []
    step = comparison.Comparison._step
    monkeypatch.setattr(comparison.Comparison, "_step", lambda *given: steps.append(1) or step(*given))
    route = watch_route(monkeypatch)
    shifted("copy").log_likelihoods(Y, {"k": np.linspace(0, 3, 300)})
    assert route.shared == 300
    assert 0 < len(steps) <= 4 * len(Y)


def online_total(pipeline: smc.Pipeline, doses: list[float]) -> float:
    online = pipeline.start()
    for dose in doses:
        online.update(1.0, covariates={"dose": dose})
    return online.log_likelihood


@pytest.mark.parametrize("effect", EFFECTS)
def test_online_a_term_that_a_covariate_turns_on_late_is_right(effect: str) -> None:
    doses = [0.0] * 36 + [1.0, 3.0, 2.5, 0.0]
    expected = online_total(shifted(effect).compile(False), doses)
    assert online_total(shifted(effect), doses) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_online_a_new_extreme_is_compared_after_many_other_values(sign: int) -> None:
    pipeline = smc.Pipeline(Shifted(lambda k, a: np.where(abs(k) > 2, unseen(k), k))).particles(40).seed(1)
    doses = [*np.random.default_rng(1).uniform(-1, 1, 70).tolist(), 3.0 * sign, 0.5]
    with pytest.warns(smc.SmcWarning, match="at step 71"):
        found = online_total(pipeline, doses)
    assert found == pytest.approx(online_total(pipeline.compile(False), doses), rel=1e-10)


@attrs.frozen
class Ageing(Shifted):
    def transition(self, x: smc.State, step: smc.Step) -> dict[str, Any]:
        return {"a": Normal(0.5 * x["a"], 0.1), "shift": self.effect(1.0 * (step.t > 4), x["a"])}


def test_online_a_fault_that_time_alone_brings_is_told_at_the_next_power_of_two() -> None:
    online = smc.Pipeline(Ageing(EFFECTS["unseen"])).particles(40).seed(1).start()
    with warnings.catch_warnings(action="error", category=smc.SmcWarning):
        for _ in range(7):
            online.update(1.0)
    with pytest.warns(smc.SmcWarning, match="at step 8.*Only some earlier steps were compared"):
        assert online.update(1.0).filtered.mean("shift") == pytest.approx(1)
    for each in (copy.copy(online), online):
        assert each.update(1.0).filtered.mean("shift") == pytest.approx(1)
        assert each.result().backend == "numpy"


@pytest.mark.parametrize("pick", [lambda mu, unit: mu[unit], lambda mu, unit: smc.stack(list(mu))[unit]])
def test_a_tuple_indexed_by_a_covariate_compiles_as_constants_as_inputs_and_per_particle(pick):
    @attrs.frozen
    class Units(smc.Model):
        mu: tuple = (0.0, 0.4, -1.0)

        def initial(self, step):
            return {"x": Normal(0, 1)}

        def transition(self, x, step):
            return {"x": Normal(0.7 * x["x"], 0.3)}

        def observation(self, x, step):
            return Normal(x["x"] + pick(self.mu, step.covariates["unit"]), 0.3)

    y, data = np.linspace(-1, 1, 5), {"covariates": {"unit": np.array([1, 0, 2, 2, 1])}}
    unknowns = {f"mu[{at}]": smc.Unknown(Normal(0, 1), walk=0.1) for at in (0, 2)}
    for model in (smc.SelfOrganizing(Units(), unknowns), Units()):
        pipeline = smc.Pipeline(model).particles(100).seed(1)
        result = pipeline.run(y, **data)
        assert result.backend == "cpu"
        assert result.log_likelihood == pytest.approx(pipeline.compile(False).log_likelihood(y, **data))
    rows = {"mu[1]": [0.2, 0.9]}
    expected = pipeline.compile(False).log_likelihoods(y, rows, **data)
    assert pipeline.log_likelihoods(y, rows, **data) == pytest.approx(expected)
