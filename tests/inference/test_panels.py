"""Series with parameters of their own, against a Kalman filter of the test's own."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import special

import smcframe as smc
from smcframe import inference
from smcframe.errors import OptionError, StorageError, UnknownNameError
from support.panels import BOUNDS, Town, exact, exact_at, exact_top, panel

DATA = panel(6, 30)
TOP = exact_top(DATA)
PIPELINE = smc.Pipeline(Town()).particles(400).seed(1)
KNOWN = {name: {"mu": float(y.mean())} for name, y in DATA.items()}
BRIEF = inference.IteratedFiltering(iterations=40)


@pytest.mark.parametrize(
    "method", ["search", BRIEF, inference.IFAD(iterations=5, steps=24)], ids=["search", "if2", "ifad"]
)
def test_a_panel_is_fitted_with_particles(method):
    fit = inference.maximize(PIPELINE, DATA, BOUNDS, specific=["mu"], method=method, exact=False, starts=1)
    assert fit.converged
    assert exact_at(DATA, fit.parameters) > TOP - 0.6
    assert fit.log_likelihood == pytest.approx(exact_at(DATA, fit.parameters), abs=4 * fit.standard_error)
    assert fit.aic == pytest.approx(2 * 8 - 2 * fit.log_likelihood)
    assert fit.pipelines["town 2"].model.mu == fit.parameters["mu"]["town 2"] == fit.to_frame()["mu[town 2]"][0]
    assert fit.evaluations < 1000


def test_an_exact_panel_reaches_its_top_from_a_start_by_series():
    data = dict(list(DATA.items())[:2])
    start = {"mu": {"town 1": 2.0}, "phi": 0.6}
    fit = inference.maximize(PIPELINE, data, BOUNDS, specific="mu", start=start, starts=1)
    assert fit.attempts[0].start["mu"] == {"town 0": 0, "town 1": 2}
    assert (fit.exact, fit.converged, fit.log_likelihood) == (True, True, pytest.approx(exact_top(data), abs=1e-3))


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_series_own_parameter_moves_only_while_it_is_filtered():
    def first_pass(data):
        method = inference.IteratedFiltering(iterations=1)
        options = {"specific": ["mu"], "method": method, "exact": False, "starts": 1}
        return inference.maximize(PIPELINE, data, {"mu": (None, None)}, **options).parameters["mu"]["town 0"]

    two = dict(list(DATA.items())[:2])
    assert first_pass(two) == first_pass(two | {"town 1": DATA["town 5"] + 3})


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
def test_a_pass_gives_a_shared_parameter_its_average_over_the_series_and_not_its_value_in_the_last():
    data = {"low": np.full(30, -1.0), "high": np.full(30, 1.0)}
    method = inference.IteratedFiltering(iterations=1, walk={"mu": 2})
    fit = inference.maximize(PIPELINE, data, {"mu": (None, None)}, method=method, starts=1)
    assert fit.parameters["mu"] == pytest.approx(0, abs=0.2)


def test_known_values_reach_every_call_and_replicates_are_averaged_within_series():
    collection = inference.Collection(DATA, parameters=pd.DataFrame(KNOWN).T)
    runs = inference.replicate(PIPELINE, collection, 3)
    own = {name: PIPELINE.set(KNOWN[name]) for name in DATA}
    table = np.array(
        [[own[k].stream("replicate", n, "series", k).log_likelihood(DATA[k]) for n in range(3)] for k in DATA]
    )
    assert runs.log_likelihoods == pytest.approx(table.sum(axis=0))
    assert runs.log_likelihood == pytest.approx(special.logsumexp(table, axis=1, b=1 / 3).sum())
    assert runs.result(1).log_likelihood == pytest.approx(table[:, 1].sum())
    assert PIPELINE.run_many(collection)["town 3"].model == own["town 3"].model

    means = np.array([each["mu"] for each in KNOWN.values()])
    grid = inference.grid_search(PIPELINE, collection, {"tau": [0.4, 0.6]}, replicates=20)
    expected = [exact(list(DATA.values()), means, 0.5, tau).sum() for tau in (0.4, 0.6)]
    assert grid.surface == pytest.approx(expected, abs=4 * grid.standard_error)
    fit = inference.maximize(lambda tau: PIPELINE.set(tau=tau), collection, {"tau": (0, None)}, method=BRIEF, starts=1)
    assert fit.log_likelihood == pytest.approx(exact(list(DATA.values()), means, 0.5, fit.parameters["tau"]).sum())
    assert fit.log_likelihood > expected[0] - 0.2


def test_a_checkpoint_refuses_other_known_values(tmp_path):
    saved = PIPELINE.checkpoint(tmp_path / "job")
    first = inference.replicate(saved, inference.Collection(DATA, KNOWN), 2)
    assert inference.replicate(saved, inference.Collection(DATA, KNOWN), 2).log_likelihood == first.log_likelihood
    with pytest.raises(StorageError, match="town 1"):
        inference.replicate(saved, inference.Collection(DATA, KNOWN | {"town 1": {"mu": 9.0}}), 2)


@attrs.frozen
class Mixed(Town):
    shares: tuple = (0.2, 0.3, 0.5)


@pytest.mark.parametrize(
    ("y", "bounds", "options", "error", "message"),
    [
        (DATA, BOUNDS, {"specific": ["sigma"]}, UnknownNameError, "has no bounds"),
        (DATA["town 0"], BOUNDS, {"specific": ["mu"]}, OptionError, "needs several series"),
        (DATA, BOUNDS, {"specific": ["mu"], "start": {"mu": {"twon 1": 1}}}, UnknownNameError, "'town 1'"),
        (inference.Collection(DATA, KNOWN), BOUNDS, {}, OptionError, "also to be varied"),
        (DATA, {"mu": "simplex"}, {}, OptionError, "two shares or more"),
        (DATA, {"shares": "simple"}, {}, OptionError, '"simplex"'),
        (DATA, {"shares": ([0, 0], 1)}, {}, OptionError, "3 elements"),
        (DATA, {"shares": (0, 1), "shares[1]": (0, 1)}, {}, OptionError, "named twice"),
        (DATA, {"shares": "simplex"}, {"start": {"shares": [0.5, 0.4, 0.3]}}, OptionError, "adding up to 1"),
    ],
)
def test_bad_arguments_are_explained(y, bounds, options, error, message):
    with pytest.raises(error, match=message):
        inference.maximize(smc.Pipeline(Mixed()), y, bounds, **options)


def test_known_values_must_belong_to_a_series():
    with pytest.raises(UnknownNameError, match="'town 1'"):
        inference.Collection(DATA, {"twon 1": {"mu": 1}})
    with pytest.raises(OptionError, match="each series' values by path"):
        inference.Collection(DATA, {"mu": 1})


TRYING = [inference.grid_search, smc.Pipeline.log_likelihoods]


@pytest.mark.parametrize("call", [inference.pmmh, inference.particle_gibbs, inference.score, *TRYING])
def test_a_known_value_cannot_be_varied(call):
    asked = ["mu"] if call is inference.score else {"mu": [0.0, 1.0] if call in TRYING else lambda mu: 0.0}
    with pytest.raises(OptionError, match="'mu' is known for the series"):
        call(PIPELINE, inference.Collection(DATA, parameters=KNOWN), asked)
