"""Many filters at many parameter values, taken through the data side by side: the particles of SMC2."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Cloud
from smcframe.engine.filter import Filter
from smcframe.engine.interfaces import Many
from smcframe.engine.state import FilterState
from smcframe.engine.weights import weigh
from smcframe.errors import ImpossibleObservationError
from smcframe.executors import Executor
from smcframe.inference.filters import members_at
from smcframe.inference.priors import Priors
from smcframe.model.rng import Stream
from smcframe.pipeline.jobs.collection import streams
from smcframe.pipeline.jobs.likelihoods import REFUSALS, Likelihoods


@attrs.frozen(eq=False)
class Filters:
    """Every array has a row for each filter."""

    points: np.ndarray
    """The parameters, on the free scale."""
    log_priors: np.ndarray
    thetas: np.ndarray
    """The compiled filter's inputs and then a 0, or NaN if it does not serve this point."""
    log_likelihoods: np.ndarray
    clouds: np.ndarray
    """The bits of the particles' rows, and then their log-weights."""

    def take(self, rows: Any) -> Filters:
        return Filters(*(array[rows] for array in attrs.astuple(self, recurse=False)))

    def replaced(self, chosen: np.ndarray, others: Filters) -> Filters:
        """With the rows of `others` where `chosen` is true."""
        arrays = [array.copy() for array in attrs.astuple(self, recurse=False)]
        for array, other in zip(arrays, attrs.astuple(others.take(chosen), recurse=False), strict=True):
            array[chosen] = other
        return Filters(*arrays)

    @classmethod
    def joined(cls, parts: Sequence[Filters]) -> Filters:
        return cls(*map(np.concatenate, zip(*(attrs.astuple(each, recurse=False) for each in parts), strict=True)))


@attrs.frozen(eq=False)
class Advance:
    """A task: it takes some filters from step `t` to `stop`, or runs new ones at some points from x0 to `stop`.

    It gives them, with the log-likelihood of each step, and with how many of them the model refused.
    """

    likelihoods: Likelihoods
    priors: Priors
    shape: tuple[int, ...]
    """That of a cloud."""
    t: int
    stop: int

    def __call__(self, item: tuple[Any, list[Stream]], executor: Executor) -> tuple[Filters, np.ndarray, int]:
        given, paths = item
        filters = given if isinstance(given, Filters) else self._made(given)
        increments, clouds = np.full((len(paths), self.stop - self.t), np.nan), np.zeros((len(paths), *self.shape))
        alive = filters.log_likelihoods + filters.log_priors > -math.inf
        served, shared = np.flatnonzero(alive & (filters.thetas[:, -1] == 0)), self._shared()
        if shared and shared.context.backend and len(served):
            own = [(*shared.plan.stream, *paths[at]) for at in served.tolist()]
            many = Many(filters.thetas[served, :-1].tolist(), self.likelihoods.seed, own, None, self.t, self.stop)
            many = many._replace(clouds=filters.clouds[served] if self.t else None)
            if found := shared.context.backend.run_many(many, shared.context):
                increments[served], clouds[served] = found
        increments[~alive], refused = -math.inf, 0
        for at in np.flatnonzero(np.isnan(increments[:, -1])).tolist():
            increments[at] = -math.inf
            try:
                self._one(filters.take(at), paths[at], increments[at], clouds[at])
            except REFUSALS:
                refused += 1
        totals = np.cumsum(np.column_stack([filters.log_likelihoods, increments]), axis=1)[:, -1]
        return attrs.evolve(filters, log_likelihoods=totals, clouds=clouds), increments, refused

    def _shared(self) -> Filter | None:
        family = self.likelihoods.family
        return family.filter(*streams(self.likelihoods.data)[0]) if family else None

    def _made(self, points: np.ndarray) -> Filters:
        family, count = self.likelihoods.family, len(points)
        thetas = np.full((count, 1 + (len(family.free.values) if family else 0)), np.nan)
        log_priors = np.array(list(map(self.priors.log_density, points)))
        for at in np.flatnonzero(log_priors > -math.inf).tolist() if family else ():
            try:
                members = members_at(self.likelihoods, self.priors.transforms.constrain(points[at]))
            except REFUSALS:  # it is met again, and counted, when the filter is run by itself
                continue
            if members and members[0].shared:
                thetas[at] = [*members[0].theta, 0.0]
        return Filters(points, log_priors, thetas, np.zeros(count), np.empty((count, 0, 0)))

    def _one(self, row: Filters, stream: Stream, increments: np.ndarray, cloud: np.ndarray) -> None:
        """A filter that the back end has not taken. The steps from an impossible observation on are left at -inf."""
        members = members_at(self.likelihoods, self.priors.transforms.constrain(row.points))
        if members is None:
            return
        own = members[0].filter(stream)
        last = own.init().cloud
        if self.t:
            last = Cloud(self.t, _arrays(row.clouds, last), weigh(row.clouds[-1].copy(), own.context.share))
        for step in range(len(increments)):
            try:
                state = own.advance(FilterState(last, 0.0, {}), steps=1)
            except ImpossibleObservationError:
                return
            last, increments[step] = state.cloud, state.log_likelihood
        cloud[...] = packed(last)


def packed(cloud: Cloud) -> np.ndarray:
    size = len(cloud.weights.log)
    rows = [np.ascontiguousarray(array).reshape(-1, size).view(np.float64) for array in cloud.arrays.values()]
    return np.vstack([*rows, cloud.weights.log])


def _arrays(rows: np.ndarray, like: Cloud) -> dict[str, np.ndarray]:
    arrays, first = {}, 0
    for name, array in like.arrays.items():
        width = array.size // array.shape[-1]
        arrays[name] = rows[first : first + width].copy().view(array.dtype).reshape(array.shape)
        first += width
    return arrays
