"""Plots of profiles, grids and chains."""

import numpy as np
import pytest

import smcframe as smc
from smcframe import inference, plotting
from smcframe.distributions import Uniform
from smcframe.errors import OptionError, UnknownNameError
from support.walk import Walk, Y, posterior

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::smcframe.SmcWarning")
PIPELINE = smc.Pipeline(Walk()).particles(2000).seed(1)
TAUS, SIGMAS = [0.1, 1.0, 10.0], [1.0, 4.0]


def test_a_profile_shows_the_exact_likelihood_and_its_interval():
    y = smc.simulate(Walk(), 30, seed=1).observations
    found = inference.profile(PIPELINE, y, {"tau": (0, None)}, "tau")
    ax = found.plot()
    values, heights = ax.containers[0].lines[0].get_data()
    np.testing.assert_allclose(heights.astype(float), [posterior(y, tau=each)[0] for each in values])
    assert ax.patches[0].get_bbox().intervalx == pytest.approx(found.interval)
    assert ax.get_xlabel() == "tau"


def test_a_grid_has_each_value_in_its_own_cell():
    search = inference.grid_search(PIPELINE, Y, {"tau": TAUS, "sigma": SIGMAS})
    exact = np.array([[posterior(Y, tau=tau, sigma=sigma)[0] for tau in TAUS] for sigma in SIGMAS])
    ax = search.plot()
    np.testing.assert_allclose(ax.images[0].get_array(), exact - exact.max(), atol=0.5)
    assert [each.get_text() for each in ax.get_xticklabels()] == ["0.1", "1", "10"]
    np.testing.assert_array_equal(search.plot("sigma", "tau").images[0].get_array(), ax.images[0].get_array().T)
    along = search.plot("tau")
    np.testing.assert_allclose(along.lines[0].get_ydata(), exact.max(axis=0), atol=0.5)
    assert along.get_xscale() == "log"
    assert "over all sigma" in along.get_title("left")
    with pytest.raises(UnknownNameError, match="Did you mean 'tau'"):
        search.plot("tao")
    with pytest.raises(OptionError, match="both"):
        search.plot("tau", "tau")


def test_a_grid_marks_impossible_points_and_takes_words():
    search = inference.grid_search(PIPELINE, Y, {"sigma": [1e-200, 1.0]}, replicates=2)
    assert [each.get_text() for each in search.plot().get_legend().get_texts()] == ["single runs", "best", "impossible"]
    words = inference.grid_search(lambda kind: PIPELINE.resampler(kind), Y, {"kind": ["systematic", "stratified"]})
    assert [each.get_text() for each in words.plot().get_xticklabels()] == ["systematic", "stratified"]


def test_chains_are_drawn_whole_with_the_warm_up_before_zero():
    found = inference.pmmh(PIPELINE.particles(50), Y, priors={"tau": Uniform(0, 3)}, draws=30, warmup=20, chains=2)
    ((path, _),) = plotting.chains(found)
    np.testing.assert_array_equal([line.get_ydata() for line in path.lines], found.draws["tau"])
    assert f"R-hat {found.rhat['tau']:.3f}" in path.get_title("left")
    ((path, _),) = plotting.chains(found, warmup=True)
    assert path.lines[0].get_xdata()[[0, -1]].tolist() == [-20, 29]


def test_a_point_far_below_the_rest_does_not_flatten_them():
    search = inference.grid_search(PIPELINE, Y, {"sigma": [1e-6, 0.5, 1.0, 2.0, 4.0]})
    low, high = search.plot().get_ylim()
    assert search.surface[0] < -1000 < -50 < low < search.surface[1:].min() < search.log_likelihood < high
