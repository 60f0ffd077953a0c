"""The density that ties a state to the one before it, which the smoothers that reweigh the past rest on."""

from __future__ import annotations

import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions.base import joint_log_prob
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context
from smcframe.engine.step import show_moments
from smcframe.engine.weights import weigh
from smcframe.errors import UnsupportedError
from smcframe.graph import Structure, structure_of
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import HIDDEN, LAST_Y, PREVIOUS, PREVIOUS_Y
from smcframe.model.step import Step

ANY_MODEL = 'Use .smoother("fixed-lag") or .smoother("stored-path"), which work on any model.'
_RANDOMNESS = Randomness(0, ("link",))


def require_density(smoother: str, context: Context) -> None:
    """Refuses a model whose transition has no density."""
    reason = structure_of(context.dynamics, context.series.moment(0)).transition.why_no_density()
    if reason is not None:
        raise UnsupportedError(
            f"The {smoother} smoother needs the density of the transition, but {reason}. {ANY_MODEL}"
        )


def past_cloud(t: int, context: Context) -> tuple[Cloud, np.ndarray | None]:
    """The filter's cloud at step `t`, and its ancestors. No worker is asked for a route to them."""
    arrays, log_weights, ancestors = context.history.entry(t)
    return Cloud(t, arrays, weigh(log_weights, context.share)), ancestors


def moment_after(cloud: Cloud, context: Context) -> Moment:
    """The next step, as the filter saw it."""
    moment = context.series.moment(cloud.t + 1)
    show_moments(cloud, moment, context)
    return moment


def set_previous(new: Arrays, x: Arrays) -> Arrays:
    """`new`, with what it remembers of the step before taken from `x`."""
    new = dict(new)
    for name in new:
        if name.startswith(PREVIOUS):
            new[name] = x[name.removeprefix(PREVIOUS)]
        elif name.startswith(PREVIOUS_Y):
            new[name] = x[LAST_Y + name.removeprefix(PREVIOUS_Y)]
    return new


class TransitionDensity:
    """Every factor of the joint density in which the states at two consecutive steps meet."""

    def __init__(self, dynamics: Dynamics, structure: Structure) -> None:
        self._dynamics = dynamics
        self._transition = structure.transition
        remembers = dynamics.signature.uses & {"previous", "previous_y"}
        self.has_observation = bool(remembers) and any(
            name.startswith(HIDDEN) for name in structure.observation_depends_on
        )
        """Whether the observation is one of them, since it reads the step before."""

    def log_density(self, new: Arrays, x: Arrays, moment: Moment) -> np.ndarray:
        """The log density of `new` at `moment` given `x`, for each pair of particles."""
        total = self._transition.log_density(new, x, moment)
        return total + self._observed(set_previous(new, x), moment, len(total)) if self.has_observation else total

    def _observed(self, new: Arrays, moment: Moment, size: int) -> np.ndarray:
        dynamics = self._dynamics
        batch = Batch(_RANDOMNESS, 0, size)
        if "previous_y" not in dynamics.signature.uses or moment.present == len(moment.y):
            return dynamics.log_likelihood(new, moment, batch)
        # The values that the filter drew for the gap are part of the state.
        distributions = dynamics.distributions(Step(dynamics, "observation", new, moment, batch))
        return sum((joint_log_prob(each, new[LAST_Y + name]) for name, each in distributions.items()), np.zeros(size))
