"""The log-likelihood at many values of the parameters, from one compiled filter wherever that can serve them."""

from __future__ import annotations

import collections
import contextlib
import functools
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
from smcframe.engine.interfaces import Context
from smcframe.engine.parallel import Executor
from smcframe.engine.plan import Plan
from smcframe.errors import ImpossibleObservationError, ModelError, OptionError, WorkerError
from smcframe.model import validation_cache
from smcframe.model.free_parameters import FreeParameters
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline import run
from smcframe.pipeline.jobs.collection import Data, members, streams
from smcframe.pipeline.jobs.runner import Job

Values: TypeAlias = Mapping[str, Any]
Row: TypeAlias = tuple[Values, Stream]
"""The parameters of one filter, and the stream that it draws on."""
Errors: TypeAlias = tuple[type[Exception], ...]
REFUSALS: Errors = (ModelError, OptionError)
"""How a model says that it cannot run at some values."""

_TASK = 2e8
"""The nanoseconds, by a generous guess, that one task of many filters is to take."""
MOST_SERIES_COMPARED = 3
_MOST_TEMPLATES = 8
"""How many points are tried, in search of one that the model does not refuse."""
_SHARED = ("proposal", "resampler", "particles", "block", "threshold", "stream", "compile", "device")


@attrs.frozen(eq=False)
class Family:
    """The plans that differ from `plan` in some of their model's floats alone. One filter for a series serves them all.

    Each process prepares its own filters, and keeps them from task to task.
    """

    plan: Plan
    free: FreeParameters
    name: str = attrs.Factory(lambda: secrets.token_hex(8))
    refused: set[Stream] = attrs.field(factory=set, init=False)
    """The series for which the plan's own model gave an error."""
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
                try:
                    self._filters[stream] = self._prepared(series)
                except Exception:  # it comes again when the filter is run in the ordinary way, where it is expected
                    self._filters[stream] = None
                    self.refused.add(stream)
            return self._filters[stream]

    def _prepared(self, series: Series) -> Filter | None:
        with run.remembering_checks(self.plan, series, list(self.free.values)):
            prepared = prepare(self.plan, series, compile_model, self.free)
            prepared.init()
            return prepared if prepared.takes_theta or (not self.free.values and prepared.context.backend) else None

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

    plan_at: Callable[..., Plan | None]
    """It gives None for values that are ruled out."""
    data: Data
    seed: int
    instead: Callable[[Any, Series], float] | None = None
    """What gives a model's log-likelihood, if not a particle filter."""
    family: Family | None = None
    _passed: validation_cache.PassedChecks = attrs.field(factory=validation_cache.PassedChecks, init=False)

    def sharing(self, points: Sequence[Values], compares: bool = True) -> Likelihoods:
        """The same, with the parameters that these points name as inputs of one compiled filter, if they can be."""
        floats = [sum(isinstance(value, float) for value in point.values()) for point in points]
        order = np.argsort(np.negative(floats), kind="stable")[:: max(len(points) // _MOST_TEMPLATES, 1)]
        stream, series = streams(self.data)[0]
        for point, plan in self._plans(points[at] for at in order):
            if self.instead or not plan.compile or plan.blocks > 1:  # a filter of several blocks may need a team
                break
            free = FreeParameters.among(plan.model, (other.model for _, other in self._plans(_nudged(point))))
            family = Family(plan.but(seed=self.seed, summaries=None, smoother=None, checkpoint=None), free)
            shared = attrs.evolve(self, family=family)
            if family.filter(stream, series):
                return shared if not compares or shared.holds_at(points) else self
            if not family.refused:  # so the model does not compile, and other values would not help
                break
        return self

    def holds_at(self, points: Sequence[Values]) -> bool:
        """Whether the shared filter agrees with the Python model at the last of these points, and at their extremes."""
        if self.family is None or not self.family.free.values or not points:
            return True
        plans = self._extremes(self.family, points)
        for stream, series in streams(self.data)[:MOST_SERIES_COMPARED]:
            shared = self.family.filter(stream, series)
            if shared and any(shared.at(plan.model).compare(shared.context.series) for plan in plans):
                return False
        return True

    def run(
        self, job: Job, rows: Mapping[str, Row], forgiven: Errors = (), note: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log-likelihood, and whether it is -inf because of an error of a kind that is `forgiven`."""
        records = self._records(job, rows, forgiven, note)
        return np.array([each["value"] for each in records], float), _failed(records)

    def run_by_series(
        self, job: Job, rows: Mapping[str, Row], forgiven: Errors = (), note: str | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same with a column for each series. A checkpoint that holds only totals gives them as one column."""
        records = self._records(job, rows, forgiven, note)
        name = "series" if all("series" in each for each in records) else "value"
        return np.array([np.atleast_1d(each[name]) for each in records], float), _failed(records)

    def __call__(self, rows: Sequence[Row], executor: Executor, forgiven: Errors = ()) -> list[float | None]:
        """The log-likelihoods here and now, with None for an error that is `forgiven`."""
        return _totals(self.table(rows, executor, forgiven))

    def nanoseconds(self) -> float:
        """A generous guess at the time of one row, or infinity if there is no compiled filter to ask."""
        if (context := self._context) and context.backend:
            return context.backend.nanoseconds(context) * len(members(self.data))
        return math.inf

    @property
    def at_once(self) -> int:
        """How many rows the back end needs if it is to be kept busy: one on the CPU, and many on a GPU."""
        return context.backend.filters_at_once if (context := self._context) and context.backend else 1

    @property
    def _context(self) -> Context | None:
        shared = self.family.filter(*streams(self.data)[0]) if self.family else None
        return shared.context if shared else None

    def table(self, rows: Sequence[Row], executor: Executor, forgiven: Errors = ()) -> np.ndarray:
        """`(rows, series)` log-likelihoods here and now, with NaN for an error that is `forgiven`."""
        parts = streams(self.data)
        table = np.full((len(rows), len(parts)), math.nan)
        plans: dict[int, Plan] = {}
        vectors: dict[int, list[float]] = {}
        made: tuple[Values | None, Plan | None, list[float] | None] = None, None, None
        for at, (values, _) in enumerate(rows):
            try:
                if values is not made[0]:  # replicates have the very same
                    plan = self.plan_at(values)
                    made = values, plan, self.family.vector(plan) if plan and self.family else None
            except forgiven:
                continue
            if made[1] is None:
                table[at] = -math.inf
                continue
            plans[at] = made[1]
            if made[2] is not None:
                vectors[at] = made[2]
        for column, (own, series) in enumerate(parts):
            shared = self.family.filter(own, series) if self.family and vectors else None
            found = {}
            if shared:
                paths = [(*plans[at].stream, *rows[at][1], *own) for at in vectors]
                found = dict(
                    zip(vectors, shared.log_likelihoods(list(vectors.values()), self.seed, paths).tolist(), strict=True)
                )
            for at, plan in plans.items():
                value = found.get(at, math.nan)
                try:
                    if value != value:
                        plan = plan.but(seed=self.seed, stream=(*plan.stream, *rows[at][1], *own), checkpoint=None)
                        value = self._one(plan, rows[at][0], own, series, shared if at in found else None, executor)
                except WorkerError:
                    raise
                except forgiven:
                    continue
                table[at, column] = value
        return table

    def _records(self, job: Job, rows: Mapping[str, Row], forgiven: Errors, note: str | None) -> list[dict[str, Any]]:
        return job.run_batches(
            _Task(self, forgiven), rows, max(int(_TASK / self.nanoseconds()), self.at_once), note=note
        )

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

    def _extremes(self, family: Family, points: Sequence[Values]) -> list[Plan]:
        """Among the points that the family serves: the last, and those at which a number is least or greatest."""

        @functools.cache
        def served(at: int) -> Plan | None:
            return next((plan for _, plan in self._plans([points[at]]) if family.vector(plan) is not None), None)

        orders = [np.arange(len(points))[::-1]]
        for column in _columns(points):
            orders += [np.argsort(sign * column, kind="stable") for sign in (-1, 1)]
        chosen = dict.fromkeys(next(filter(served, map(int, order)), None) for order in orders)
        return [plan for at in chosen if at is not None and (plan := served(at))]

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

    def __call__(self, rows: Sequence[Row], executor: Executor) -> list[dict[str, Any]]:
        with np.errstate(all="ignore") if Exception in self.forgiven else contextlib.nullcontext():
            table = self.likelihoods.table(rows, executor, self.forgiven)
        records: list[dict[str, Any]] = [
            {"value": -math.inf, "failed": 1} if value is None else {"value": value} for value in _totals(table)
        ]
        if table.shape[1] > 1:
            for record, row in zip(records, np.where(np.isnan(table), -math.inf, table), strict=True):
                record["series"] = row
        return records


def _failed(records: Sequence[Mapping[str, Any]]) -> np.ndarray:
    return np.array(["failed" in each for each in records], bool)


def _totals(table: np.ndarray) -> list[float | None]:
    """They are added in the order of the series, so that the sum is the same however it is asked for."""
    return [None if total != total else total for total in np.cumsum(table, axis=1)[:, -1].tolist()]


def _nudged(point: Values) -> Iterator[Values]:
    """The point with each value in turn a little higher, and a little lower."""
    for name, value in point.items():
        for sign in (1, -1):
            if (other := _moved(value, sign)) is not value:
                yield {**point, name: other}


def _moved(value: Any, sign: int) -> Any:
    """A whole number moves too, since a converter may make a float of it."""
    if isinstance(value, float) or type(value) is int:
        return value + sign * (1e-3 * abs(value) or 1e-6)
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value + sign * np.where(value == 0, 1e-6, 1e-3 * np.abs(value))
    if type(value) in (tuple, list):
        return type(value)(each if type(each) is int else _moved(each, sign) for each in value)
    return value


def _columns(points: Sequence[Values]) -> Iterator[np.ndarray]:
    """Each number's value at every point, or NaN where a point has something else there."""
    for name in points[-1]:
        values = [point.get(name) for point in points]
        try:
            table = np.array(values, np.float64).reshape(len(points), -1)
        except (TypeError, ValueError):
            rows = [_numbers(each) for each in values]
            table = np.full((len(points), max(map(len, rows))), np.nan)
            for own, row in zip(table, rows, strict=True):
                own[: len(row)] = row
        yield from (column for column in table.T if (column != column[0]).any())


def _numbers(value: Any) -> np.ndarray:
    try:
        return np.array(value, np.float64).ravel()
    except (TypeError, ValueError):
        return np.empty(0)
