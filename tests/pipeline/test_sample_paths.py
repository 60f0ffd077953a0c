"""Joint sample paths, from x0 and from the end of the data."""

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.errors import OptionError, TooLargeError
from support.walk import Walk, Y

N = 20_000
STEPS = np.arange(1, 4)


def assert_normal(paths, mean, covariance):
    deviations = np.sqrt(np.diag(covariance))
    assert np.all(np.abs(paths.mean(axis=0) - mean) < 5 * deviations / np.sqrt(N))
    assert np.all(np.abs(np.cov(paths.T) - covariance) < 7 * np.outer(deviations, deviations) / np.sqrt(N))


def test_simulated_paths_have_the_models_joint_distribution_and_the_first_is_the_single_series():
    many, one = smc.simulate(Walk(), 3, seed=1, paths=N), smc.simulate(Walk(), 3, seed=1)
    states = 1 + np.minimum.outer(STEPS, STEPS)
    assert_normal(many.states["x"], 0, states)
    assert_normal(many.observations, 0, states + np.eye(3))
    np.testing.assert_array_equal(many.observations[0], one.observations)
    assert many.initial["x"].shape == (N,)
    assert many.initial["x"][0] == one.initial["x"]


@pytest.mark.parametrize(
    "run",
    [
        lambda: smc.Pipeline(Walk()).particles(100_000).seed(1).compile(False).run(Y),
        lambda: smc.Pipeline(Walk()).particles(10).seed(1).proposal("rao-blackwell").compile(False).run(Y),
        lambda: smc.exact.kalman(Walk(), Y),
        lambda: smc.exact.grid(Walk(), Y, {"x": (-12, 16)}),
    ],
    ids=["particles", "rao-blackwell", "kalman", "grid"],
)
def test_a_forecasts_paths_have_the_exact_joint_distribution_and_survive_saving(run, tmp_path):
    result = run()
    paths = result.forecast(3).paths(N)
    states = 0.6181 + np.minimum.outer(STEPS, STEPS)
    assert_normal(paths["x"], 2.2847, states)
    assert_normal(paths["y"], 2.2847, states + np.eye(3))
    assert_normal(paths["y"] - paths["x"], 0, np.eye(3))
    result.save(tmp_path / "result.h5")
    again = smc.load(tmp_path / "result.h5", model=Walk()).forecast(3)
    np.testing.assert_allclose(again.paths(5)["y"], paths["y"][:5], rtol=1e-12)
    assert not np.any(again.paths(5, seed=7)["y"] == paths["y"][:5])


@attrs.frozen
class Echo(smc.Model):
    def initial(self, step):
        return {"a": Normal(0, 1)}

    def transition(self, x, step):
        return {"a": Normal(0.5 * x["a"], 1)}

    def observation(self, x, step):
        return Normal(smc.stack([x["a"], step.previous_y[0]]), smc.stack([1, 1e-9 + (step.t < 3)]))


def test_paths_go_by_the_datas_columns_and_feed_their_own_observations_back():
    data = pd.DataFrame({"a": [0.3, 0.7], "b": [0.0, 0.3]})
    paths = smc.Pipeline(Echo()).particles(100).seed(1).compile(False).run(data).forecast(4).paths(6)
    assert {name: each.shape[2:] for name, each in paths.items()} == {"a": (), "y": (2,), "observed a": (), "b": ()}
    np.testing.assert_allclose(paths["b"][:, 0], 0.7, atol=1e-7)
    np.testing.assert_allclose(paths["b"][:, 1:], paths["observed a"][:, :-1], atol=1e-7)


@pytest.mark.parametrize(("count", "error"), [(0, OptionError), (2.5, OptionError), (10**14, TooLargeError)])
def test_a_bad_number_of_paths_is_refused(count, error):
    with pytest.raises(error, match="paths"):
        smc.simulate(Walk(), 3, paths=count)
    with pytest.raises(error, match="paths"):
        smc.exact.kalman(Walk(), Y).forecast(3).paths(count)
