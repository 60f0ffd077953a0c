"""The smoothers that follow lines of descent, made to smooth a Rao-Blackwell filter's linear part too."""

from __future__ import annotations

import attrs

from smcframe.engine.cloud import Arrays, Cloud, Sample
from smcframe.engine.context import Context
from smcframe.engine.weights import weigh
from smcframe.errors import UnsupportedError
from smcframe.proposals.linear_part import LinearPart
from smcframe.proposals.links import Links
from smcframe.smoothers import FixedLag
from smcframe.smoothers.base import Estimate, Memory, Smoother


def counterpart(smoother: Smoother, part: LinearPart) -> Smoother:
    """The smoother that does for means and covariances what `smoother` does for points."""
    if type(smoother) is FixedLag:
        return LinearFixedLag(part, smoother.lag)
    raise UnsupportedError(
        f"{type(smoother).__name__} takes each particle for a point, and under rao-blackwell it is a normal "
        'distribution: use the smoother "fixed-lag", "stored-path" or "fixed-point", or another proposal.'
    )


@attrs.frozen(eq=False)
class _Linked(Smoother):
    _part: LinearPart

    def _width(self, context: Context) -> int:
        """About the numbers in a step's arrays, or in a link."""
        return (
            sum(each.width for each in context.dynamics.signature.carried.values())
            + 2 * self._part.form.size**2
        )

    def _advance(self, memory: Memory, cloud: Cloud, context: Context) -> Arrays:
        """Puts the cloud in the place of the last one, and gives the link between them."""
        before, log = _pop(memory, "last"), memory.pop(("log_weights",), None)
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
        return _named("x 0", cloud.arrays) | _last(cloud, context) if self.lag else {}

    def update(
        self, memory: Memory, cloud: Cloud, sample: Sample, context: Context
    ) -> tuple[Memory, Estimate | None]:
        t, done = cloud.t, cloud.t - self.lag
        if not self.lag:
            return {}, Estimate(t, sample)
        memory, links, estimate = dict(memory), Links(self._part, context), None
        link = self._advance(memory, cloud, context)
        to_pivot = links.chained(_pop(memory, "pivot"), link)
        memory |= _named(f"x {t}", cloud.arrays) | _named(f"link {t}", link)
        if done >= 0:
            x = links.carried(_pop(memory, f"x {done}"), to_pivot)
            estimate = Estimate(done, links.sample(x, done, cloud.weights))
        if t % self.lag:
            return memory | _named("pivot", to_pivot), estimate
        for earlier in range(t, done, -1):
            memory |= _named(f"x {earlier}", _step_back(memory, earlier, links))
        _pop(memory, "chain")
        return memory, estimate

    def backward(
        self, memory: Memory, t: int, cloud: Cloud, context: Context
    ) -> tuple[Memory, Estimate | None]:
        if t <= cloud.t - self.lag:
            return memory, None
        memory, links = dict(memory), Links(self._part, context)
        return memory, Estimate(t, links.sample(_step_back(memory, t, links), t, cloud.weights))


def _step_back(memory: Memory, t: int, links: Links) -> Arrays:
    """Takes out step `t`, in terms of the step where the chain began. Steps up to the pivot have no link."""
    chain = _pop(memory, "chain")
    memory |= _named("chain", links.chained(_pop(memory, f"link {t}"), chain))
    return links.carried(_pop(memory, f"x {t}"), chain)


def _last(cloud: Cloud, context: Context) -> Memory:
    weights: Memory = {("log_weights",): cloud.weights.log} if context.dynamics.moments else {}
    return _named("last", cloud.arrays) | weights


def _named(group: str, arrays: Arrays) -> Memory:
    return {(group, name): array for name, array in arrays.items()}


def _pop(memory: Memory, group: str) -> Arrays:
    return {key[1]: memory.pop(key) for key in [key for key in memory if key[0] == group]}
