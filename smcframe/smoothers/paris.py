"""Online smoothing of sums along the path: PaRIS (Olsson and Westerborn, 2017; Dau and Chopin, 2023).

Each particle carries the expected sum given its own state. That is the mean, over a few parents j, of the parent's sum
plus the step's term. A parent should be drawn with a chance proportional to W[j] f(x | x[j]). The particle's true
parent is one such draw, and each Metropolis step from it gives another. So the cost is fixed, and f needs no bound.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context, Memory, Smoother, derived_field, holding
from smcframe.engine.summaries.moments import mean_and_variance
from smcframe.engine.table import Key
from smcframe.engine.weights import weigh
from smcframe.errors import ModelError, OptionError, warn
from smcframe.graph import structure_of
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch
from smcframe.model.step import Step
from smcframe.result.data import ResultData
from smcframe.smoothers import particles
from smcframe.smoothers.particles import carried, part_of, strip_prefix, with_prefix
from smcframe.smoothers.transition_density import TransitionDensity, moment_after, require_density
from smcframe.support.validation import as_whole, takes

Sums = Callable[[Mapping[str, Any], Mapping[str, Any], Step], Mapping[str, Any]]
_LOG_WEIGHTS, _MOVED = ("log weights",), ("shared", "moved")
_FEW_MOVES = 0.02


def _function(given: Any) -> Sums | None:
    if given is not None and not (callable(given) and takes(given, 3)):
        raise OptionError(f"sums is {given!r}: give a function of (previous, x, step) that returns values by name.")
    return given


class _Step(Step):
    __slots__ = ()

    _dynamics: Dynamics

    @property
    def y(self) -> Any:
        """The observation at `t`, with NaN where it is missing: a number, a constant vector, or a mapping of them."""
        signature = self._dynamics.signature
        values = {name: output.pick(self._moment.y.copy()) for name, output in signature.outputs.items()}
        return values if signature.named_outputs else values.popitem()[1]


@attrs.frozen
class Paris(Smoother):
    """The expected sum of some terms over all the steps, given all the data, in `result.sums`. It keeps no history.

    Attributes:
        sums: A function of `(previous, x, step)` that gives one step's terms by name, each with the particle axis
            last. `step.y` is the observation. By default the terms are the components themselves.
        moves: The Metropolis steps of each particle at each step. More help when the system noise is narrow.
    """

    sums: Sums | None = attrs.field(default=None, converter=_function)
    moves: int = attrs.field(default=2, converter=as_whole("moves"))  # type: ignore[misc]
    _density: TransitionDensity = derived_field()

    def prepare(self, context: Context) -> Smoother:
        require_density("paris", context)
        density = TransitionDensity(context.dynamics, structure_of(context.dynamics, context.series.moment(0)))
        return holding(self, _density=density.compiled_for(context))

    def footprint(self, context: Context) -> float:
        return 6 * sum(each.width for each in context.dynamics.signature.carried.values()) + 8

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return _remembered(cloud, context) | {_MOVED: np.zeros(2, np.int64)}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, None]:
        share, x = context.share, carried(cloud, context)
        before = Cloud(cloud.t - 1, strip_prefix(memory, "state"), weigh(memory[_LOG_WEIGHTS], share))
        moment = moment_after(before, context)
        held = {key: array for key, array in memory.items() if key[0] in ("state", "sums")}
        parents = [cloud.lineage.take(held) if cloud.lineage else held]
        streams = [particles.with_stream(context, "paris", move) for move in range(self.moves if moment.dt else 0)]
        parents += [particles.draw_indices(before.weights, moment.t, stream).take(held) for stream in streams]

        def block(part: slice, batch: Batch) -> Arrays:
            later = part_of(x, part)
            own = [{key: array[..., part] for key, array in each.items()} for each in parents]
            return self._averaged(own, later, moment, batch.child("paris"), context)

        sums = share.map(block, context.randomness)
        moved = np.array([share.communicator.sum(int(sums.pop("").sum())), len(streams) * share.total])
        return _remembered(cloud, context) | with_prefix(sums, "sums") | {_MOVED: memory[_MOVED] + moved}, None

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        weights, (moved, tried) = weigh(memory[_LOG_WEIGHTS], context.share), memory[_MOVED]
        sums = {
            name: mean_and_variance(array.reshape(-1, array.shape[-1]), weights)[0].reshape(array.shape[:-1])
            for name, array in strip_prefix(memory, "sums").items()
        }
        return with_prefix(sums, "sums") | {
            ("diagnostics", "accepted moves"): np.array(moved / tried if tried else 1.0)
        }

    def estimands(self, paths: Arrays, context: Context) -> Mapping[Key, np.ndarray]:
        totals: dict[str, Any] = {}
        batch = Batch(context.randomness, 0, next(iter(paths.values())).shape[-1])
        for t in range(1, len(context.series) + 1):
            previous, x = ({name: path[at] for name, path in paths.items()} for at in (t - 1, t))
            terms = self._terms(previous, x, context.series.moment(t), batch, context)
            totals = {name: totals.get(name, 0.0) + term for name, term in terms.items()}
        return with_prefix(totals, "sums")

    def review(self, result: ResultData) -> None:
        if (share := result.diagnostics["accepted moves"]) * self.moves < _FEW_MOVES:
            warn(
                f"Only {share:.2%} of the paris smoother's moves were accepted, so its sums are nearly as noisy as "
                "those along stored paths. The system noise is narrow beside the filter's spread: use more moves=."
            )

    def _averaged(self, parents: list[Memory], x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        """The sums of one block, from its true parents and then the proposed ones. Its count of moves has no name."""
        noise, moved = batch.noise("accept", moment.t), np.zeros(batch.size, np.int64)
        sums = self._sums(parents[0], x, moment, batch, context)
        totals, density = dict(sums), None
        for rival in parents[1:]:
            if density is None:
                density = self._density.log_density(x, strip_prefix(parents[0], "state"), moment)
            other = self._density.log_density(x, strip_prefix(rival, "state"), moment)
            accepts = np.log(noise.uniform()) < other - density
            density, moved = np.where(accepts, other, density), moved + accepts
            for name, own in self._sums(rival, x, moment, batch, context, accepts).items():
                sums[name] = np.where(accepts, own, sums[name])
                totals[name] = totals[name] + sums[name]
        return {name: total / len(parents) for name, total in totals.items()} | {"": moved}

    def _sums(
        self, parents: Memory, x: Arrays, moment: Moment, batch: Batch, context: Context, used: Any = True
    ) -> Arrays:
        """The parents' sums, with the step's terms added. Only those that are `used` need be finite."""
        earlier = strip_prefix(parents, "sums")
        terms = self._terms(strip_prefix(parents, "state"), x, moment, batch, context)
        if moment.t > 1 and {n: a.shape for n, a in terms.items()} != {n: a.shape for n, a in earlier.items()}:
            raise ModelError(f"sums gave other names or shapes at {moment} than before: give the same at every step.")
        for name, term in terms.items():
            if np.any(~np.isfinite(term) & used):
                raise ModelError(
                    f"sums gave NaN or infinity for {name!r} at {moment}. If it reads an observation that is missing, "
                    "give 0 for that step."
                )
        return {name: earlier.get(name, 0.0) + term for name, term in terms.items()}

    def _terms(self, previous: Arrays, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        dynamics = context.dynamics
        states = dynamics._view(previous, ""), dynamics._view(x, "")
        given = states[1] if self.sums is None else self.sums(*states, _Step(dynamics, "sums", x, moment, batch))
        if not (isinstance(given, Mapping) and given and all(isinstance(name, str) and name for name in given)):
            raise ModelError(
                f"sums gave {type(given).__name__} at {moment}: return values by name, as in {{'x': ...}}."
            )
        terms = {}
        for name, value in given.items():
            term = np.asarray(value)
            if term.dtype.kind not in "biuf" or term.shape[-1:] not in ((), (1,), (batch.size,)):
                raise ModelError(
                    f"sums gave {term.dtype} of the shape {term.shape} for {name!r} at {moment}: give numbers, with "
                    f"the {batch.size} particles on the last axis."
                )
            terms[name] = term + np.zeros(batch.size)
        return terms


def _remembered(cloud: Cloud, context: Context) -> Memory:
    return with_prefix(carried(cloud, context), "state") | {_LOG_WEIGHTS: cloud.weights.log}
