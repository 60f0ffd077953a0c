"""Trajectories, the stored ancestry, and the counts of distinct particles."""

import warnings

import numpy as np
import pytest
from scipy import stats

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Normal, Uniform
from smcframe.errors import NotKeptError
from support.judging import SWITCHED_Y, Switched, assert_close, enumerated, seeded
from support.sketch import sketch
from support.walk import Walk, Y, posterior

LONG = np.asarray(smc.simulate(Walk(), 150, seed=1).observations)
WALK = smc.Pipeline(Walk()).seed(1).compile(False)
WITH_PATHS = [
    ("system-noise", "stored-path"),
    ("system-noise", "backward-simulation"),
    ("rao-blackwell", "stored-path"),
]


@pytest.mark.parametrize(("proposal", "smoother"), WITH_PATHS)
def test_trajectories_have_the_joint_posterior(proposal, smoother):
    steps = np.arange(1, 6)
    covariance = np.linalg.inv(np.linalg.inv(1 + np.minimum.outer(steps, steps)) + np.eye(5))
    runs = seeded(WALK.particles(4000).proposal(proposal).smoother(smoother), Y)
    paths = [run.trajectories(1000)["x"] for run in runs]
    assert_close([each.mean(axis=0) for each in paths], posterior(Y)[1][1:])
    assert_close([np.cov(each.T) for each in paths], covariance)


@pytest.mark.parametrize(("proposal", "smoother"), WITH_PATHS)
def test_trajectories_of_a_vector_and_a_regime(proposal, smoother):
    runs = seeded(smc.Pipeline(Switched()).particles(3000).proposal(proposal).smoother(smoother), SWITCHED_Y, 8)
    paths = [run.trajectories(700) for run in runs]
    assert (paths[0]["v"].shape, paths[0]["regime"].shape, paths[0]["regime"].dtype) == ((700, 10, 2), (700, 10), int)
    for name, (means, stds) in enumerated()[1].items():
        assert_close([each[name].mean(axis=0) for each in paths], means, stds, 0.05)
        assert_close([each[name].std(axis=0) for each in paths], stds, stds, 0.05)


@pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
@pytest.mark.parametrize("threshold", [0, 0.5, 1])
@pytest.mark.parametrize("steps", [14, 15, 16, 150])
def test_the_pruned_ancestry_equals_carrying_every_path(steps, threshold):
    pipeline = WALK.particles(200).resample_below(threshold).keep("all")
    stored = pipeline.smoother("stored-path").run(LONG[:steps])
    carried = pipeline.smoother("fixed-lag", lag=steps).run(LONG[:steps])
    clouds = [carried.particles(t, smoothed=True)["x"] for t in range(steps + 1)]
    np.testing.assert_array_equal([stored.particles(t, smoothed=True)["x"] for t in range(steps + 1)], clouds)
    distinct = [len(np.unique(cloud)) for cloud in clouds]
    assert stored.diagnostics["distinct particles"].tolist() == distinct[1:]
    assert stored.extras["paths", "x"].size == sum(distinct)
    whole = {path.tobytes() for path in np.array(clouds[1:]).T}
    assert {path.tobytes() for path in stored.trajectories(50)["x"]} <= whole


def test_stored_paths_warn_once_early_steps_have_collapsed():
    pipeline = WALK.particles(500).smoother("stored-path")
    with pytest.warns(smc.SmcWarning, match=r'collapsed.*at step 1.*"backward-simulation"'):
        pipeline.run(LONG)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pipeline.run(Y)
        result = pipeline.set({"smoother.marginals": False}).run(LONG)
    assert "smoothed" not in result.stages
    assert result.trajectories(3)["x"].shape == (3, 150)


def test_simulated_paths_do_not_collapse_and_part_further_with_more_moves():
    one, four = (WALK.particles(2000).smoother("backward-simulation", moves=k).run(LONG) for k in (1, 4))
    distinct = [run.diagnostics["distinct particles"][:100].mean() for run in (one, four)]
    assert 500 < distinct[0] < distinct[1]
    truth = exact.kalman(Walk(), LONG).smoothed
    for run in (one, four):
        assert np.sqrt(np.mean(((run.smoothed.mean() - truth.mean()) / truth.std()) ** 2)) < 0.07
        assert np.mean(run.smoothed.std() / truth.std()) == pytest.approx(1, abs=0.015)


