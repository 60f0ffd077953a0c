"""Online filters fed by sensors: rows that name some of them, a given cloud, and measurements that come late."""

import copy
import datetime
import pickle

import attrs
import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe import exact
from smcframe.distributions import Normal, Uniform
from smcframe.errors import (
    DataError,
    ImpossibleObservationError,
    OptionError,
    StorageError,
    TooLateError,
    UnsupportedError,
)

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")


@attrs.frozen
class Cart(smc.Model):
    start: float = 0.0
    spread: float = 1.0

    def initial(self, step):
        return {"x": Normal(self.start, self.spread)}

    def transition(self, x, step):
        return {"x": Normal(x["x"], np.sqrt(step.dt))}

    def observation(self, x, step):
        return {"gps": Normal(x["x"], 1.0), "pair": Normal(smc.stack([x["x"], -x["x"]]), 2.0)}


@attrs.frozen
class Fenced(Cart):
    """Its x0 and its transition read a covariate, and a reading far from every particle is impossible."""

    def initial(self, step):
        return {"x": Normal(step.covariates["push"], 1.0)}

    def transition(self, x, step):
        return {"x": Normal(x["x"] + step.covariates["push"] * step.dt, np.sqrt(step.dt))}

    def observation(self, x, step):
        return Uniform(x["x"] - 2, x["x"] + 2)


PLAIN = smc.Pipeline(Cart()).particles(200).seed(1).compile(False)
RNG = np.random.default_rng(1)
TIMES = np.round(RNG.uniform(0.1, 0.5, 16).cumsum(), 2).tolist()
ROWS = [{"gps": RNG.normal()} if at % 3 else {"pair": RNG.normal(size=2)} for at in range(len(TIMES))]
ARRIVALS = [1, 0, 2, 5, 3, 4, 6, 9, 8, 7, 10, 12, 13, 14, 11, 15]
WHOLE = {
    "gps": [row.get("gps", np.nan) for row in ROWS],
    "pair": [row.get("pair", [np.nan, np.nan]) for row in ROWS],
}


def feed(online, order, times=TIMES):
    return [online.update(ROWS[at], time=times[at]) for at in order][-1]


def assert_identical(one, other):
    assert one.log_likelihood == other.log_likelihood
    assert np.array_equal(one.times, other.times) and one.series.t0 == other.series.t0
    assert np.array_equal(one.observations, other.observations, equal_nan=True)
    for ours, theirs in ((one.columns, other.columns), (one.extras, other.extras)):
        assert ours.keys() == theirs.keys()
        for key, column in ours.items():
            np.testing.assert_array_equal(column, theirs[key], str(key))
    assert one.clouds.keys() == other.clouds.keys()
    for key, cloud in one.clouds.items():
        assert np.array_equal(cloud["x"], other.clouds[key]["x"]), key


def test_rows_that_name_some_sensors_give_the_result_of_the_whole_table():
    online = PLAIN.start(t0=0.0)
    feed(online, range(len(ROWS)))
    assert_identical(online.result(), PLAIN.run(WHOLE, times=TIMES, t0=0.0))


@pytest.mark.parametrize(
    "silence", [None, {}, {"gps": None}, {"pair": None}, {"pair": np.nan}, pd.Series({"gps": np.nan})]
)
def test_silence_may_come_first_and_in_any_form(silence):
    online = PLAIN.start()
    for row in (silence, {"gps": 1}, silence):
        online.update(row)
    assert_identical(online.result(), PLAIN.run({"gps": [np.nan, 1, np.nan], "pair": np.full((3, 2), np.nan)}, t0=0.0))


@pytest.mark.parametrize("before", [0, 1])
@pytest.mark.parametrize(
    ("row", "message"), [({"gsp": 1.0}, "not observe the column 'gsp'"), ({"pair": 1.0}, "2 value")]
)
def test_a_misspelt_or_misshapen_sensor_is_refused(before, row, message):
    online = PLAIN.start()
    for _ in range(before):
        online.update({"gps": 0.0})
    with pytest.raises(DataError, match=message):
        online.update(row)
    assert online.update({"gps": 0.0}).t == before + 1


def test_a_whole_table_must_still_name_every_column():
    with pytest.raises(DataError, match="no column 'pair'"):
        PLAIN.run({"gps": [1.0]})


@pytest.mark.parametrize(
    "pipeline",
    [
        PLAIN.compile().smoother("fixed-lag", lag=3).keep(4, 8),
        PLAIN.proposal("guided").smoother("backward-simulation").summaries(residuals=True),
        PLAIN.proposal("rao-blackwell").smoother("fixed-lag", lag=2),
        PLAIN.smoother("stored-path").keep("all"),
        PLAIN.smoother("fixed-point", at=4),
        PLAIN.particles(20).method("etkf"),
    ],
    ids=["compiled", "guided", "rao-blackwell", "stored-path", "fixed-point", "etkf"],
)
def test_late_measurements_give_the_very_result_of_the_sorted_order(pipeline):
    online = pipeline.start(t0=0.0, late=1.5)
    update = feed(online, ARRIVALS[:-1])
    assert update.time == TIMES[-2] and update.filtered.mean("x") == online.result().filtered.mean("x")[-1]
    feed(online, ARRIVALS[-1:])
    assert_identical(online.result(), pipeline.run(WHOLE, times=TIMES, t0=0.0))


