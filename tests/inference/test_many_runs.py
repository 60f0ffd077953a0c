"""Replicates, grids and many series, against the exact answers for a random walk."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import smcframe as smc
from smcframe import inference
from smcframe.distributions import Normal, Uniform
from smcframe.errors import DataError, ImpossibleObservationError, NotKeptError, OptionError, UnknownNameError
from support.walk import Walk, Y, posterior, same_bits

WALK = smc.Pipeline(Walk()).particles(200).seed(1)
OTHER = [0.5, -1.0, 0.0]


@attrs.frozen
class Boxed(Walk):
    def observation(self, x, step):
        return Uniform(x["x"] - self.sigma, x["x"] + self.sigma)


@attrs.frozen
class Sensors(Walk):
    def observation(self, x, step):
        return Normal(smc.stack([x["x"], x["x"] + step.covariates.get("bias", 0.0)]), self.sigma)


def test_the_mean_likelihood_is_the_exact_one_where_the_mean_log_is_not():
    runs = inference.replicate(WALK.particles(4), Y, 500)
    assert abs(runs.log_likelihood - -8.6039) < 3 * runs.standard_error
    assert runs.log_likelihoods.mean() < -8.6039 - 6 * runs.standard_error


def test_the_standard_error_is_the_jackknife():
    runs = inference.replicate(WALK, Y, 7)
    left_out = [logsumexp(np.delete(runs.log_likelihoods, each)) for each in range(7)]
    assert runs.standard_error == pytest.approx(np.sqrt(6 * np.var(left_out)))
    assert runs.variance == pytest.approx(np.var(runs.log_likelihoods, ddof=1))
    assert inference.replicate(WALK, Y, 1).standard_error == np.inf


def test_parallel_smoothing_gives_the_likeliest_run_the_worst_and_the_mean():
    pipeline = WALK.smoother("fixed-lag", lag=5)
    runs = inference.replicate(pipeline, Y, 30, means=True)
    assert np.array_equal(runs.log_likelihoods, inference.replicate(pipeline, Y, 30).log_likelihoods)
    same_bits(runs.best, pipeline.stream("replicate", runs.log_likelihoods.argmax()).run(Y))
    assert runs.best.log_likelihood == runs.log_likelihoods.max()
    assert runs.worst.log_likelihood == runs.log_likelihoods.min()
    assert np.array_equal(runs.means["x"][runs.log_likelihoods.argmin()], runs.worst.smoothed.mean("x"))
    error = runs.means["x"].std(axis=0) / np.sqrt(30)
    assert np.all(np.abs(runs.mean("x") - posterior(Y)[1][1:]) < 4 * error)
    assert runs.to_frame().shape == (30, 1)
    with pytest.raises(NotKeptError, match="means=True"):
        inference.replicate(pipeline, Y, 2).mean("x")


def test_means_from_a_smoother_that_keeps_none_name_the_option_to_change():
    pipeline = WALK.smoother("stored-path", marginals=False)
    result = pipeline.run(Y)
    for call in (
        lambda: inference.replicate(pipeline, Y, 2, means=True),
        lambda: result.smoothed,
        lambda: result.initial,
        lambda: result.particles(smoothed=True),
    ):
        with pytest.raises(NotKeptError, match="stored-path, marginals=True"):
            call()
    with pytest.raises(NotKeptError, match="smooth=True"):
        smc.exact.kalman(WALK.model, Y, smooth=False).smoothed.mean("x")


def test_without_a_seed_one_is_chosen_and_kept():
    runs = inference.replicate(WALK.seed(None), Y, 3)
    assert runs.best.log_likelihood == runs.log_likelihoods.max()
    assert np.array_equal(inference.replicate(WALK.seed(runs.seed), Y, 3).log_likelihoods, runs.log_likelihoods)


def test_a_grid_holds_the_exact_surface():
    grid = {"tau": [0.2, 1.0, 5.0], "sigma": np.array([1.0, 3.0])}
    search = inference.grid_search(WALK.particles(1000), Y, grid, replicates=12)
    table = search.to_frame()
    exact = [posterior(Y, tau=row.tau, sigma=row.sigma)[0] for row in table.itertuples()]
    assert np.all(np.abs(table.log_likelihood - exact) < 5 * table.standard_error)
    assert search.log_likelihoods.shape == (3, 2, 12)
    assert search.parameters == {"tau": 1.0, "sigma": 1.0}
    assert search.log_likelihood == table.log_likelihood.max() == search.surface[1, 0]
    assert np.array_equal(inference.replicate(search.pipeline, Y, 12).log_likelihoods, search.log_likelihoods[1, 0])
    assert "6 points, best at tau=1, sigma=1" in repr(search)


def test_a_grid_searches_a_parts_options_and_ranks_by_the_likeliest_run():
    pipeline = WALK.proposal("genetic", bounds={"x": (-5, 8)})
    search = inference.grid_search(pipeline, Y, {"proposal.mutation": [0.02, 0.3]}, replicates=3, rank_by="best")
    assert search.pipeline.get("proposal.mutation") == search.parameters["proposal.mutation"]
    assert search.best.log_likelihood == search.log_likelihood == search.log_likelihoods.max()
    assert np.all(search.log_likelihoods[0] != search.log_likelihoods[1])


@pytest.mark.parametrize(
    "tied", [lambda both: WALK.set(tau=both, sigma=both), lambda p: WALK.set(tau=p["both"], sigma=p["both"])]
)
def test_a_function_may_stand_for_the_pipeline(tied):
    search = inference.grid_search(tied, Y, {"both": [0.5, 1.0]})
    full = inference.grid_search(WALK, Y, {"tau": [0.5, 1.0], "sigma": [0.5, 1.0]})
    assert np.array_equal(search.surface, np.diag(full.surface))


def test_a_search_carries_on_past_impossible_and_forbidden_points():
    boxed = smc.Pipeline(Boxed()).particles(100).seed(1).compile(False)
    search = inference.grid_search(
        lambda sigma: boxed.set(sigma=sigma) if sigma > 0 else None, [1, 30], {"sigma": [-1, 1, 40]}, replicates=2
    )
    assert search.surface.tolist() == [-np.inf, -np.inf, pytest.approx(-2 * np.log(80))]
    assert not search.to_frame().isna().any(axis=None)
    with pytest.raises(ImpossibleObservationError, match="every point"):
        inference.grid_search(boxed, [1, 30], {"sigma": [1, 2]})


@pytest.mark.parametrize(
    ("y", "other"),
    [([Y, OTHER], OTHER), ({"a": Y, "b": Y[::-1]}, Y[::-1]), ((np.array(Y), pd.Series(Y)), Y)],
)
def test_the_likelihoods_of_a_collection_add(y, other):
    runs = inference.replicate(WALK.particles(2000), y, 10)
    assert abs(runs.log_likelihood - posterior(Y)[0] - posterior(other)[0]) < 4 * runs.standard_error
    assert runs.best.log_likelihood == runs.log_likelihoods.max()
    assert len({each.log_likelihood for each in runs.best.values()}) == 2


def test_columns_that_the_model_observes_are_one_series():
    pipeline, rows = smc.Pipeline(Sensors()).particles(50).seed(1).compile(False), [(1, 1), (0, 2), (3, 2)]
    for y in (rows, {"a": [1, 0, 3], "b": [1, 2, 2]}):
        assert inference.replicate(pipeline, y, 1).log_likelihood == pipeline.stream("replicate", 0).log_likelihood(y)
    covariates = {"first": {"bias": [0, 0, 0]}, "second": {"bias": [9.0, 9.0]}}
    runs = inference.replicate(pipeline, {"first": rows, "second": rows[:2]}, 1, covariates=covariates)
    assert runs.best["second"].series.covariates["bias"].tolist() == [9, 9]
    with pytest.raises(DataError, match="Nor are the data a collection"):
        inference.replicate(pipeline, {"a": Y, "b": Y, "c": Y}, 1)


def test_times_are_shared_or_given_for_each_series():
    times = [1, 1.5, 5, 5.1, 10]
    shared = inference.replicate(WALK.particles(2000), inference.Collection([Y, Y]), 10, times=times, t0=0)
    assert abs(shared.log_likelihood - 2 * -8.4698) < 4 * shared.standard_error
    results = WALK.run_many({"a": Y, "b": OTHER}, times={"a": times, "b": [2, 4, 8]}, t0={"a": 0, "b": -3})
    same_bits(results["b"], WALK.stream("series", "b").run(OTHER, times=[2, 4, 8], t0=-3))


def test_a_series_has_the_same_result_whatever_runs_beside_it():
    results = WALK.run_many({"a": Y, 2: Y, ("c", 1): OTHER})
    assert list(results) == ["a", 2, ("c", 1)]
    same_bits(results[2], WALK.run_many({2: Y})[2])
    same_bits(results["a"], WALK.run_many(pd.DataFrame({"b": Y, "a": Y}))["a"])
    assert results["a"].log_likelihood != results[2].log_likelihood
    assert results.log_likelihood == pytest.approx(results.to_frame().log_likelihood.sum())


def test_a_failure_is_that_series_alone():
    boxed = smc.Pipeline(Boxed(sigma=3.0)).particles(100).seed(1).compile(False)
    with pytest.warns(smc.SmcWarning, match="2 of 3 series failed"):
        results = boxed.run_many({"outlier": [1, 1000], "good": Y, "text": ["a"]})
    assert list(results) == ["good"]
    assert "outlier" not in results
    assert isinstance(results.failures["text"], DataError)
    assert results.to_frame().error.notna().sum() == 2
    for ask in (lambda: results["outlier"], lambda: results.log_likelihood):
        with pytest.raises(ImpossibleObservationError, match="step 2"):
            ask()


def test_observers_and_the_bar_follow_the_tasks(capsys, monkeypatch):
    class Counter:
        calls = ()

        def smcframe_tasks(self, call, done, total):
            self.calls += ((call, done, total),)

    monkeypatch.setenv("SMCFRAME_PROGRESS", "1")
    monkeypatch.setattr("smcframe.pipeline.progress.DELAY", 0.0)
    inference.replicate(WALK.observe(counter := Counter()), Y, 3)
    assert counter.calls == tuple(("replicate", done, 3) for done in range(4))
    assert "replicate" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: inference.replicate(WALK, Y, 0), OptionError, "1 or more"),
        (lambda: inference.replicate(Walk(), Y, 2), OptionError, "not a pipeline"),
        (lambda: inference.replicate(WALK, Y, 2).result(2), OptionError, "0 to 1"),
        (lambda: inference.grid_search(WALK, Y, {"tua": [1]}), UnknownNameError, "Did you mean 'tau'"),
        (lambda: inference.grid_search(WALK, Y, {"tau": 1}), OptionError, "give a list"),
        (lambda: inference.grid_search(WALK, Y, {}), OptionError, "values by name"),
        (lambda: inference.grid_search(lambda a, b: WALK, Y, {"a": [1]}), OptionError, "take each"),
        (lambda: inference.grid_search(lambda a: Walk(), Y, {"a": [1]}), OptionError, "return smc.Pipeline"),
        (lambda: inference.replicate(WALK, {"a": Y, "b": OTHER}, 1, t0={"a": 0}), DataError, "series 'b'"),
        (lambda: WALK.run_many({}), DataError, "empty"),
        (lambda: WALK.run_many(np.array(Y)), DataError, "mapping"),
        (lambda: WALK.run_many({1: Y, "1": Y}), DataError, "read the same"),
    ],
)
def test_bad_arguments_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_two_columns_of_one_name_are_refused_and_not_run_as_one():
    with pytest.raises(smc.errors.DataError, match="read the same"):
        WALK.run_many(pd.DataFrame(np.zeros((3, 2)), columns=["a", "a"]))


def test_names_and_values_of_the_wrong_kind_are_refused():
    for call in (
        lambda: inference.grid_search(WALK, [1, 2], {1: [1.0]}),
        lambda: inference.grid_search(WALK, [1, 2], {"tau": np.array(1.0)}),
        lambda: inference.replicate(WALK, [1, 2], 2, means=3),
    ):
        with pytest.raises(smc.errors.OptionError):
            call()
