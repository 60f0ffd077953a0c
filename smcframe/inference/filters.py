"""The filters behind a likelihood, for samplers that need more of them than its value: their clouds and their paths."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import attrs
import numpy as np

from smcframe.backends import compile_model
from smcframe.data.series import Series
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.filter import Filter, prepare
from smcframe.engine.history import History
from smcframe.engine.plan import Plan
from smcframe.errors import ImpossibleObservationError
from smcframe.inference.likelihood import Source, made
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Batch, Randomness, Stream
from smcframe.model.signature import Signature, visible
from smcframe.pipeline import run
from smcframe.pipeline.jobs.collection import local_values, streams
from smcframe.pipeline.jobs.likelihoods import Likelihoods, Values
from smcframe.pipeline.jobs.panel import PanelLikelihoods
from smcframe.pipeline.pipeline import Pipeline


def changed(source: Source, change: Callable[[Pipeline], Pipeline]) -> Source:
    """A source of the same pipelines, each with a change to its parts."""
    return change(source) if isinstance(source, Pipeline) else functools.partial(_changed, source, change)


def _changed(source: Source, change: Callable[[Pipeline], Pipeline], values: Values, /) -> Pipeline | None:
    pipeline = made(source, values)
    return pipeline and change(pipeline)


@attrs.frozen(eq=False, slots=False)
class Member:
    """One series of the data, with its model at some values. Its filters run in the calling process."""

    plan: Plan
    series: Series
    seed: int
    own: Stream
    shared: Filter | None
    """The compiled filter that serves all values, if it serves these."""
    theta: list[float]

    @functools.cached_property
    def prepared(self) -> Filter:
        return self.shared or self.prepare(self.plan)

    @property
    def dynamics(self) -> Dynamics:
        """The model as NumPy."""
        return Dynamics(self.plan.model, self.prepared.context.dynamics.signature)

    def prepare(self, plan: Plan) -> Filter:
        plan = plan.but(seed=self.seed, summaries=None, smoother=None, checkpoint=None)
        with run.remembering_checks(plan, self.series):
            return prepare(plan, self.series, compile_model)

    def key(self, stream: Stream) -> Randomness:
        return Randomness(self.seed, (*self.plan.stream, *stream, *self.own))

    def filter(self, stream: Stream, table: np.ndarray | None = None) -> Filter:
        return self.prepared.at(self.plan.model if self.shared else None, self.key(stream), table)

    def log_likelihood(self, stream: Stream, table: np.ndarray) -> float:
        found = self.prepared.log_likelihoods([self.theta], self.seed, [self.key(stream).stream], table).item()
        if found == found:
            return found
        own = self.filter(stream, table)
        try:
            return own.advance(own.init()).log_likelihood
        except ImpossibleObservationError:
            return -math.inf

    def described(self, path: np.ndarray, number: int) -> Arrays:
        """A path's components and derived values from step 1 on, as a record of `Posterior.trajectories`."""
        dynamics, series = self.dynamics, self.prepared.context.series
        x, batch = unpacked(path.T, dynamics.signature), Batch(self.key(("derived",)), 0, 1)
        found = {name: np.moveaxis(array[..., 1:], -1, 0) for name, array in visible(x).items()}
        with np.errstate(all="ignore"):
            derived = [
                dynamics.derived({name: array[..., t : t + 1] for name, array in x.items()}, series.moment(t), batch)
                for t in range(1, len(path) if dynamics.signature.derived else 0)
            ]
        found |= {name: np.stack([each[name][..., 0] for each in derived]) for name in dynamics.signature.derived}
        return {f"{number} {array.dtype} {name}": array for name, array in found.items()}


def members_at(likelihoods: Likelihoods, values: Values) -> list[Member] | None:
    """None if these values are ruled out."""
    if isinstance(likelihoods, PanelLikelihoods):
        parts = [members_at(part, local_values(likelihoods.data, n, values)) for n, part in likelihoods.parts.items()]
        return None if None in parts else [member for part in parts for member in part or ()]
    plan, family = likelihoods.plan_at(values), likelihoods.family
    if plan is None:
        return None
    theta, found = family.vector(plan) if family else None, []
    for own, series in streams(likelihoods.data):
        shared = family.filter(own, series) if family and theta is not None else None
        found.append(Member(plan, series, likelihoods.seed, own, shared, theta if shared and theta else []))
    return found


def unpacked(rows: np.ndarray, signature: Signature) -> Arrays:
    """The carried arrays, from their values as the rows of one array of floats."""
    arrays: Arrays = {}
    first = 0
    for name, form in signature.carried.items():
        arrays[name] = rows[first : first + form.width].reshape(*form.rows, -1).astype(form.dtype)
        first += form.width
    return arrays


class _Ancestry(History):
    """Keeps the steps in the batches in which they come, since one path is all that is read of them."""

    def __init__(self) -> None:
        super().__init__()
        self.batches: list[tuple[Arrays, np.ndarray, np.ndarray]] = []

    def add(self, cloud: Cloud) -> None:
        ancestors = np.empty(0, np.int64) if cloud.lineage is None else cloud.lineage.ancestors
        arrays = {name: array[None] for name, array in cloud.arrays.items()}
        self.batches.append((arrays, ancestors[None], np.array([cloud.lineage is not None])))

    def add_many(
        self, first: int, arrays: Arrays, log_weights: np.ndarray, ancestors: np.ndarray, resampled: np.ndarray
    ) -> None:
        self.batches.append((arrays, ancestors, resampled))


def drawn_path(own: Filter, rng: np.random.Generator) -> np.ndarray:
    """Runs a filter, and traces one of its last particles back. Gives the carried values, a row a step from x0 on."""
    own = own.keeping(ancestry := _Ancestry())
    running = np.cumsum(own.advance(own.init()).cloud.weights.values)
    particle, parts = int(np.searchsorted(running, rng.random() * running[-1], "right")), []
    for arrays, ancestors, resampled in reversed(ancestry.batches):
        picks = []
        for step, has_ancestors in reversed(list(enumerate(resampled.tolist()))):
            picks.append(particle)
            particle = ancestors.item(step, particle) if has_ancestors else particle
        steps = np.arange(len(picks))
        chosen = (arrays[name][steps, ..., picks[::-1]] for name in own.context.dynamics.signature.carried)
        parts.append(np.hstack([each.reshape(len(picks), -1) for each in chosen], dtype=np.float64))
    return np.vstack(parts[::-1])
