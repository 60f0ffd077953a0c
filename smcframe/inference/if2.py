"""Iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015), for one series or for a panel.

Each particle carries its own parameters, which take a random walk. The swarm that one pass of the filter leaves
begins the next, with a shorter walk, and it closes in on the maximum of the likelihood.

A pass over a panel filters each series in turn (Bretó, Ionides and King, 2020). This is the marginal form: a series'
own parameters are in the cloud only while it is filtered, so the other series neither move them nor resample them.
A shared parameter walks as far within each series as a specific one does. Resampling keeps the swarm narrow, so with
that walk spread over a large panel it would drift at random, and feel the likelihood too weakly to come back. It then
leans toward the series just filtered, so a pass's estimate of it is the average over the series.
"""

from __future__ import annotations

import collections
import contextlib
import math
import secrets
import threading
from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.backends import compile_model
from smcframe.data.series import Series
from smcframe.engine.filter import Filter
from smcframe.engine.parallel import Communicator
from smcframe.engine.plan import Plan
from smcframe.errors import (
    ImpossibleObservationError,
    ModelError,
    OptionError,
    UnknownNameError,
    UnsupportedError,
    suggest,
)
from smcframe.executors import Executor, Serial
from smcframe.inference.coordinates import Coordinates, Reparametrised
from smcframe.inference.forgiving import Forgiving
from smcframe.inference.iterated_blocks import WalkingAtSites
from smcframe.inference.likelihood import Source
from smcframe.inference.problem import Objective
from smcframe.inference.transforms import Transforms
from smcframe.inference.walking import Walking, is_reusable, of_x0_alone, run_pass, run_passes
from smcframe.methods.block import Block
from smcframe.model import validation_cache
from smcframe.model.parameters import lookup
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline.jobs.collection import known_of, members
from smcframe.pipeline.pipeline import Pipeline
from smcframe.proposals import SystemNoise
from smcframe.support.validation import how_many, is_number

_SWARM = 2000
"""The most parameter vectors that go from one pass to the next, which bounds what is sent and stored."""
_Start = tuple[Stream, np.ndarray, float]
"""What one start brings to a pass: its stream, its swarm, and the walk as a share of the first pass's."""


def _iterations(given: Any) -> int:
    return how_many("iterations", given)


def _walk(given: Any) -> Any:
    if not all(is_number(x) and 0 < x < math.inf for x in (given.values() if isinstance(given, Mapping) else [given])):
        raise OptionError(f"walk is {given!r}: give a positive number, or such numbers by parameter.")
    return given


def _cooling(given: Any) -> float:
    if not (is_number(given) and 0 < given <= 1):
        raise OptionError(f"cooling is {given!r}: give a number above 0, and at most 1.")
    return float(given)


@attrs.frozen(kw_only=True)
class IteratedFiltering:
    """The options of `maximize(..., method="if2")`. Give an instance as the method to change them.

    Attributes:
        iterations: The passes through the data.
        walk: The standard deviation of a parameter's walk over one series in the first pass, in its log or logit if
            it is bounded. A number, or numbers by parameter, with 1 for those left out. A parameter with no bounds,
            unless it is named, walks less than that if the likelihood is extremely sensitive to it.
        cooling: The last pass's walk, as a share of the first's.
    """

    iterations: int = attrs.field(default=100, converter=_iterations)
    walk: float | Mapping[str, float] = attrs.field(default=1.0, converter=_walk, hash=False)
    cooling: float = attrs.field(default=0.02, converter=_cooling)


