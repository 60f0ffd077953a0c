"""The engine's use of a compiled model: one call to fetch, move and weigh a run of blocks."""

from __future__ import annotations

import functools
import math

import numpy as np

from smcframe.compiler import driver, recycling, striding
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.engine.cloud import Arrays, Cloud, Parents
from smcframe.engine.context import Context, Stride
from smcframe.engine.summaries import Summaries
from smcframe.engine.weights import Weights, weigh
from smcframe.kernels import weighing
from smcframe.model.randomness import Batch
from smcframe.model.step import Moment
from smcframe.proposals.base import Proposal


class FusedModel:
    """Gives the bits that `dynamics` gives block by block."""

    def __init__(self, dynamics: CompiledDynamics) -> None:
        self.dynamics = dynamics

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        dynamics, share = self.dynamics, context.share
        inputs, sources = dynamics.program.inputs(moment, dynamics.substeps(moment)), []
        for source in parents.sources:
            if old := dynamics.readable(source.arrays, next(iter(source.arrays.values())).shape[-1]):
                sources.append(source._replace(arrays=old))
        if inputs is None or len(sources) < len(parents.sources):
            return Proposal.propagate(context.proposal, parents, moment, context)
        new, log = dynamics.empty(share.size), np.empty(share.size)
        readable = Parents(sources, parents.log_weights, parents.shift, parents.lineage)
        advance = functools.partial(dynamics.advance, readable, inputs, new, log, context)

        def run(low: int, high: int) -> float:
            if not math.isnan(top := advance(low, high)):
                return top
            for first in range(low, high, share.block):
                stop = min(first + share.block, high)
                if math.isnan(advance(first, stop)):
                    self._replay(parents, slice(first, stop), moment, context, new, log)
            return weighing.maximum(log, low, high)

        return new, weigh(log, share, max(share.each(run)))

    def derived(self, arrays: Arrays, moment: Moment, context: Context) -> Arrays | None:
        dynamics, share = self.dynamics, context.share
        tables, inputs = dynamics.deriving, dynamics.program.inputs(moment, 1)
        if tables is None or inputs is None or (old := dynamics.readable(arrays, share.size)) is None:
            return None
        new, key = dynamics.empty(share.size, dynamics.signature.derived), context.randomness.key
        rows, keys = (dynamics.addresses(old), dynamics.addresses(new)), (key("transition"), key("derived"))
        tops = share.sweep(driver.advance, *tables, inputs, keys, *rows, None, None, 0.0, None, share.start)
        return None if any(map(math.isnan, tops)) else new

    def stride(self, cloud: Cloud, stop: int, options: Summaries | None, context: Context) -> Stride | None:
        if context.share.alone:
            return striding.stride(self.dynamics, cloud, stop, options, context) if stop > cloud.t + 1 else None
        return None if options else recycling.stride(self.dynamics, cloud, stop, context)

    def _replay(
        self, parents: Parents, part: slice, moment: Moment, context: Context, new: Arrays, log: np.ndarray
    ) -> None:
        """One block, by the methods that fall back on NumPy. Most often this raises the model's error."""
        batch = Batch(context.randomness, context.share.start + part.start, part.stop - part.start)
        moved = self.dynamics.transition(parents.part(part), moment, batch)
        log[part] = parents.weighted(self.dynamics.log_likelihood(moved, moment, batch), part)
        for name, array in moved.items():
            new[name][..., part] = array
