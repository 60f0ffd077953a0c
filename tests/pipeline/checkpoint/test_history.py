"""Histories on disk, and smoothing them later."""

import pickle
import tracemalloc

import numpy as np
import pytest

import smcframe as smc
from smcframe.distributions import Normal
from smcframe.errors import NotKeptError, OptionError, StorageError, UnknownNameError
from smcframe.pipeline.checkpoint import segments
from smcframe.storage import history, smooth
from support.saving import LONG, At, Pair, TwoWay, contents, same_cloud, same_result, small, stop
from support.walk import Walk, Y

pytestmark = pytest.mark.filterwarnings("error::smcframe.SmcWarning", "ignore:The stored paths have collapsed")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Written in several segments, by three workers and then by one. Its own smoother must leave no trace."""
    folder = tmp_path_factory.mktemp("history")
    pipeline = small().smoother("fixed-point", at=1).keep(4).checkpoint(folder, history=True, every=3)
    stop(pipeline.executor("multiprocessing", workers=3), LONG[:10], 5)
    pipeline.run(LONG[:10])
    return folder


def test_it_holds_every_steps_particles_and_weights(stored):
    expected, found, loaded = small().keep("all").run(LONG[:10]), history(stored), smc.load(stored)
    assert found.steps == range(11)
    for t in (10, 0, 5, 6, 1):
        same_cloud(found.particles(t), expected.particles(t))
        same_cloud(loaded.particles(t), expected.particles(t))
    same_cloud(pickle.loads(pickle.dumps(loaded)).particles(7), expected.particles(7))
    with pytest.raises(NotKeptError, match="no step 11"):
        found.particles(11)


def test_its_ancestors_lead_to_each_particles_parent(tmp_path):
    class Remembering(Walk):
        def initial(self, step):
            return {"x": Normal(0, 1), "parent": 0.0}

        def transition(self, x, step):
            return {"x": Normal(x["x"], 1), "parent": x["x"]}

    pipeline = small(Remembering()).checkpoint(tmp_path, history=True).executor("multiprocessing", workers=3)
    result, found = pipeline.run(LONG[:10]), history(tmp_path)
    assert 0 < result.resampled.sum() < 9
    for t in range(1, 11):
        np.testing.assert_array_equal(found.particles(t)["parent"], found.particles(t - 1)["x"][found.ancestors(t)])


def test_it_can_be_thinned_and_hold_named_components_alone(tmp_path):
    pipeline = small().checkpoint(tmp_path, history=True, thin=3, components=["positive"], every=2)
    stop(pipeline, LONG[:10], 4)
    result, expected, found = pipeline.run(LONG[:10]), small().keep("all").run(LONG[:10]), history(tmp_path)
    assert list(found.steps) == [0, 3, 6, 9]
    for t in found.steps:
        assert list(found.particles(t)) == ["positive"]
        np.testing.assert_array_equal(found.particles(t)["positive"], expected.particles(t)["positive"], strict=True)
        np.testing.assert_array_equal(result.particles(t).weights, expected.particles(t).weights)
    with pytest.raises(NotKeptError, match="step 4"):
        result.particles(4)
    with pytest.raises(NotKeptError, match="only part of the history"):
        smooth(tmp_path, TwoWay(), "two-filter")
    with pytest.raises(StorageError, match=r"history\.thin was 3 and is now 1"):
        small().checkpoint(tmp_path, history=True, components=["positive"]).run(LONG)


def test_a_selection_that_cannot_work_is_refused_before_the_run(tmp_path):
    with pytest.raises(UnknownNameError, match="Did you mean 'positive'"):
        small().checkpoint(tmp_path, history=True, components="postive").run(Y)
    with pytest.raises(OptionError, match="TwoFilter needs the whole history"):
        small().smoother("two-filter").checkpoint(tmp_path, history=True, thin=2).run(Y)
    small().checkpoint(tmp_path).run(Y)
    with pytest.raises(NotKeptError, match="history=True"):
        history(tmp_path)


@pytest.mark.parametrize(
    ("smoother", "options"),
    [("stored-path", {}), ("fixed-lag", {"lag": 3}), ("fixed-point", {"at": 2}), ("two-filter", {"subsample": 4}),
     ("backward-equation", {}), ("backward-simulation", {})],
)  # fmt: skip
def test_smoothing_later_gives_the_bits_of_smoothing_at_the_time(smoother, options, stored):
    before, expected = contents(stored), small().smoother(smoother, **options).keep(4).run(LONG[:10])
    result = smooth(stored, TwoWay(), smoother, **options)
    same_result(result, expected)
    assert result.settings == expected.settings
    assert contents(stored) == before


def test_smoothing_later_on_several_workers(stored):
    result = smooth(stored, small().executor("multiprocessing", workers=2), "backward-simulation")
    same_result(result, small().smoother("backward-simulation").keep(4).run(LONG[:10]))


@pytest.mark.parametrize(
    ("proposal", "options"),
    [("genetic", {"bounds": {"x": (-8, 8), "h": (-3, 3)}}), ("auxiliary", {}), ("rao-blackwell", {})],
)
def test_smoothing_later_rebuilds_the_proposal_and_keeps_its_diagnostics(proposal, options, tmp_path):
    pipeline = small(Pair()).proposal(proposal, **options).summaries(density={"x": (-3, 5)}, quantiles=[0.5])
    pipeline.checkpoint(tmp_path, history=True).run(Y)
    same_result(smooth(tmp_path, Pair(), "fixed-lag", lag=2), pipeline.smoother("fixed-lag", lag=2).run(Y))


def test_smoothing_later_needs_the_same_model(stored):
    with pytest.raises(OptionError, match=r"model\.tau was 1\.0 and is now 2\.0"):
        smooth(stored, TwoWay(tau=2.0), "two-filter")
    edited = type("TwoWay", (TwoWay,), {"observation": lambda self, x, step: Normal(x["x"], 2.0)})
    with pytest.raises(OptionError, match=r"TwoWay\.observation gives other values"):
        smooth(stored, edited(), "two-filter")


def test_a_new_smoother_in_the_same_folder_is_pointed_to_smooth(stored):
    with pytest.raises(StorageError, match=r"smcframe\.storage\.smooth"):
        small().smoother("two-filter").keep(4).checkpoint(stored, history=True).run(LONG[:10])


def test_a_history_is_written_and_smoothed_in_a_fraction_of_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "SEGMENT_BYTES", 600_000)
    pipeline = small(Walk()).particles(5000).smoother("backward-simulation", trajectories=1).summaries(quantiles=())
    y = np.sin(np.arange(200))
    pipeline.checkpoint(tmp_path / "warm").run(y[:3])
    tracemalloc.start()
    try:
        # A run begins by freeing a large block that it never touches.
        result = pipeline.checkpoint(tmp_path / "run").observe(At(1, action=tracemalloc.reset_peak)).run(y)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    size = sum(path.stat().st_size for path in tmp_path.glob("run/history/*"))
    assert size > 200 * 5000 * 16 > 4 * peak
    same_result(result, pipeline.run(y))
