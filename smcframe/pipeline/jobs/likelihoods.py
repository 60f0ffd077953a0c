"""The log-likelihood at many values of the parameters, from one compiled filter wherever that can serve them."""

from __future__ import annotations

import collections
import contextlib
import math
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np

from smcframe.backends import compile_model
from smcframe.data.series import Series
from smcframe.engine.filter import Filter, prepare
from smcframe.engine.parallel import Executor
from smcframe.engine.plan import Plan
from smcframe.errors import ImpossibleObservationError, ModelError, OptionError, WorkerError
from smcframe.model import validation_cache
from smcframe.model.free_parameters import FreeParameters
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline import run
from smcframe.pipeline.jobs.collection import Data, streams
from smcframe.pipeline.jobs.runner import Job

Values: TypeAlias = Mapping[str, Any]
Row: TypeAlias = tuple[Values, Stream]
"""The parameters of one filter, and the stream that it draws on."""
Errors: TypeAlias = tuple[type[Exception], ...]
REFUSALS: Errors = (ModelError, OptionError)
"""How a model says that it cannot run at some values."""

_TASK = 2e8
"""The nanoseconds, by a generous guess, that one task of many filters is to take."""
_MOST_COMPARED, _MOST_SERIES_COMPARED = 9, 3
_SHARED = ("proposal", "resampler", "particles", "block", "threshold", "stream", "compile")


@attrs.frozen(eq=False)
class Family:
    """The plans that differ from `plan` in some of their model's floats alone. One filter for a series serves them all.

    Each process prepares its own filters, and keeps them from task to task.
    """

    plan: Plan
    free: FreeParameters
    name: str = attrs.Factory(lambda: secrets.token_hex(8))
    _filters: dict[Stream, Filter | None] = attrs.field(factory=dict, init=False)
    _lock: threading.Lock = attrs.field(factory=threading.Lock, init=False)

    def vector(self, plan: Plan) -> list[float] | None:
        """The free parameters of a plan, if it is one of these."""
        for name in _SHARED:
            if getattr(plan, name) is not getattr(self.plan, name) and getattr(plan, name) != getattr(self.plan, name):
                return None
        return self.free.vector(plan.model)

    def filter(self, stream: Stream, series: Series) -> Filter | None:
        """That of one series of the data, unless the model can only be compiled with its parameters as constants."""
        with self._lock:
            if stream not in self._filters:
                self._filters[stream] = self._prepared(series)
            return self._filters[stream]

    def _prepared(self, series: Series) -> Filter | None:
        # An error comes again when the filter is run in the ordinary way, where its caller expects it.
        with contextlib.suppress(Exception), run.remembering_checks(self.plan, series, list(self.free.values)):
            prepared = prepare(self.plan, series, compile_model, self.free)
            prepared.init()
            return prepared if prepared.takes_theta or (not self.free.values and prepared.context.backend) else None
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.plan, self.free, self.name)


_families: collections.deque[Family] = collections.deque(maxlen=2)
"""Those that this process was last sent."""


def _received(plan: Plan, free: FreeParameters, name: str) -> Family:
    for family in list(_families):
        if family.name == name:
            return family
    _families.append(family := Family(plan, free, name))
    return family


