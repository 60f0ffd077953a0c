"""Backward simulation by Metropolis steps (Godsill, Doucet and West, 2004; Dau and Chopin, 2023).

A path at x[t] wants a parent i with probability proportional to W[t-1, i] f(x[t] | x[t-1, i]). The parent that
it had in the filter is already a draw from that, so a few steps that propose from W[t-1] keep the distribution
right, and let paths that had met part again.
"""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Estimates, Memory, Smoother, derived_field, holding
from smcframe.engine.table import Key
from smcframe.errors import warn
from smcframe.graph import structure_of
from smcframe.model.rng import Batch
from smcframe.result.data import ResultData
from smcframe.smoothers import particles
from smcframe.smoothers.particles import carried, part_of, strip_prefix, with_prefix
from smcframe.smoothers.transition_density import (
    TransitionDensity,
    moment_after,
    past_cloud,
    require_density,
    set_previous,
)
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import as_whole

_PARENTS, _DISTINCT, _KEPT = ("parents",), ("shared", "distinct"), ("shared", "kept")
_MOST_KEPT, _LEAST_KEPT, _KEPT_NUMBERS = 10_000, 100, 2**23
_AT_ONCE = 2**18
"""The most numbers of the paths that are drawn in one call."""
_BUNDLE = 8
_LARGE = 2**15