def test_processes_replay_and_summarise_angles_together():
    @attrs.frozen
    class Turntable(Cart):
        angles = ("x",)

    pipeline = smc.Pipeline(Turntable()).particles(200, block=50).seed(1).compile(False)
    with pipeline.executor("multiprocessing", workers=2).start(t0=0.0, late=1.5) as online:
        feed(online, ARRIVALS)
        assert_identical(online.result(), pipeline.run(WHOLE, times=TIMES, t0=0.0))


def test_with_no_t0_a_row_before_the_first_moves_x0_and_gives_it_its_covariates():
    pipeline = smc.Pipeline(Fenced()).particles(200).seed(1)
    rows = [(0.5, 1.0, 0), (0.1, 2.0, 0.5), (0.3, 2.0, 1), (0.9, 3.0, 0)]
    late, in_order = pipeline.start(late=5), pipeline.start()
    for online, order in ((late, [1, 3, 0, 2]), (in_order, range(4))):
        for value, time, push in (rows[at] for at in order):
            online.update(value, time=time, covariates={"push": push})
    assert_identical(late.result(), in_order.result())


@pytest.mark.parametrize("late", [datetime.timedelta(seconds=1.5), np.timedelta64(1500, "ms")])
def test_with_dates_the_window_may_be_a_timedelta(late):
    start = pd.Timestamp("2024-05-01 12:00")
    dates = [start + pd.Timedelta(milliseconds=round(1000 * each)) for each in TIMES]
    online, in_order = PLAIN.start(t0=start, late=late), PLAIN.start(t0=start)
    feed(online, [0, 1, *ARRIVALS[2:]], dates)
    feed(in_order, range(len(ROWS)), dates)
    assert_identical(online.result(), in_order.result())
    assert list(online.result().index) == dates
    with pytest.raises(TooLateError, match="more than late="):
        online.update(ROWS[1], time=dates[-1] - pd.Timedelta(milliseconds=1501))


def test_the_window_includes_its_end_and_only_its_states_are_kept():
    online = PLAIN.start(t0=0.0, late=0.3)
    for step in range(1, 200):
        online.update({"gps": 0.0}, time=0.1 * step)
    assert len(pickle.dumps(online)) < 1.5 * len(pickle.dumps(online.result())) + 6 * 200 * 8 * 4
    assert online.update({"gps": 0.0}, time=19.6).t == 200
    with pytest.raises(TooLateError, match=r"19\.59, is more than late=0\.3 before the latest, 19\.9"):
        online.update({"gps": 0.0}, time=19.59)
    assert online.t == 200


@pytest.mark.parametrize(
    ("options", "first", "time", "message"),
    [
        ({}, 2.0, 1.0, "start the filter with late="),
        ({"late": 5, "t0": 1.5}, 2.0, 1.0, "before t0=1.5"),
        ({"late": 5}, np.datetime64("2024-05-02"), np.datetime64("2024-05-01"), "before the first date"),
    ],
)
def test_a_measurement_that_cannot_be_taken_in_says_why(options, first, time, message):
    online = PLAIN.start(**options)
    online.update({"gps": 0.0}, time=first)
    with pytest.raises(TooLateError, match=message):
        online.update({"gps": 0.0}, time=time)
    assert online.update({"gps": 0.0}).t == 2


@pytest.mark.parametrize("late", [-1, np.nan, "2s", True, datetime.timedelta(seconds=-1)])
def test_a_window_must_be_a_length_of_time(late):
    with pytest.raises(OptionError, match="late is"):
        PLAIN.start(late=late)


@pytest.mark.parametrize("time", [0.5, 2.5, 3.9])
def test_a_late_measurement_that_is_impossible_leaves_the_filter_as_it_was(time):
    pipeline = smc.Pipeline(Fenced()).particles(200).seed(1).smoother("fixed-lag", lag=1)
    online, untouched = pipeline.start(late=9), pipeline.start()
    for now in (1.0, 2.0, 3.0, 4.0, 5.0):
        if now == 5:
            with pytest.raises(ImpossibleObservationError) as caught:
                online.update(99.0, time=time, covariates={"push": 1.0})
            assert_identical(caught.value.result, untouched.result())
        for each in (online, untouched):
            each.update(0.1 * now, time=now, covariates={"push": 0.0})
    assert_identical(online.result(), untouched.result())


