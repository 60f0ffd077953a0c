"""The compiler's work grows in proportion to the model, and a model past the limit runs as NumPy."""

import numpy as np
import pytest

import smcframe as smc
from smcframe import distributions as d
from smcframe.backends.cpu import codegen, compile_model, compiled_model
from smcframe.data.convert import as_series
from smcframe.model.validate import validate_model
from support.compiling import assert_same_steps, toy

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")


def wide(rows, move=lambda v: 0.5 * v):
    def initial(step):
        return {"v": d.Normal(np.zeros((rows, 1)), 1.0)}

    return toy(lambda x, s: {"v": d.Normal(move(x["v"]), 1.0)}, lambda x, s: d.Normal(x["v"], 1.0), initial)


def lowered_nodes(model, y, monkeypatch):
    sizes = []

    def counted(skeleton):
        sizes.append(len(compiled_model.lower(skeleton).nodes))
        return compiled_model.Code(0, 0, [], 0, 0, False, 0)

    monkeypatch.setattr(compiled_model, "_code", counted)
    plain, series = validate_model(model, as_series(y))
    compiled_model.CompiledModel(plain, series.moment(1))
    return sum(sizes)


def test_twice_the_observed_columns_take_twice_the_code(monkeypatch):
    few, many = (lowered_nodes(wide(rows), np.zeros((2, rows)), monkeypatch) for rows in (50, 100))
    assert many <= 2 * few + 20


def test_a_long_table_takes_no_more_code_than_a_short_one(monkeypatch):
    def holidays(table):
        return toy(lambda x, s: {"a": x["a"] + np.isin(s.t, table) + np.isin(x["k"], table)})

    assert len({lowered_nodes(holidays(2 * np.arange(n)), np.zeros(2), monkeypatch) for n in (50, 50_000)}) == 1
    monkeypatch.undo()
    assert_same_steps(holidays(2 * np.arange(50_000)[::-1]))


@pytest.mark.parametrize("rows", [100, 1500])
def test_a_model_past_the_limit_runs_as_numpy_and_says_so(rows):
    matrix = np.random.default_rng(0).normal(size=(rows, rows)) / rows
    pipeline, y = smc.Pipeline(wide(rows, lambda v: matrix @ v)).particles(5).seed(1), np.zeros((2, rows))
    result = pipeline.run(y)
    assert "Toy.transition is too large to compile" in result.not_compiled
    assert result.log_likelihood == pipeline.compile(False).log_likelihood(y)


def test_rows_that_are_partly_missing_are_left_to_numpy_if_they_would_pass_the_limit(monkeypatch):
    monkeypatch.setattr(compiled_model, "MOST_OPERATIONS", 150)
    pipeline, y = smc.Pipeline(wide(9)).particles(50).seed(1), np.where(np.eye(9), np.nan, 0.5)
    backend, _ = compile_model(*validate_model(pipeline.model, as_series(y)))
    assert not backend.dynamics.code.whole.held["stages"][-1, :2].any()
    assert pipeline.log_likelihood(y) == pytest.approx(pipeline.compile(False).log_likelihood(y), rel=1e-12)


def test_code_that_is_cut_into_many_modules_gives_the_same_steps(monkeypatch):
    def transition(x, step):
        shared = sum(np.cos(0.1 * each * step.t) for each in range(6))
        return {"v": d.Normal(np.arctan2(x["v"], shared) + np.hypot(x["v"], shared), np.sqrt(5.5 - step.t))}

    monkeypatch.setattr(codegen, "_LONGEST_PIECE", 7)
    assert_same_steps(toy(transition))
    with pytest.raises(smc.errors.ModelError, match="step 6"):
        smc.Pipeline(toy(transition)).particles(10).run(np.zeros(7))
