"""A live filter can be copied and pickled, and takes bare floats as it takes any other row."""

import copy
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest

import smcframe as smc
from smcframe.data.buffer import GrowingSeries
from smcframe.errors import DataError, ImpossibleObservationError, UnsupportedError
from support.judging import DRIVEN_DATA, DRIVEN_Y, SWITCHED_Y, Driven, Switched
from support.saving import LONG, TwoWay, same_result
from support.walk import same_bits

pytestmark = pytest.mark.filterwarnings("ignore::smcframe.SmcWarning")
WALK = smc.Pipeline(TwoWay()).particles(200).seed(3)
DRIVEN = smc.Pipeline(Driven()).particles(200).seed(3)


def pickled(online: Any) -> Any:
    return pickle.loads(pickle.dumps(online))


def fed(online: Any, values: Any) -> Any:
    for value in values:
        online.update(value)
    return online


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickled])
@pytest.mark.parametrize("taken", [0, 1, 10])
def test_a_copy_and_its_original_go_their_own_ways(duplicate: Callable[[Any], Any], taken: int) -> None:
    pipeline = WALK.keep("all")
    original = fed(pipeline.start(), LONG[:taken])
    twin = duplicate(original)
    assert (twin.t, twin.log_likelihood) == (taken, original.log_likelihood)
    other = np.append(LONG[:taken], LONG[taken:] + 0.5)
    for ours, theirs in zip(LONG[taken:], other[taken:], strict=True):
        original.update(ours)
        twin.update(theirs)
    same_result(original.result(), pipeline.run(LONG))
    same_result(twin.result(), pipeline.run(other))


PIPELINES = {
    "fixed-lag": WALK.smoother("fixed-lag", lag=4),
    "fixed-point": WALK.smoother("fixed-point", at=3),
    "stored-path": WALK.smoother("stored-path"),
    "backward-simulation": WALK.smoother("backward-simulation"),
    "two-filter": WALK.smoother("two-filter"),
    "auxiliary": WALK.proposal("auxiliary"),
    "genetic": WALK.proposal("genetic", bounds=(-8, 8), crossover=0.5),
    "numpy": WALK.compile(False),
    "threads": WALK.particles(300, block=64).executor("threads", workers=2).smoother("fixed-lag", lag=4),
}


@pytest.mark.parametrize("name", PIPELINES)
def test_a_pickled_filter_ends_as_a_whole_run_does(name: str) -> None:
    pipeline = PIPELINES[name]
    with fed(pipeline.start(), LONG[:10]) as original:
        halfway = original.result()
        twin = pickled(original)
    with twin:
        same_result(twin.result(), halfway)
        same_result(fed(twin, LONG[10:]).result(), pipeline.run(LONG))


@pytest.mark.parametrize("taken", [0, 3])
def test_a_copy_keeps_the_seed_that_its_original_drew(taken: int) -> None:
    original = fed(WALK.seed(None).start(), LONG[:taken])
    twin = pickled(original)
    assert twin.update(0.5).log_likelihood == original.update(0.5).log_likelihood


def test_a_copy_keeps_the_calendar_and_the_covariates() -> None:
    dates = pd.date_range("2020-01-01", periods=9, freq="MS")
    pushes = DRIVEN_DATA["covariates"]["push"]
    online = DRIVEN.start(t0=dates[0])
    for at, (value, push) in enumerate(zip(DRIVEN_Y, pushes, strict=True)):
        online = pickled(online)
        online.update(value, time=dates[at + 1] if at < 4 else None, covariates={"push": push})
    expected = DRIVEN.run(pd.Series(DRIVEN_Y, dates[1:]), covariates={"push": pushes})
    same_bits(online.result(), expected)
    assert list(online.result().to_frame().index) == list(expected.to_frame().index)


@pytest.mark.parametrize("history", [False, True])
def test_the_checkpoint_stays_with_the_original(tmp_path: Path, history: bool) -> None:
    pipeline = WALK.smoother("fixed-lag", lag=4)
    saved = pipeline.checkpoint(tmp_path, every=1, history=history)
    with fed(saved.start(), LONG[:10]) as original, pickled(original) as twin:
        same_bits(fed(twin, LONG[10:]).result(), pipeline.run(LONG))
    with saved.start() as resumed:
        assert resumed.t == 10
        same_bits(fed(copy.copy(resumed), LONG[10:]).result(), pipeline.run(LONG))