def first_walk(method: IteratedFiltering, objective: Objective) -> np.ndarray:
    """The deviation of each coordinate's walk over one series, in the first pass."""
    coordinates, scales = objective.problem.coordinates, list(objective.transforms.by_name.values())
    by_name: Mapping[Any, float] = method.walk if isinstance(method.walk, Mapping) else {}
    names = {name: (name, group.key) for group in coordinates.groups for name in group.coordinates}
    known = dict.fromkeys(each for pair in names.values() for each in pair)
    for name in by_name.keys() - known.keys():
        raise UnknownNameError(f"walk names {name!r}, which is not fitted. {suggest(name, known)}")
    walk = np.full(len(scales), 1.0 if isinstance(method.walk, Mapping) else method.walk)
    # The rows of a column are tried together, since there may be hundreds.
    columns = {group.key for group in coordinates.groups if group.shape}
    together = collections.defaultdict(list)
    for pair, places in zip(names.values(), coordinates.places().T, strict=True):
        if given := [by_name[name] for name in pair if name in by_name]:
            walk[places] = given[0]
        elif not scales[places[0]].bounded:
            together[pair[1] if pair[1] in columns else pair[0]].extend(places)
    for each in together.values():
        walk[each] *= _bearable(objective, np.array(each))
    return walk


def _bearable(objective: Objective, places: np.ndarray) -> float:
    """The longest step, up to 1, at which a coordinate's curvature does not swamp the whole log-likelihood.

    A coefficient of time, or of any large covariate, may be a thousand times too small for a step of 1.
    """
    start, step = objective.transforms.unconstrain(objective.problem.starts[0]), 1.0
    way = np.isin(np.arange(len(start)), places)
    rows = sum(len(series) for _, _, series in members(objective.target.data))
    for _ in range(12):
        points = [(objective.transforms.constrain(start + sign * step * way), ("walk",)) for sign in (0, 1, -1)]
        here, *sides = objective.probed(objective.target, points)
        if here == -math.inf or here - np.mean(sides) < 2 * rows + abs(here) / 2:
            break
        step /= 3
    return step