@attrs.frozen(eq=False)
class Likelihoods:
    """A row's log-likelihood depends on its values and its stream, and not on the rows that it is run with."""

    plan_at: Callable[[Values], Plan | None]
    """It gives None for values that are ruled out."""
    data: Data
    seed: int
    instead: Callable[[Any, Series], float] | None = None
    """What gives a model's log-likelihood, if not a particle filter."""
    family: Family | None = None
    _passed: validation_cache.PassedChecks = attrs.field(factory=validation_cache.PassedChecks, init=False)

    def sharing(self, points: Sequence[Values]) -> Likelihoods:
        """The same, with the parameters that these points name as inputs of one compiled filter, if they can be."""
        floats = [sum(isinstance(value, float) for value in point.values()) for point in points]
        for point, plan in self._plans(points[at] for at in np.argsort(np.negative(floats), kind="stable")[:8]):
            if self.instead or not plan.compile or plan.blocks > 1:  # a filter of several blocks may need a team
                break
            free = FreeParameters.among(plan.model, (other.model for _, other in self._plans(_nudged(point))))
            family = Family(plan.but(seed=self.seed, summaries=None, smoother=None, checkpoint=None), free)
            shared = attrs.evolve(self, family=family)
            return shared if family.filter(*streams(self.data)[0]) and shared.holds_at(points) else self
        return self

    def holds_at(self, points: Sequence[Values]) -> bool:
        """Whether the shared filter agrees with the Python model at the last of these points, and at their extremes."""
        if self.family is None or not self.family.free.values:
            return True
        plans = [plan for _, plan in self._plans(_extremes(points)) if self.family.vector(plan) is not None]
        for stream, series in streams(self.data)[:_MOST_SERIES_COMPARED]:
            shared = self.family.filter(stream, series)
            if shared and any(shared.at(plan.model).compare(shared.context.series) for plan in plans):
                return False
        return True

    def run(
        self, job: Job, rows: Mapping[str, Row], forgiven: Errors = (), note: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood, and whether it is -inf because of an error of a kind that is `forgiven`."""
        at_once = 1
        if self.family and (shared := self.family.filter(*streams(self.data)[0])) and shared.context.backend:
            at_once = max(
                int(_TASK / (shared.context.backend.nanoseconds(shared.context) * len(streams(self.data)))), 1
            )
        records = job.run_batches(_Task(self, forgiven), rows, at_once, note=note)
        return np.array([each["value"] for each in records], float), np.array(
            ["failed" in each for each in records], bool
        )

    def __call__(self, rows: Sequence[Row], executor: Executor, forgiven: Errors = ()) -> list[float | None]:
        """The log-likelihoods here and now, with None for an error that is `forgiven`."""
        totals: list[float | None] = [0.0] * len(rows)
        plans: dict[int, Plan] = {}
        vectors: dict[int, list[float]] = {}
        made: tuple[Values | None, Plan | None, list[float] | None] = None, None, None
        for at, (values, _) in enumerate(rows):
            try:
                if values is not made[0]:  # replicates have the very same
                    plan = self.plan_at(values)
                    made = values, plan, self.family.vector(plan) if plan and self.family else None
            except forgiven:
                totals[at] = None
                continue
            if made[1] is None:
                totals[at] = -math.inf
                continue
            plans[at] = made[1]
            if made[2] is not None:
                vectors[at] = made[2]
        for own, series in streams(self.data):
            shared = self.family.filter(own, series) if self.family and vectors else None
            found = {}
            if shared:
                paths = [(*plans[at].stream, *rows[at][1], *own) for at in vectors]
                found = dict(
                    zip(vectors, shared.log_likelihoods(list(vectors.values()), self.seed, paths).tolist(), strict=True)
                )
            for at, plan in plans.items():
                if (total := totals[at]) is not None:
                    value = found.get(at, math.nan)
                    try:
                        if value != value:
                            plan = plan.but(seed=self.seed, stream=(*plan.stream, *rows[at][1], *own), checkpoint=None)
                            value = self._one(plan, rows[at][0], own, series, shared if at in found else None, executor)
                        totals[at] = total + value
                    except WorkerError:
                        raise
                    except forgiven:
                        totals[at] = None
        return totals

    def _one(
        self, plan: Plan, values: Values, own: Stream, series: Series, shared: Filter | None, executor: Executor
    ) -> float:
        """A filter that the back end has not taken whole. If it goes wrong, this gives the error."""
        if shared:
            shared = shared.at(plan.model, Randomness(self.seed, plan.stream))
            try:
                return shared.advance(shared.init()).log_likelihood
            except ImpossibleObservationError:
                return -math.inf
        # Any value but a float may change what the model does, and a zero may hide a term. Both call for new checks.
        shape = repr([each == 0 if isinstance(each, float) else each for each in values.values()])
        with validation_cache.use_cache(self._passed.setdefault((shape, own), set())):
            return self.instead(plan.model, series) if self.instead else run.log_likelihood(executor, plan, series)

    def _plans(self, points: Iterable[Values]) -> Iterator[tuple[Values, Plan]]:
        """Those of the points that are allowed. The job itself deals with the others, if it comes to them."""
        for point in points:
            plan = None
            with contextlib.suppress(Exception):
                plan = self.plan_at(point)
            if plan:
                yield point, plan


@attrs.frozen(eq=False)
class _Task:
    likelihoods: Likelihoods
    forgiven: Errors

    def __call__(self, rows: Sequence[Row], executor: Executor) -> list[dict[str, float]]:
        with np.errstate(all="ignore") if Exception in self.forgiven else contextlib.nullcontext():
            values = self.likelihoods(rows, executor, self.forgiven)
        return [{"value": -math.inf, "failed": 1} if value is None else {"value": value} for value in values]


def _nudged(point: Values) -> Iterator[Values]:
    """The point with each float in turn a little higher, and a little lower."""
    for name, value in point.items():
        if isinstance(value, float):
            step = type(value)(1e-3 * abs(value) or 1e-6)
            yield from ({**point, name: value + each} for each in (step, -step))


def _extremes(points: Sequence[Values]) -> list[Values]:
    """The last point, and a few at which some parameter is at its least or its greatest."""
    chosen = {len(points) - 1: None}
    names = [name for name in points[-1] if all(isinstance(point.get(name), float | int) for point in points)]
    for pick in (np.argmax, np.argmin):
        chosen |= dict.fromkeys(int(pick([point[name] for point in points])) for name in names)
    return [points[at] for at in list(chosen)[:_MOST_COMPARED]]
