"""Iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015).

Each particle carries its own parameters, which take a random walk. The swarm that one pass of the filter leaves
begins the next, with a shorter walk, and it closes in on the maximum of the likelihood.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.distributions import Normal, Uniform
from smcframe.engine.run import Run
from smcframe.errors import ImpossibleObservationError, OptionError, UnknownNameError, UnsupportedError, suggest
from smcframe.executors import Executor
from smcframe.inference.likelihood import Source, Target, made
from smcframe.inference.problem import Objective
from smcframe.inference.transforms import Transforms
from smcframe.model import validation_cache
from smcframe.model.base import Model, State
from smcframe.model.parameters import bind, lookup
from smcframe.model.step import Step
from smcframe.model.validation_cache import PassedChecks
from smcframe.model.wrappers.base import Wrapper, call
from smcframe.model.wrappers.unknown import Unknown
from smcframe.pipeline.jobs.collection import streams
from smcframe.pipeline.pipeline import Pipeline
from smcframe.pipeline.run import start_run
from smcframe.support.validation import how_many, is_number

_SWARM = 2000
"""The most parameter vectors that go from one pass to the next, which bounds what is sent and stored."""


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
        walk: The standard deviation of a parameter's walk over the whole first pass, in its log or logit if it is
            bounded. A number, or numbers by parameter, with 1 for those left out.
        cooling: The last pass's walk, as a share of the first's.
    """

    iterations: int = attrs.field(default=100, converter=_iterations)
    walk: float | Mapping[str, float] = attrs.field(default=1.0, converter=_walk, hash=False)
    cooling: float = attrs.field(default=0.02, converter=_cooling)


def iterate(method: IteratedFiltering, objective: Objective, starts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By start and pass: the swarm's mean, and the log-likelihood of the model whose parameters walk."""
    transforms, task = (
        objective.transforms,
        functools.partial(_pass, objective.target, objective.transforms, PassedChecks()),
    )
    walk = method.walk if isinstance(method.walk, Mapping) else dict.fromkeys(transforms.by_name, method.walk)
    for name in walk.keys() - transforms.by_name.keys():
        raise UnknownNameError(f"walk names {name!r}, which is not fitted. {suggest(name, transforms.by_name)}")
    first = np.array([walk.get(name, 1.0) for name in transforms.by_name])
    swarms = [np.column_stack([z, z]) for z in starts]
    means = []
    values = list[list[float]]()
    for done, share in enumerate(np.geomspace(1, method.cooling, method.iterations)):
        items = {
            f"{objective.label}pass {n} {done}": (("if2", n, done), swarm, share * first)
            for n, swarm in enumerate(swarms)
        }
        note = f"pass {done + 1} of {method.iterations}" + (f", log-likelihood {max(values[-1]):.1f}" if values else "")
        records = objective.job.run(task, items, note=note)
        swarms = [record["swarm"] for record in records]
        means.append([swarm.mean(axis=1) for swarm in swarms])
        values.append([float(record["value"]) for record in records])
    objective.evaluations += method.iterations * len(starts)
    return np.swapaxes(means, 0, 1), np.transpose(values)


@attrs.frozen(eq=False)
class _Walking(Wrapper):
    """A model with its parameters in the state, on the free scale. They begin as draws from a swarm."""

    model: Model
    source: Source | None
    """What makes the model from its parameters, if they are not paths in it."""
    transforms: Transforms
    swarm: np.ndarray
    jolts: tuple[float, ...]
    """The first step is a long one, since it alone informs a parameter that only x0 depends on."""
    walks: dict[str, Unknown]

    @property
    def _unknowns(self) -> Mapping[str, Unknown]:
        return self.walks

    def _own_initial(self, step: Step) -> dict[str, Any]:
        places = np.arange(float(self.swarm.shape[1]))
        picks = np.floor(step.draw(Uniform(0.0, len(places))))
        rows = zip(self.walks, self.swarm, self.jolts, strict=True)
        # Unlike indexing a plain array, interp can be traced, which some proposals need.
        return {name: step.draw(Normal(np.interp(picks, places, row), jolt)) for name, row, jolt in rows}

    def _inner(self, method: str, own: State, x: State | None, step: Step) -> Any:
        values = {name: scale.constrain(own[_component(name)]) for name, scale in self.transforms.by_name.items()}
        return call(bind(self.model, values) if self.source is None else self._made(values), method, x, step)

    def _made(self, values: Mapping[str, Any]) -> Model:
        try:
            return made(self.source, values).model  # type: ignore[arg-type, union-attr]
        except (ValueError, TypeError) as error:
            raise UnsupportedError(
                f"Iterated filtering gives each particle its own parameters, and the function that makes the model "
                f'cannot take them as arrays ({error}): let it call pipeline.set, or use method="search".'
            ) from error


def _component(name: str) -> str:
    return f"free {name}"


def _swarm(run: Run) -> tuple[float, np.ndarray]:
    """The log-likelihood, and equally weighted parameters from the last cloud."""
    value = run.advance()
    share = run.context.share
    cloud = run.state.cloud
    running = np.cumsum(share.whole(cloud.weights.values))
    count = min(max(share.total, 2), _SWARM)
    points = (np.arange(count) + run.context.randomness.generator("swarm", 0).random()) / count
    picks = np.searchsorted(running, (1 - points) * running[-1])
    return value, np.stack([share.whole(cloud.arrays[name])[picks] for name in run.plan.model.walks])  # type: ignore[attr-defined]


def _pass(
    target: Target, transforms: Transforms, passed: PassedChecks, item: Any, executor: Executor
) -> dict[str, Any]:
    stream, swarm, walk = item
    pipeline, total = target.pipeline(transforms.constrain(swarm.mean(axis=1)), executor), 0.0
    if pipeline is None:
        return {"value": -math.inf, "swarm": swarm}
    parts = streams(target.data)
    source = None if _has_paths(target.source, transforms) else target.source
    length = sum(_length(pipeline.model, series) for _, series in parts)
    walks = {
        _component(name): Unknown(0.0, walk=w / math.sqrt(length))
        for name, w in zip(transforms.by_name, walk, strict=True)
    }
    for own, series in parts:
        model = _Walking(pipeline.model, source, transforms, swarm, tuple(walk / math.sqrt(4 * len(parts))), walks)
        plan = pipeline.stream(*stream, *own).plan.but(model=model, summaries=None, smoother=None)
        with (
            validation_cache.use_cache(passed.setdefault(own, set())),
            contextlib.closing(executor.team(plan.blocks)) as team,
        ):
            team.start(start_run, plan, series)
            try:
                value, swarm = team.call("apply", _swarm)
            except ImpossibleObservationError:
                value = -math.inf
        total += value
    return {"value": total, "swarm": swarm}


def _has_paths(source: Source, transforms: Transforms) -> bool:
    """Whether the parameters can be bound in the model, which keeps per-particle values from its validators."""
    if not isinstance(source, Pipeline):
        return False
    for name in transforms.by_name:
        kind = name.partition(".")[0]
        if kind in ("proposal", "resampler", "smoother") and not hasattr(source.model, kind):
            raise UnsupportedError(f'Iterated filtering cannot fit {name!r}, a part\'s option: use method="search".')
        try:
            lookup(source.model, name)
        except UnknownNameError:
            return False
    return True


def _length(model: Model, series: Series) -> float:
    """In the units that a walk's variance grows with."""
    continuous = getattr(model, "max_substep", None) is not None
    return (series.times.item(-1) - series.t0 or 1.0) if continuous else len(series)
