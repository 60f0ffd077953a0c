"""The smoothers that follow lines of descent, made to smooth a Rao-Blackwell filter's linear part too."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother
from smcframe.engine.table import Key
from smcframe.engine.weights import weigh
from smcframe.errors import UnsupportedError
from smcframe.model.rng import Batch
from smcframe.proposals import gaussian_algebra as algebra
from smcframe.proposals.backward_gains import ANCESTORS, SHIFT, SLOPE, SPREAD, Links
from smcframe.proposals.kalman_state import LinearPart
from smcframe.smoothers import FixedLag, FixedPoint, StoredPath
from smcframe.smoothers.particles import count_distinct, with_prefix

_PATHS = 1000
"""Those that a result keeps. Each draws the linear part afresh, so even one particle gives this many."""


def counterpart(smoother: Smoother, part: LinearPart) -> Smoother:
    """The smoother that does for means and covariances what `smoother` does for points."""
    if type(smoother) is FixedLag:
        return LinearFixedLag(part, smoother.lag)
    if type(smoother) is FixedPoint:
        return LinearFixedPoint(part, smoother)
    if type(smoother) is StoredPath:
        return LinearStoredPath(part, smoother)
    raise UnsupportedError(
        f"{type(smoother).__name__} takes each particle for a point, and under rao-blackwell it is a normal "
        'distribution: use the smoother "fixed-lag", "stored-path" or "fixed-point", or another proposal.'
    )


@attrs.frozen(eq=False)
class _Linked(Smoother):
    _part: LinearPart
    follows_ancestry = True

    def _width(self, context: Context) -> int:
        """About the numbers in a step's arrays, or in a link."""
        return sum(each.width for each in context.dynamics.signature.carried.values()) + 2 * self._part.form.size**2

    def _advance(self, memory: Memory, cloud: Cloud, context: Context) -> Arrays:
        """Puts the cloud in the place of the last one, and gives the link between them."""
        before = _pop(memory, "last")
        log = memory.pop(("log_weights",), None)
        memory |= _last(cloud, context)
        weights = None if log is None else weigh(log, context.share)
        return Links(self._part, context).into(cloud, before, weights)


@attrs.frozen(eq=False)
class LinearFixedLag(_Linked):
    """As in `FixedLag`, the window is put in terms of the current particles once every `lag` steps, at a pivot.

    Between pivots one link, back to the pivot, is all that is kept up. So the cost does not grow with the lag.
    """

    lag: int

    def footprint(self, context: Context) -> float:
        return (min(self.lag, len(context.series)) + 4) * self._width(context)

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return with_prefix(cloud.arrays, "x 0") | _last(cloud, context) if self.lag else {}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        t, done = cloud.t, cloud.t - self.lag
        if not self.lag:
            return {}, Estimate(t, sample)
        memory = dict(memory)
        links = Links(self._part, context)
        estimate = None
        link = self._advance(memory, cloud, context)
        to_pivot = links.chained(_pop(memory, "pivot"), link)
        memory |= with_prefix(cloud.arrays, f"x {t}") | with_prefix(link, f"link {t}")
        if done >= 0:
            x = links.carried(_pop(memory, f"x {done}"), to_pivot)
            estimate = Estimate(done, links.sample(x, done, cloud.weights))
        if t % self.lag:
            return memory | with_prefix(to_pivot, "pivot"), estimate
        for earlier in range(t, done, -1):
            memory |= with_prefix(_step_back(memory, earlier, links), f"x {earlier}")
        _pop(memory, "chain")
        return memory, estimate

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        if t <= cloud.t - self.lag:
            return memory, None
        memory = dict(memory)
        links = Links(self._part, context)
        return memory, Estimate(t, links.sample(_step_back(memory, t, links), t, cloud.weights))