def test_simulated_paths_warn_when_narrow_noise_keeps_them_together():
    model = sketch(
        initial=lambda step: {"x": Normal(0, 1), "slow": Normal(0, 1)},
        transition=lambda x, step: {"x": Normal(x["x"], 1), "slow": Normal(x["slow"], 1e-9)},
    )
    with pytest.warns(smc.SmcWarning, match="paths all pass through.*moves="):
        smc.Pipeline(model).particles(300).seed(1).compile(False).smoother("backward-simulation").run(LONG)


@pytest.mark.parametrize("steps", [1, 7, 8, 64, 150])
def test_the_kept_paths_are_those_summarised(steps):
    pipeline = WALK.particles(300).smoother("backward-simulation")
    result = pipeline.run(LONG[:steps])
    paths = result.trajectories(300)["x"]
    np.testing.assert_allclose(paths.mean(axis=0)[:-1], result.smoothed.mean()[:-1], atol=1e-12)
    few = pipeline.set({"smoother.trajectories": 20}).run(LONG[:steps])
    assert {path.tobytes() for path in few.trajectories()["x"]} < {path.tobytes() for path in paths}
    with pytest.warns(smc.SmcWarning, match="keeps 20 paths"):
        few.trajectories(30)


def test_a_path_never_takes_a_step_that_the_model_rules_out():
    model = sketch(transition=lambda x, step: {"x": Uniform(x["x"] - 0.5, x["x"] + 0.5)})
    result = smc.Pipeline(model).particles(2000).seed(1).compile(False).smoother("backward-simulation", moves=3).run(Y)
    assert np.abs(np.diff(result.trajectories(2000)["x"])).max() <= 0.5


def test_two_observations_at_one_time_share_their_state():
    times = [1, 2, 2, 3, 4]
    runs = seeded(WALK.particles(4000).smoother("backward-simulation"), Y, times=times)
    truth = exact.kalman(Walk(), Y, times=times).smoothed
    assert_close([run.smoothed.mean() for run in runs], truth.mean(), truth.std())
    paths = runs[0].trajectories(100)["x"]
    np.testing.assert_array_equal(paths[:, 1], paths[:, 2])


def test_a_smoother_without_paths_names_those_with_them():
    with pytest.raises(NotKeptError, match=r"backward-simulation.*stored-path"):
        WALK.particles(10).smoother("two-filter").run(Y).trajectories(1)


def test_the_fixed_point_settles_and_then_thins_as_in_kitagawas_figure_3():
    model = Walk(tau=0.12)
    y = np.asarray(smc.simulate(model, 400, seed=2).observations)
    pipeline = smc.Pipeline(model).particles(1000).resample_below(1).smoother("fixed-point", at=1).keep(5, 400)
    runs, distances = seeded(pipeline, y, 3), {}
    for n in (5, 400):
        _, means, stds = posterior(y, n, tau=0.12)
        draws = [
            np.random.default_rng(0).choice(c["x"], 4000, p=c.weights)
            for c in (r.particles(n, smoothed=True) for r in runs)
        ]
        distances[n] = np.mean([stats.kstest(each, stats.norm(means[1], stds[1]).cdf).statistic for each in draws])
    assert distances[5] < 0.06 < distances[400] / 2
    distinct = runs[0].diagnostics["distinct particles"]
    assert distinct[0] == 1000
    assert np.all(np.diff(distinct) <= 0)
    assert distinct[-1] == len(np.unique(runs[0].particles(400, smoothed=True)["x"])) < 50


def test_the_fixed_point_may_be_x0():
    runs = seeded(WALK.particles(4000).smoother("fixed-point", at=0), Y)
    assert_close([run.smoothed.mean() for run in runs], [posterior(Y, n)[1][0] for n in range(1, 6)])
    assert runs[0].initial.mean() == runs[0].smoothed.mean()[-1]


@pytest.mark.parametrize("smoother", ["stored-path", "fixed-point"])
def test_a_collapsed_sample_is_warned_of(smoother):
    with pytest.warns(smc.SmcWarning, match="collapsed"):
        WALK.particles(500).smoother(smoother).run(LONG)