def iterate(
    method: IteratedFiltering, objective: Objective, starts: list[np.ndarray], walk: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """By start and pass: the swarm's mean, and the log-likelihood of the model whose parameters walk."""
    task = _Passes.of(objective, first_walk(method, objective) if walk is None else walk)
    swarms = [np.column_stack([np.pad(z, (0, task.rows - len(z)))] * 2) for z in starts]
    at_once = 1 if task.members[0].plan.device == "cpu" else len(starts)
    means = []
    values = list[list[float]]()
    failures = []
    for done, share in enumerate(np.geomspace(1, method.cooling, method.iterations).tolist()):
        items = {f"{objective.label}pass {n} {done}": (("if2", n, done), each, share) for n, each in enumerate(swarms)}
        note = f"pass {done + 1} of {method.iterations}" + (f", log-likelihood {max(values[-1]):.1f}" if values else "")
        records = objective.job.run_batches(task, items, at_once, note=note)
        swarms = [record["swarm"] for record in records]
        means.append([record.get("mean", record["swarm"].mean(axis=1))[: len(starts[0])] for record in records])
        values.append([float(record["value"]) for record in records])
        failures += [done + 1] * any(record.get("failed", 0) for record in records)
    objective.evaluations += method.iterations * len(starts)
    if failures:
        objective.job.warn(
            f"The model gave NaN or overflowed for some particles, which got no weight, in {len(failures)} of the "
            f"{method.iterations} passes of iterated filtering, the last time in pass {failures[-1]}. If that was late "
            "in the fit, narrow the bounds or shorten the walk."
        )
    return np.swapaxes(means, 0, 1), np.transpose(values)


@attrs.frozen(eq=False)
class _Member:
    """One series of a pass."""

    stream: Stream
    series: Series
    plan: Plan
    """Its model is a `Walking`, at the first start."""
    places: np.ndarray
    """The rows of the swarm that it reads and replaces."""


@attrs.frozen(eq=False)
class _Passes:
    """A task: one pass over all the series, for some starts. Each process prepares its filters once, and keeps them."""

    members: list[_Member]
    is_own: np.ndarray
    """For each local coordinate, whether it is specific."""
    name: str = attrs.Factory(lambda: secrets.token_hex(8))
    _kept: dict[tuple[Stream, bool], Filter] = attrs.field(factory=dict, init=False)
    _passed: validation_cache.PassedChecks = attrs.field(factory=validation_cache.PassedChecks, init=False)
    _lock: threading.Lock = attrs.field(factory=threading.Lock, init=False)

    @classmethod
    def of(cls, objective: Objective, walk: np.ndarray) -> _Passes:
        target, coordinates, start = objective.target, objective.problem.coordinates, objective.problem.starts[0]
        source = None if _has_paths(target.source, coordinates) else target.source
        scales, point = list(objective.transforms.by_name.values()), objective.transforms.unconstrain(start)
        is_own, parts = np.isin(coordinates.local, coordinates.own), members(target.data)
        length = np.mean([len(series) for _, _, series in parts])
        found: list[_Member] = []
        height = len(point)
        every = np.broadcast_to(coordinates.places(), (len(parts), len(is_own)))
        for (name, stream, series), places in zip(parts, every, strict=True):
            pipeline = target.pipeline(start, Serial(), name)
            assert pipeline
            transforms = Transforms({local: scales[at] for local, at in zip(coordinates.local, places, strict=True)})
            swarm, still = np.column_stack([point[places]] * 2), (0.0,) * len(places)
            known, local = known_of(target.data, name), Coordinates(coordinates.groups)
            model = Walking(pipeline.model, local, source, known, transforms, swarm, still, still)
            if isinstance(pipeline.plan.method, Block):
                model, single = WalkingAtSites.of(model, series)
                if single and not found:
                    objective.job.warn(
                        f"The model changes, or fails, if it is given {' or '.join(single)} as an array with a row for "
                        "each site. So all the blocks share one copy, which learns slowly: use more iterations."
                    )
            if not found:
                at_x0 = of_x0_alone(model, series)
            # A parameter of x0 alone takes its whole walk there, since later steps would only blur what was learnt.
            jolts = walk[places] * np.where(at_x0, 1.0, 0.5)
            walks = walk[places] * ~at_x0 / np.sqrt(np.where(is_own, len(series), length))
            model = attrs.evolve(model, jolts=tuple(jolts.tolist()), walks=tuple(walks.tolist()))
            further = height + np.arange(len(model.swarm) - len(places))
            height += len(further)
            plan = pipeline.plan.but(model=model, summaries=None, smoother=None)
            found.append(_Member(stream, series, plan, np.concatenate([places, further])))
        return cls(found, is_own)

    @property
    def rows(self) -> int:
        """Those of the swarm: one for each coordinate, and then any for their copies at the sites."""
        return 1 + max(int(each.places.max()) for each in self.members)

    def __call__(self, starts: Sequence[_Start], executor: Executor) -> list[dict[str, Any]]:
        with contextlib.closing(executor.team(min(each.plan.blocks for each in self.members))) as team:
            team.start(_Worker, self)
            return team.call("run", starts)

    def filter(self, member: _Member, model: Walking, forgives: bool, communicator: Communicator) -> Filter:
        key, is_alone = (member.stream, forgives), type(communicator) is Communicator
        with self._lock if is_alone else contextlib.nullcontext():
            if is_alone and key in self._kept:
                return self._kept[key]
            plan = member.plan.but(model=model)
            if forgives:  # a proposal that reads the model's structure would find none
                plan = plan.but(model=Forgiving(model), proposal=plan.method or SystemNoise())
            elif plan.proposal._sees_ahead:  # a twist would suit the first pass's swarm alone
                plan = plan.but(proposal=SystemNoise())
            with validation_cache.use_cache(self._passed.setdefault(key, set())):
                prepared = Filter(plan, *plan.validated(member.series), compile_model, communicator)
            if is_alone and is_reusable(prepared):
                self._kept[key] = prepared
            return prepared

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.members, self.is_own, self.name)