def test_a_replay_changes_no_earlier_result_and_a_copy_keeps_the_window():
    pipeline = PLAIN.smoother("fixed-lag", lag=2)
    online, in_order = pipeline.start(t0=0.0, late=1.5), pipeline.start(t0=0.0)
    feed(online, ARRIVALS[:14])
    feed(in_order, sorted(ARRIVALS[:14]))
    earlier = online.result()
    for each in (copy.copy(online), pickle.loads(pickle.dumps(online)), online):
        feed(each, ARRIVALS[14:])
        assert_identical(each.result(), pipeline.run(WHOLE, times=TIMES, t0=0.0))
    assert_identical(earlier, in_order.result())


def test_a_checkpoint_holds_the_replayed_rows(tmp_path):
    saving = PLAIN.checkpoint(tmp_path / "run", every=1)
    with saving.start(t0=0.0, late=1.5) as online:
        feed(online, ARRIVALS[:10])
    with saving.start(t0=0.0, late=1.5) as online:
        with pytest.raises(TooLateError, match="before the checkpoint"):
            feed(online, [8])
        feed(online, ARRIVALS[online.t :])
        assert_identical(online.result(), PLAIN.run(WHOLE, times=TIMES, t0=0.0))
    with pytest.raises(UnsupportedError, match="history on disk"):
        PLAIN.checkpoint(tmp_path / "history", history=True).start(late=1).update(ROWS[0])


def test_observers_hear_of_each_update_once():
    class Listener:
        def smcframe_step(self, progress):
            heard.append(progress.t)

    heard = []
    feed(PLAIN.observe(Listener()).start(t0=0.0, late=1.5), ARRIVALS)
    assert heard == list(range(1, len(ROWS) + 1))


def test_a_cloud_of_the_filters_size_is_its_x0_just_as_it_is():
    cloud = PLAIN.run(WHOLE).particles()
    online = PLAIN.start(cloud=cloud)
    assert np.array_equal(online.particles["x"], cloud["x"]) and np.array_equal(online.particles.weights, cloud.weights)
    online = copy.copy(online)
    feed(online, [0, 1])
    assert np.array_equal(online.result().particles(0)["x"], cloud["x"])


POINTS = np.linspace(0, 10, 4000)
BELL = np.exp(-0.5 * ((POINTS - 5) / 0.7) ** 2)


@pytest.mark.parametrize(
    "pipeline",
    [
        PLAIN.particles(4000).compile(),
        PLAIN.particles(2500).proposal("guided"),
        PLAIN.particles(4000).proposal("rao-blackwell"),
        PLAIN.particles(4000).method("etkf"),
    ],
    ids=["compiled", "resampled", "rao-blackwell", "etkf"],
)
def test_a_weighted_cloud_acts_as_the_prior_that_it_stands_for(pipeline):
    y = {"gps": [4.0, 5.5], "pair": np.full((2, 2), np.nan)}
    truth = exact.kalman(Cart(5.0, 0.7), y, times=[0.1, 0.2], t0=0.0)
    online = pipeline.start(t0=0.0, cloud={"x": POINTS}, weights=BELL)
    first = online.update({"gps": 4.0}, time=0.1)
    assert first.predicted.std("x") == pytest.approx(truth.predicted.std("x")[0], abs=0.04)
    assert online.update({"gps": 5.5}, time=0.2).filtered.mean("x") == pytest.approx(
        truth.filtered.mean("x")[1], abs=0.05
    )
    assert online.log_likelihood == pytest.approx(truth.log_likelihood, abs=0.05)


def test_particles_that_hold_normals_hand_over_their_spread():
    result = PLAIN.particles(2000).proposal("rao-blackwell").run(WHOLE)
    points = PLAIN.particles(2000).start(cloud=result.particles()).particles["x"]
    assert points.std() == pytest.approx(result.filtered.std("x")[-1], rel=0.06)


def test_a_checkpoint_resumes_with_its_own_cloud_alone(tmp_path):
    saving = PLAIN.checkpoint(tmp_path)
    for t in (0, 1):
        with saving.start(cloud={"x": POINTS}) as online:
            assert online.t == t
            online.update({"gps": 5.0})
    with pytest.raises(StorageError, match="cloud"):
        saving.start(cloud={"x": POINTS + 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cloud": POINTS}, "a mapping from components"),
        ({"cloud": {"X": POINTS}}, "lacks 'x'.*Did you mean 'X'"),
        ({"cloud": {"x": [1.0, np.nan]}}, "nan for particle 1"),
        ({"cloud": {"x": ["a"]}}, "array of numbers"),
        ({"cloud": {"x": np.ones((50, 2))}}, "last axis"),
        ({"cloud": {"x": POINTS, "v": POINTS[1:]}}, "differ in their number"),
        ({"cloud": {"x": POINTS}, "weights": -BELL}, "none is negative"),
        ({"cloud": {"x": POINTS}, "weights": BELL[1:]}, "give 4000 numbers"),
        ({"weights": BELL}, "give cloud= too"),
    ],
)
def test_a_cloud_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(smc.SmcError, match=message):
        PLAIN.start(**options).update({"gps": 0.0})
