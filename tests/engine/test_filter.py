"""The filter as `prepare`, `init` and `advance`, whose state is a value."""

import copy
import pickle

import numpy as np
import pytest

import smcframe as smc
from smcframe.backends import compile_model
from smcframe.data.convert import as_series
from smcframe.engine.filter import Filter, prepare
from smcframe.engine.state import FilterState
from smcframe.errors import UnsupportedError
from smcframe.model.free_parameters import FreeParameters
from smcframe.model.rng import Randomness
from support.saving import LONG
from support.walk import Walk

WALK = smc.Pipeline(Walk()).particles(200).seed(3)


def prepared(pipeline: smc.Pipeline, free: FreeParameters | None = None) -> Filter:
    return prepare(pipeline.plan, as_series(LONG), compile_model, free)


def assert_same_state(found: FilterState, expected: FilterState) -> None:
    assert (found.cloud.t, found.log_likelihood) == (expected.cloud.t, expected.log_likelihood)
    np.testing.assert_equal(found.cloud.arrays, expected.cloud.arrays)
    np.testing.assert_array_equal(found.cloud.weights.log, expected.cloud.weights.log)
    np.testing.assert_equal(found.memory, expected.memory)


@pytest.mark.parametrize("pipeline", [WALK, WALK.compile(False), WALK.smoother("fixed-lag", lag=3)])
@pytest.mark.parametrize("steps", [0, 1, 7])
def test_a_pickled_state_goes_on_in_another_filter(pipeline: smc.Pipeline, steps: int) -> None:
    first = prepared(pipeline)
    state = first.advance(first.init(), steps=steps)
    assert state.cloud.t == steps
    end = prepared(pipeline).advance(pickle.loads(pickle.dumps(state)))
    assert end.log_likelihood == pipeline.log_likelihood(LONG)
    assert_same_state(end, first.advance(first.init()))


def test_advancing_a_state_does_not_change_it() -> None:
    own = prepared(WALK)
    states = [own.init()]
    for steps in (1, 1, 5, 1, 99):
        states.append(own.advance(states[-1], steps=steps))
    copies = copy.deepcopy(states)
    assert states[-1].cloud.t == len(LONG)
    for state in states[::-1]:
        assert_same_state(own.advance(state), copies[-1])
    for state, expected in zip(states, copies, strict=True):
        assert_same_state(state, expected)


def test_another_theta_and_key_give_the_run_of_that_model_and_stream() -> None:
    own = prepared(WALK, FreeParameters.among(Walk(), [Walk(tau=2.0)]))
    told = Walk(tau=0.4), Randomness(8, ("other",))
    end = own.advance(own.init(*told), *told)
    expected = WALK.set(tau=0.4).seed(8).stream("other").compile(False).log_likelihood(LONG)
    assert end.log_likelihood == pytest.approx(expected, rel=1e-12)
    assert own.advance(own.init()).log_likelihood == pytest.approx(WALK.log_likelihood(LONG), rel=1e-12)


@pytest.mark.parametrize(
    ("pipeline", "theta"),
    [(WALK, Walk(sigma=2.0)), (WALK.proposal("guided"), Walk(tau=2.0)), (WALK.compile(False), Walk(tau=2.0))],
)
def test_a_model_that_the_filter_cannot_serve_is_refused(pipeline: smc.Pipeline, theta: Walk) -> None:
    with pytest.raises(UnsupportedError, match="not prepared for that model"):
        prepared(pipeline, FreeParameters.among(Walk(), [Walk(tau=2.0)])).init(theta)