def test_what_cannot_be_copied_says_why_and_goes_on(tmp_path: Path) -> None:
    cases = {
        "on disk": WALK.smoother("backward-simulation").checkpoint(tmp_path, history=True),
        "several processes": WALK.particles(200, block=64).executor("multiprocessing", workers=2),
    }
    for reason, pipeline in cases.items():
        with fed(pipeline.start(), LONG[:3]) as online:
            for duplicate in (copy.copy, pickled):
                with pytest.raises(UnsupportedError, match=reason):
                    duplicate(online)
            expected = pipeline.checkpoint(None).executor("serial").log_likelihood(LONG[:4])
            assert online.update(LONG[3]).log_likelihood == expected
        with pytest.raises(UnsupportedError, match="closed"):
            pickled(online)


def test_an_update_that_fails_leaves_the_filter_as_it_was() -> None:
    online = fed(WALK.start(), LONG[:5])
    with pytest.raises(ImpossibleObservationError):
        online.update(1e200)
    same_result(fed(online, LONG[5:]).result(), WALK.run(LONG))


def test_an_update_keeps_its_own_numbers_while_the_filter_goes_on() -> None:
    online = WALK.start()
    updates = [online.update(value) for value in LONG]
    result = WALK.run(LONG)
    assert [each.filtered.mean("x") for each in updates] == result.filtered.mean("x").tolist()
    assert [each.predicted.std("x") for each in updates] == result.predicted.std("x").tolist()
    assert [pickled(each).ess for each in updates] == result.ess.tolist()


def outcomes(pipeline: smc.Pipeline, rows: list[tuple[Any, dict[str, Any]]]) -> tuple[list[Any], smc.Result]:
    """What each update gives or raises, and the result."""
    online = pipeline.start()
    found: list[Any] = []
    for value, options in rows:
        try:
            update = online.update(value, **options)
            found.append((update.t, update.time, update.log_likelihood))
        except DataError as error:
            found.append(str(error))
    return found, online.result()


VALUES = [0.5, np.float64(0.2), np.nan, None, 1, True, np.float32(0.1), np.array([0.1], np.float32), np.array([0.3])]
VALUES += [np.inf, np.array([-np.inf]), np.array([0.1, 0.2]), np.array([]), [0.4], {"y": 0.3}, np.array(0.7), 0.1]
TIMES = [1.0, 2, np.int64(4), np.float64(4.5), 4.5, 3.0, np.nan, np.inf, None, "2020-01-01", 9.0]
PUSHES = [{"push": each} for each in (1, 0.5, np.float64(0.1), np.nan, np.inf, 2, None, [0.1, 0.2], 0.3)]
PUSHES += [None, {}, {"pull": 0.1}, {"push": 0.1, "pull": 0.2}, {"push": -0.2}]
NAMED = [{"a": 0.1, "b": 0.2}, {"b": 0.5, "a": np.nan}, {"a": 0.1, "c": 0.2}, {"a": 0.3}, np.array([0.3, 0.9])]
ROWS = {
    "values": (WALK, [(each, {}) for each in VALUES]),
    "times": (WALK, [(0.5, {"time": each}) for each in TIMES]),
    "covariates": (DRIVEN, [(0.5, {"covariates": each}) for each in PUSHES]),
    "vectors": (smc.Pipeline(Switched()).particles(200).seed(3), [(each, {}) for each in [*SWITCHED_Y, 0.5]]),
    "names": (smc.Pipeline(Switched()).particles(200).seed(3), [(each, {}) for each in NAMED]),
}


@pytest.mark.parametrize("name", ROWS)
def test_bare_floats_take_a_short_cut_that_changes_nothing(name: str, monkeypatch: pytest.MonkeyPatch) -> None:
    taken = []
    short_cut = GrowingSeries._took_plain
    monkeypatch.setattr(GrowingSeries, "_took_plain", lambda *given: taken.append(short_cut(*given)) or taken[-1])
    found, result = outcomes(*ROWS[name])
    assert any(taken)
    monkeypatch.setattr(GrowingSeries, "_took_plain", lambda *_: False)
    expected, general = outcomes(*ROWS[name])
    assert found == expected
    same_bits(result, general)
    np.testing.assert_array_equal(result.series.values, general.series.values)