@loads_old_pickles()
@attrs.frozen
class BackwardSimulation(Smoother):
    """The state at each step given all the data, from one path for each particle, drawn back from the end.

    Attributes:
        moves: The Metropolis steps of each path at each step. More help when the system noise is narrow.
        trajectories: How many of the paths the result keeps. By default up to 10,000, within 64 MB.
    """

    moves: int = attrs.field(default=1, converter=as_whole("moves"))  # type: ignore[misc]
    trajectories: int | None = attrs.field(default=None, converter=attrs.converters.optional(as_whole("trajectories")))  # type: ignore[misc]
    _density: TransitionDensity = derived_field()
    needs_history = True

    def prepare(self, context: Context) -> Smoother:
        require_density("backward-simulation", context)
        density = TransitionDensity(context.dynamics, structure_of(context.dynamics, context.series.moment(0)))
        return holding(self, _density=density.compiled_for(context))

    def footprint(self, context: Context) -> float:
        steps, width = len(context.series), particles.summarised_width(context)
        state = sum(each.width for each in context.dynamics.signature.carried.values())
        return 5 * state + 8 + self._kept(steps, context) * steps * width / context.share.size

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        total = context.share.total
        branch = particles.with_stream(context, "backward simulation")
        ancestors = context.history.entry(cloud.t)[2]
        rng = branch.randomness.generator("kept", cloud.t)
        count = self._kept(cloud.t, context)
        kept = np.arange(count) if count == total else np.sort(rng.choice(total, count, False))
        return _paths_at(particles.systematic(cloud.weights, cloud.t, branch), cloud, ancestors, context) | {
            _KEPT: kept
        }

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        x = strip_prefix(memory, "state")
        notes = {"distinct particles": memory[_DISTINCT].item()}
        if t == 0:
            return memory, Estimate(0, particles.sample_of(x, context.equal, 0, context), notes)
        before, ancestors = past_cloud(t - 1, context)
        parents = self._parents(x, Lineage.of(memory[_PARENTS], context.share), before, context)
        memory = memory | _paths_at(parents, before, ancestors, context)
        sample = particles.sample_of(set_previous(x, strip_prefix(memory, "state")), context.equal, t, context)
        _record(memory, particles.summarised(sample, context), t, cloud.t, context)
        return memory, particles.last_estimate(cloud, context, notes) if t == cloud.t else Estimate(t, sample, notes)

    def backward_many(
        self, memory: Memory, t: int, most: int, cloud: Cloud, context: Context
    ) -> tuple[Memory, Estimates] | None:
        x, density, backend = strip_prefix(memory, "state"), self._density.compiled, context.backend
        count = min(most, t, _AT_ONCE // sum(array.size for array in x.values()))
        if count < 2 or not (density and backend and type(self).backward is BackwardSimulation.backward):
            return None
        times = range(t, t - count, -1)
        entries = [context.history.entry(each - 1) for each in times]
        streams = [particles.with_stream(context, "backward simulation", move).randomness for move in range(self.moves)]
        paths = backend.paths(density, x, memory[_PARENTS], t, entries, streams, context)
        if paths is None:
            return None
        states = set_previous(
            {name: np.concatenate([x[name][None], a[:-1]]) for name, a in paths.states.items()}, paths.states
        )

        def sample(at: int) -> Sample:
            return particles.sample_of(
                {name: a[at].copy() for name, a in states.items()}, context.equal, times[at], context
            )

        if derived := [name for name in context.summarised if name not in states]:
            samples = [sample(at).values for at in range(count)]
            states |= {name: np.stack([each[name] for each in samples]) for name in derived}
        notes = {"distinct particles": np.append(memory[_DISTINCT], paths.distinct[:-1])}
        memory = memory | with_prefix({name: a[-1].copy() for name, a in paths.states.items()}, "state")
        memory |= {_PARENTS: paths.parents, _DISTINCT: paths.distinct[-1:]}
        for at, each in enumerate(times):
            _record(memory, {name: states[name][at] for name in context.summarised}, each, cloud.t, context)
        equal = context.equal
        return memory, Estimates(times, states, equal.values[None], np.array([equal.total]), sample, notes)

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        return {key[1:]: bundle for key, bundle in memory.items() if key[:2] == ("shared", "paths")}

    def review(self, result: ResultData) -> None:
        distinct = result.diagnostics["distinct particles"]
        row = int(np.argmin(distinct))
        if distinct[row] <= min(10, result.settings["particles"] // 20):
            warn(
                f"The simulated paths all pass through {distinct[row]} particle(s) at {result.series.moment(row + 1)}, "
                "so the smoothed summaries near it are noisy and too narrow. Use more particles, or more moves=."
            )

    def _kept(self, steps: int, context: Context) -> int:
        fitting = _KEPT_NUMBERS // max(1, steps * particles.summarised_width(context))
        return min(context.share.total, self.trajectories or min(max(fitting, _LEAST_KEPT), _MOST_KEPT))

    def _parents(self, x: Arrays, parents: Lineage, before: Cloud, context: Context) -> Lineage:
        moment = moment_after(before, context)
        if moment.dt == 0:  # where no time passes there may be no noise, and so no density
            return parents
        arrays = carried(before, context)

        def moved(parents: Lineage, branch: Context) -> Lineage:
            proposed = particles.draw_indices(before.weights, moment.t, branch)
            rivals = proposed.take(arrays), parents.take(arrays)

            def choose(part: slice, batch: Batch) -> Arrays:
                later = part_of(x, part)
                new, old = (self._density.log_density(later, part_of(rival, part), moment) for rival in rivals)
                uniforms = batch.noise("accept", moment.t).uniform()
                numbers = proposed.ancestors[part], parents.ancestors[part]
                return {"": particles.kernels.metropolis(uniforms, new, old, *numbers)}

            return Lineage.of(context.share.map(choose, branch.randomness)[""], context.share)

        for move in range(self.moves):
            parents = moved(parents, particles.with_stream(context, "backward simulation", move))
        return parents


def _paths_at(paths: Lineage, cloud: Cloud, ancestors: np.ndarray | None, context: Context) -> Memory:
    """The memory of paths that stand at these particles of a cloud."""
    arrays = with_prefix(carried(cloud, context), "state")
    memory = paths.take(arrays if ancestors is None else arrays | {_PARENTS: ancestors})
    return {_PARENTS: paths.ancestors, **memory, _DISTINCT: np.array([particles.count_distinct(paths)])}


def _record(memory: Memory, values: Arrays, t: int, last: int, context: Context) -> None:
    """Adds a step to the kept paths.

    The memory's entries are copied at every step, so short rows are bundled, and their bundles too.
    """
    share = context.share
    kept = memory[_KEPT]
    if len(kept) < share.total:
        low, high = np.searchsorted(kept, (share.start, share.start + share.size))
        values = {name: array.take(kept[low:high] - share.start, -1) for name, array in values.items()}
    for name, array in values.items():
        bundle = share.whole(array)[None]
        while (last - t + 1) % (_BUNDLE * len(bundle)) == 0 and bundle.size < _LARGE:
            starts = range(t + len(bundle), t + _BUNDLE * len(bundle), len(bundle))
            later = [memory.pop(("shared", "paths", name, str(start))) for start in starts]
            bundle = np.concatenate([bundle, *later])
        memory["shared", "paths", name, str(t)] = bundle