@attrs.frozen(eq=False)
class LinearFixedPoint(_Linked):
    """Keeps one step's arrays, and the link back to them."""

    _plain: FixedPoint

    def prepare(self, context: Context) -> Smoother:
        self._plain.prepare(context)
        return self

    def footprint(self, context: Context) -> float:
        return 5 * self._width(context)

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return with_prefix(cloud.arrays, "x") | _last(cloud, context) if cloud.t == self._plain.at else {}

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        if cloud.t <= self._plain.at:
            memory = self.start(cloud, sample, context)
        else:
            memory = dict(memory)
            link = self._advance(memory, cloud, context)
            memory |= with_prefix(Links(self._part, context).chained(_pop(memory, "chain"), link), "chain")
        return memory, self._followed(cloud.t, memory, cloud, context) if memory else None

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        return memory, self._followed(0, memory, cloud, context) if self._plain.at == 0 and t == cloud.t else None

    def review(self, result: Any) -> None:
        self._plain.review(result)

    def _followed(self, row: int, memory: Memory, cloud: Cloud, context: Context) -> Estimate:
        memory = dict(memory)
        links = Links(self._part, context)
        chain = _pop(memory, "chain")
        sample = links.sample(links.carried(_pop(memory, "x"), chain), self._plain.at, cloud.weights)
        return Estimate(row, sample, _distinct(chain, context))


@attrs.frozen(eq=False)
class LinearStoredPath(_Linked):
    """Goes back through the history, along the last particles' lines of descent."""

    _plain: StoredPath
    needs_history = True

    def footprint(self, context: Context) -> float:
        return 5 * self._width(context)

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        return {("shared", "steps"): np.array(cloud.t)}

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        if not self._plain.marginals:
            return memory, None
        memory = dict(memory)
        links = Links(self._part, context)
        chain = _pop(memory, "chain")
        then = context.history.cloud(t, context.share)
        if t:
            memory |= with_prefix(links.chained(self._link(then, context), chain), "chain")
        sample = links.sample(links.carried(then.arrays, chain), t, cloud.weights)
        return memory, Estimate(t, sample, _distinct(chain, context))

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        """Equally weighted paths: a line of descent by its weight, and then the linear part given that line."""
        share = context.share
        steps = int(memory["shared", "steps"])
        part = self._part
        batch = Batch(context.randomness.child("paths"), 0, _PATHS)
        running = np.cumsum(share.whole(context.history.cloud(steps, share).weights.values))
        numbers = np.searchsorted(running, batch.noise("lines", 0).uniform() * running[-1])
        normals, rows = batch.noise("linear part", 0).normal((part.form.size,)), []
        for t in range(steps, 0, -1):
            cloud = context.history.cloud(t, share)
            x = Lineage.of(numbers, share).take(cloud.arrays | self._link(cloud, context))
            points = part.at(x, normals)
            rows.append(points | context.dynamics.derived(points, context.series.moment(t), batch))
            free = batch.noise("linear part", t).normal((x[SPREAD].shape[1],))
            normals = x[SHIFT] + algebra.applied(x[SLOPE], normals) + algebra.applied(x[SPREAD], free)
            numbers = x[ANCESTORS]
        return {("paths", name): np.stack([row[name] for row in rows[::-1]]) for name in context.summarised}

    def review(self, result: Any) -> None:
        self._plain.review(result)

    def _link(self, cloud: Cloud, context: Context) -> Arrays:
        before, log, _ = context.history.entry(cloud.t - 1)
        weights = weigh(log, context.share) if context.dynamics.moments else None
        return Links(self._part, context).into(cloud, before, weights)


def _distinct(chain: Arrays, context: Context) -> dict[str, int]:
    count = count_distinct(Lineage.of(chain[ANCESTORS], context.share)) if chain else context.share.total
    return {"distinct particles": count}


def _step_back(memory: Memory, t: int, links: Links) -> Arrays:
    """Takes out step `t`, in terms of the step where the chain began. Steps up to the pivot have no link."""
    chain = _pop(memory, "chain")
    memory |= with_prefix(links.chained(_pop(memory, f"link {t}"), chain), "chain")
    return links.carried(_pop(memory, f"x {t}"), chain)


def _last(cloud: Cloud, context: Context) -> Memory:
    weights: Memory = {("log_weights",): cloud.weights.log} if context.dynamics.moments else {}
    return with_prefix(cloud.arrays, "last") | weights


def _pop(memory: Memory, group: str) -> Arrays:
    return {key[1]: memory.pop(key) for key in [key for key in memory if key[0] == group]}
