"""The two halves of particle Gibbs: a filter that keeps a given path, and the density of a path with the data.

In the conditional filter particle 0 follows the path, and the others are resampled independently and move as usual
(Andrieu, Doucet and Holenstein, 2010). At each step the path's parent is drawn afresh, with a chance proportional to
W[j] f(path | x[j]): this is ancestor sampling (Lindsten, Jordan and Schon, 2014). A path that is then drawn from the
filter has the posterior distribution if the given one had, for any number of particles above one.
"""

from __future__ import annotations

import math
import weakref

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions.base import joint_log_prob
from smcframe.engine.cloud import Arrays
from smcframe.engine.filter import Filter
from smcframe.engine.interfaces import Context, Proposal, Stages, derived_field, holding
from smcframe.errors import OptionError, UnsupportedError
from smcframe.graph import structure_of
from smcframe.graph.along import Along
from smcframe.graph.recorder import Routine
from smcframe.graph.trace import TraceError
from smcframe.inference.filters import Member, unpacked
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import LAST_Y, NEW
from smcframe.model.step import Step
from smcframe.smoothers.transition_density import TransitionDensity, set_previous

_ONE = Batch(Randomness(0, ("conditional",)), 0, 1)


@attrs.frozen
class Conditional(Proposal):
    """Its table is the path: the carried values, a row for each step. It needs multinomial resampling."""

    _density: TransitionDensity = derived_field()
    _table: np.ndarray = derived_field()
    _takes_theta = resamples_always = True

    def prepare(self, context: Context) -> Proposal:
        dynamics, start = context.dynamics, context.series.moment(0)
        structure = structure_of(dynamics, start)
        fixed = [name for name, law in structure.initial.laws.items() if law.kind == "deterministic"]
        reason = structure.transition.why_no_density() or structure.initial.why_no_density(fixed)
        if reason := reason or ("the model reads step.moments" if dynamics.moments else None):
            raise UnsupportedError(
                f"particle_gibbs needs the density of the states, but {reason}. Use pmmh or smc2, which need none."
            )
        if context.share.total < 2:
            raise OptionError("particle_gibbs keeps one particle on the last path: give at least 2, and better 20.")
        plain = Dynamics(dynamics.model, dynamics.signature)
        x = plain.transition(plain.initial(start, _ONE), context.series.moment(1), _ONE)
        row = np.concatenate([x[name].ravel() for name in dynamics.signature.carried], dtype=np.float64)
        return holding(self, _density=TransitionDensity(plain, structure), _table=row[None])

    def stages(self, context: Context) -> Stages:
        return Stages(move=self.move, ancestor=self._chances, initial=self._start)

    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        new = set_previous(self._pinned(context.dynamics.transition(x, moment, batch), moment, batch, context), x)
        return new, context.dynamics.log_likelihood(new, moment, batch)

    def _start(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        return self._pinned(context.dynamics.initial(moment, batch), moment, batch, context)

    def _chances(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> np.ndarray:
        return self._density._worked_out(self._kept(moment, batch, context), x, moment, context.dynamics)

    def _pinned(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        kept = self._kept(moment, batch, context)
        return {name: np.where(batch.numbers == 0, kept[name], array) for name, array in x.items()}

    def _kept(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        row = context.dynamics._tabled(moment, np.arange(self._table.shape[1]))
        return unpacked(row[:, None] + np.zeros(batch.size), context.dynamics.signature)


_traced: weakref.WeakKeyDictionary[Filter, Along | None] = weakref.WeakKeyDictionary()


@np.errstate(all="ignore")
def log_joint(member: Member, path: np.ndarray) -> tuple[float, np.ndarray]:
    """The log density of a path and the data; and the path, with any part of x0 that is not drawn made anew."""
    context, dynamics = member.prepared.context, member.dynamics
    total, path = _at_start(path, dynamics, context)
    x = unpacked(path.T, dynamics.signature)
    both = {name: a[..., :-1] for name, a in x.items()} | {NEW + name: a[..., 1:] for name, a in x.items()}
    density = TransitionDensity(dynamics, structure_of(context.dynamics, context.series.moment(0)))
    density.has_observation = True

    def of_step(both: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> Arrays:
        return {"": density._worked_out({name: both[NEW + name] for name in x}, both, moment, dynamics)}

    if member.shared and member.shared not in _traced:
        routine = Routine("The path's density", of_step, {}, weighs=True, reads_new=True, owner=())
        try:
            _traced[member.shared] = Along(member.shared._plain, context.series, routine)
        except TraceError:
            _traced[member.shared] = None
    along = _traced[member.shared] if member.shared else None
    if along and (found := along(both, member.theta).sum()) < math.inf:
        return total + found, path
    for t in range(1, len(path)):  # after a NaN, this gives the model's error
        own = {name: array[..., t - 1 : t] for name, array in both.items()}
        total += of_step(own, context.series.moment(t), _ONE, dynamics)[""].item()
    return total, path


def _at_start(path: np.ndarray, dynamics: Dynamics, context: Context) -> tuple[float, np.ndarray]:
    moment, signature = context.series.moment(0), dynamics.signature
    initial, x = structure_of(context.dynamics, moment).initial, unpacked(path[:1].T, signature)
    if fixed := [name for name, law in initial.laws.items() if law.kind == "deterministic"]:
        values = initial.distributions(x, {}, moment, dynamics)
        x |= {name: values[name] for name in fixed}
        x |= {name: a for name, a in set_previous(x, x).items() if not name.startswith("~previous_y")}
        path = np.vstack([np.concatenate([x[name].ravel() for name in signature.carried]), path[1:]])
    total = initial.log_density(x, {}, moment, dynamics).item()
    if "previous_y" in signature.uses:  # the value before the first observation was drawn from the model
        for name, distribution in dynamics.distributions(Step(dynamics, "observation", x, moment, _ONE)).items():
            total += np.sum(joint_log_prob(distribution, x[LAST_Y + name]))
    return total, path
