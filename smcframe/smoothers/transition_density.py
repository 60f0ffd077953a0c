"""The density that ties a state to the one before it, which the smoothers that reweigh the past rest on."""

from __future__ import annotations

import copy

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions.base import joint_log_prob
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.history import History
from smcframe.engine.interfaces import Context, StageFunction
from smcframe.engine.step import show_moments
from smcframe.engine.weights import weigh
from smcframe.errors import UnsupportedError
from smcframe.graph import Structure, structure_of
from smcframe.graph.recorder import Recorder, Routine
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import HIDDEN, LAST_Y, NEW, PREVIOUS, PREVIOUS_Y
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
        self.compiled: StageFunction | None = None
        self._context: Context | None = None
        remembers = dynamics.signature.uses & {"previous", "previous_y"}
        self.has_observation = bool(remembers) and any(
            name.startswith(HIDDEN) for name in structure.observation_depends_on
        )
        """Whether the observation is one of them, since it reads the step before."""

    def compiled_for(self, context: Context) -> TransitionDensity:
        """The same, as machine code if it can be."""
        routine = Routine("The transition's density", self._of_both, {}, weighs=True, reads_new=True, owner=())  # type: ignore[arg-type]
        compiled, other = context.backend and context.backend.compile(routine, context), copy.copy(self)
        if compiled and not isinstance(compiled, str):
            other.compiled, other._context = compiled, attrs.evolve(context, backend=None, history=History())
        return other

    def log_density(self, new: Arrays, x: Arrays, moment: Moment) -> np.ndarray:
        """The log density of `new` at `moment` given `x`, for each pair of particles."""
        if self.compiled is None or self._context is None:
            return self._worked_out(new, x, moment, self._dynamics)
        both, size = x | {NEW + name: array for name, array in new.items()}, next(iter(x.values())).shape[-1]
        return self.compiled(both, moment, Batch(_RANDOMNESS, 0, size), self._context)[""]

    def _of_both(self, both: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        new = {name.removeprefix(NEW): array for name, array in both.items() if name.startswith(NEW)}
        x = {name: array for name, array in both.items() if not name.startswith(NEW)}
        dynamics = context.dynamics if isinstance(context.dynamics, Recorder) else self._dynamics
        return {"": self._worked_out(new, x, moment, dynamics)}

    def _worked_out(self, new: Arrays, x: Arrays, moment: Moment, dynamics: Dynamics) -> np.ndarray:
        total = self._transition.log_density(new, x, moment, dynamics)
        if not self.has_observation:
            return total
        new, batch = set_previous(new, x), Batch(_RANDOMNESS, 0, len(total))
        if "previous_y" not in dynamics.signature.uses or moment.present == len(moment.y):
            return total + dynamics.log_likelihood(new, moment, batch)
        # The values that the filter drew for the gap are part of the state.
        distributions = dynamics.distributions(Step(dynamics, "observation", new, moment, batch))
        return sum((joint_log_prob(each, new[LAST_Y + name]) for name, each in distributions.items()), total)