_latest: collections.deque[_Passes] = collections.deque(maxlen=1)
"""The task that this process was last sent."""


def _received(parts: list[_Member], is_own: np.ndarray, name: str) -> _Passes:
    for task in list(_latest):
        if task.name == name:
            return task
    _latest.append(task := _Passes(parts, is_own, name))
    return task


class _Worker:
    """One of the workers that share a pass. Most often it is the only one."""

    def __init__(self, communicator: Communicator, task: _Passes) -> None:
        self._communicator, self._task = communicator, task

    def run(self, starts: Sequence[_Start]) -> list[dict[str, Any]]:
        size = min(max(self._task.members[0].plan.cloud_size, 2), _SWARM)
        records: list[dict[str, Any]] = [
            {"value": 0.0, "swarm": swarm[:, np.arange(size) % swarm.shape[1]], "failed": False}
            for _, swarm, _ in starts
        ]
        shared = self._task.members[0].places[np.flatnonzero(~self._task.is_own)]
        visited = []
        for member in self._task.members:
            plan = member.plan
            keys = [Randomness(plan.seed or 0, (*plan.stream, *stream, *member.stream)) for stream, _, _ in starts]
            models = [
                self._model(member, record["swarm"], start[2], key)
                for record, start, key in zip(records, starts, keys, strict=True)
            ]
            together: list[tuple[float, np.ndarray] | None] = [None] * len(starts)
            if len(starts) > 1:
                with contextlib.suppress(ModelError):  # it comes again when each is run alone
                    together = run_passes(self._task.filter(member, models[0], False, self._communicator), models, keys)
            for record, model, key, found in zip(records, models, keys, together, strict=True):
                value, swarm = found or self._alone(member, model, key, record)
                record["value"] += value
                if swarm is not None:
                    record["swarm"][member.places] = swarm
            visited.append([record["swarm"][shared].mean(axis=1) for record in records])
        for record, average in zip(records, np.mean(visited, axis=0), strict=True):
            record["mean"] = record["swarm"].mean(axis=1)
            record["mean"][shared] = average
        return records

    def _model(self, member: _Member, swarm: np.ndarray, share: float, key: Randomness) -> Walking:
        local, own = swarm[member.places], np.flatnonzero(self._task.is_own)
        if len(own) and len(self._task.members) > 1:
            # Both parts come sorted by ancestor, and would otherwise be paired in a few large clumps.
            local[own] = local[own][:, key.generator("pairing", 0).permutation(local.shape[1])]
        return attrs.evolve(member.plan.model, swarm=local, share=share)  # type: ignore[misc, return-value]

    def _alone(
        self, member: _Member, model: Walking, key: Randomness, record: dict[str, Any]
    ) -> tuple[float, np.ndarray | None]:
        """If a particle fails, the pass is run again with a filter that forgives it, which needs weights."""
        method = member.plan.method
        has_no_weights = method and not (method.has_weights or method.resamples_always)
        for forgives in (False,) if has_no_weights else (False, True):
            try:
                return run_pass(self._task.filter(member, model, forgives, self._communicator), model, key)
            except ModelError:
                record["failed"] = True
            except ImpossibleObservationError:
                break
        return -math.inf, None

    def close(self) -> None:
        pass


def _has_paths(source: Source, coordinates: Coordinates) -> bool:
    """Whether the parameters can be bound in the model, which keeps per-particle values from its validators."""
    source = source.source if isinstance(source, Reparametrised) else source
    if not isinstance(source, Pipeline):
        return False
    for name in (path for group in coordinates.groups for path in group.paths):
        kind = name.partition(".")[0]
        if kind in ("proposal", "method", "resampler", "smoother") and not hasattr(source.model, kind):
            raise UnsupportedError(f'Iterated filtering cannot fit {name!r}, a part\'s option: use method="search".')
        try:
            lookup(source.model, name)
        except UnknownNameError:
            return False
    return True
