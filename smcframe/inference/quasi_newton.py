"""The maximum of a function whose value and gradient are exact: BFGS, as in Nocedal and Wright (2006, chapter 6).

SciPy's would do, but for two things. Like every search here, this is a generator, so that several share the workers and
a checkpoint. And its steps are limited, since a long one may land where a likelihood is flat or has no value.
"""

from __future__ import annotations

import numpy as np

from smcframe.inference.gradients import SlopeAt
from smcframe.inference.optimizer import Asking, OptimizerState, scan, search

_TOLERANCE, _ROUGH_TOLERANCE = 1e-10, 1e-7
"""Of the log-likelihood that is left to gain. The second serves once rounding has stopped all progress."""


def exact_search(start: np.ndarray, shape: np.ndarray, rng: np.random.Generator) -> Asking[OptimizerState]:
    """Where the gradient does not lead to a top, the search that needs only values starts again."""
    state = OptimizerState(start, shape)
    for _ in range(4):
        if not (yield from _climb(state)):
            break
        if not (yield from scan(state, least_gain=1e-4)):
            state.converged = True
            return state
    return (yield from search(start, shape, True, rng))


def _climb(state: OptimizerState) -> Asking[bool]:
    """Moves the state uphill, and gives whether it has reached a top."""
    here = yield SlopeAt(state.point)
    # A slope of exactly zero is no sign of a top: the parameter may act only by jumps, as the time of a change does.
    if not (here.is_finite and here.gradient.all()):
        return False
    state.covariance, reach = state.shape @ state.shape.T, 1.0
    for _ in range(100 + 10 * len(state.point)):
        direction = state.covariance @ here.gradient
        rise = float(here.gradient @ direction)
        if rise < 2 * _TOLERANCE:
            return rise >= 0
        first = share = min(1.0, reach / abs(direction).max())
        for _ in range(12):
            there = yield SlopeAt(state.point + share * direction)
            gain = there.value - here.value if there.is_finite else -np.inf
            if gain > 1e-4 * share * rise - 1e-14 * abs(here.value):
                break
            share *= float(np.clip(0.5 / (1 - gain / (share * rise)), 0.1, 0.5))  # the top of a parabola
        else:
            return rise < 2 * _ROUGH_TOLERANCE
        step = share * direction
        reach = 2 * reach if share == first < 1 else max(abs(step).max(), 1.0)
        state.covariance = _updated(state.covariance, step, here.gradient - there.gradient, share * here.gradient)
        state.point, here = state.point + step, there
    return False


def _updated(covariance: np.ndarray, step: np.ndarray, fall: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """After a step over which the gradient fell. Powell's damping keeps it positive where the function is convex."""
    if step @ fall < 0.2 * (step @ expected):
        fall = expected + 0.8 * (step @ expected) / (step @ (expected - fall)) * (fall - expected)
    scaled, pushed = step / (step @ fall), covariance @ fall
    return covariance + np.outer(scaled, step + (fall @ pushed) * scaled - pushed) - np.outer(pushed, scaled)
