"""Format 1's checkpoints of each smoother and proposal that keeps arrays of its own, and of an online filter.

Only what was stored, or follows from it with no further draws, is held to fixed values.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import smcframe as smc
from smcframe.storage import history
from support.format_1 import HALTS, ONLINE, ONLINE_HISTORY, ONLINE_STEPS, fed, rows, run_readings
from support.saving import At

FILES = Path(__file__).with_name("format_1") / "runs"
FORWARD, BACKWARD = ([name for name in HALTS if HALTS[name].stage == stage] for stage in ("filter", "smoother"))
pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")  # so few particles collapse


@pytest.fixture
def folder(tmp_path, name):
    return shutil.copytree(FILES / name, tmp_path / "moved")


@pytest.fixture
def expected(name):
    """The readings of an unbroken run on the rows that the stored one had filtered."""
    return {key: np.array(each) for key, each in json.loads((FILES / f"{name}.json").read_text()).items()}


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def mean_of(cloud):
    return cloud.weights @ cloud["level"]


def resumed(pipeline, folder, steps):
    """The result, and the steps that were taken for it."""
    with pytest.warns(smc.SmcWarning, match="another environment"):
        return pipeline.checkpoint(folder).observe(watcher := At()).run(**rows(steps)), watcher.seen


def assert_like_unbroken_runs(result, pipeline):
    def estimates(each):
        return np.nan_to_num([each.log_likelihood, *each.filtered.mean("level"), *each.smoothed.mean("level")])

    others = np.array([estimates(pipeline.seed(seed).run(**rows(len(result)))) for seed in range(100, 200)])
    np.testing.assert_array_less(np.abs(estimates(result) - others.mean(0)), 6 * others.std(0, ddof=1) + 1e-9)


@pytest.mark.parametrize("name", HALTS)
def test_a_stopped_run_opens_as_far_as_it_got(name, folder, expected):
    so_far, halt = smc.load(folder), HALTS[name]
    progress = so_far.settings["progress"]
    assert (progress["step"], progress["steps"], progress["finished"]) == (halt.filtered, halt.steps, False)
    assert list(so_far.index) == list(rows(halt.filtered)["y"].index)
    np.testing.assert_array_equal(so_far.increments, expected["increments"])
    np.testing.assert_array_equal(so_far.filtered.mean("level"), expected["filtered"])
    assert len(so_far.particles(halt.filtered).weights) == 48


@pytest.mark.parametrize("name", FORWARD)
def test_a_smoothers_stored_memory_gives_what_the_unbroken_run_gave(name, folder, expected):
    result, taken = resumed(HALTS[name].pipeline, folder, HALTS[name].t)
    assert "filter" not in dict(taken)
    close(result.smoothed.mean("level"), expected["smoothed"])


@pytest.mark.parametrize("name", FORWARD)
def test_a_forward_pass_carries_on_from_its_step(name, folder, expected):
    halt = HALTS[name]
    result, taken = resumed(halt.pipeline, folder, halt.steps)
    assert [t for stage, t in taken if stage == "filter"] == list(range(halt.t + 1, halt.steps + 1))
    np.testing.assert_array_equal(result.increments[: halt.t], expected["increments"])
    assert result.seed == 3
    assert_like_unbroken_runs(result, halt.pipeline)


@pytest.mark.parametrize("name", BACKWARD)
def test_a_backward_pass_carries_on_from_its_step(name, folder, expected):
    halt = HALTS[name]
    done = slice(halt.t - 1, None)
    assert np.isnan(smc.load(folder).smoothed.mean("level")[: done.start]).all()
    result, taken = resumed(halt.pipeline, folder, halt.steps)
    assert taken == [("smoother", t) for t in reversed(range(halt.t))]
    found = run_readings(result)
    for key in expected.keys() & {"smoothed", "paths"}:
        close(found[key][done], expected[key][done])
    if name == "stored-path":  # it draws nothing
        close(found["smoothed"], expected["smoothed"])
    assert_like_unbroken_runs(result, halt.pipeline)


@pytest.mark.parametrize("name", ["backward-simulation", "two-filter"])
def test_the_history_that_a_smoother_needed_is_read(name, folder, expected):
    stored = history(folder)
    close([mean_of(stored.particles(t)) for t in stored.steps[1:]], expected["filtered"])


@pytest.mark.parametrize("name", ["sharded"])
def test_three_workers_shards_are_shared_out_between_two(name, folder, expected):
    halt = HALTS[name]
    assert len(list(folder.glob("shards/*.h5"))) == 3
    result, _ = resumed(halt.pipeline.executor("threads", workers=2), folder, halt.t)
    close(mean_of(result.particles(halt.t)), expected["filtered"][-1])
    close(result.smoothed.mean("level"), expected["smoothed"])


@pytest.mark.parametrize("name", ["sharded"])
def test_a_log_likelihood_carries_on_as_the_run_beside_it_does(name, folder, expected):
    halt = HALTS[name]
    pipeline = halt.pipeline.checkpoint(folder)
    close(pipeline.log_likelihood(**rows(halt.t)), expected["increments"].sum())
    with pytest.warns(smc.SmcWarning, match="likelihood was written in another environment"):
        found = pipeline.log_likelihood(**rows(halt.steps))
    close(found, pipeline.run(**rows(halt.steps)).log_likelihood)


@pytest.mark.parametrize("name", ["online"])
def test_an_online_filter_starts_where_it_stood(name, folder, expected):
    with ONLINE.checkpoint(folder, **ONLINE_HISTORY).start() as online:
        assert online.t == ONLINE_STEPS
        close(online.log_likelihood, expected["increments"].sum())
        for key, values in run_readings(online.result()).items():
            close(values, expected[key])
        result = fed(online, 8).result()
    np.testing.assert_array_equal(result.increments[:ONLINE_STEPS], expected["increments"])
    assert_like_unbroken_runs(result, ONLINE)
    stored = history(folder)
    assert list(stored.steps) == [0, 2, 4, 6, 8]
    close([mean_of(stored.particles(t)) for t in stored.steps[1:]], result.filtered.mean("level")[1::2])
