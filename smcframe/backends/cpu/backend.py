"""The engine's use of a compiled model: one call to fetch, move and weigh a run of blocks."""

from __future__ import annotations

import math

import numpy as np

from smcframe.backends.cpu import loop, propagate
from smcframe.backends.cpu.dynamics import CompiledDynamics
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.cloud import Arrays, Cloud, Parents
from smcframe.engine.interfaces import Context, Proposal, StepBatch
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.weights import Weights, weigh
from smcframe.kernels import weights
from smcframe.model.rng import Batch


class CpuBackend:
    """Gives the bits that `dynamics` gives block by block."""

    def __init__(self, dynamics: CompiledDynamics) -> None:
        self.dynamics = dynamics

    def mismatch(self, series: Series, last_row_only: bool) -> str | None:
        return self.dynamics.mismatch(series, last_row_only)

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        dynamics, share, program = self.dynamics, context.share, self.dynamics.program
        inputs = program.inputs(moment, dynamics.substeps(moment))
        olds = [dynamics.readable(each.arrays, next(iter(each.arrays.values())).shape[-1]) for each in parents.sources]
        readable = [(source, old) for source, old in zip(parents.sources, olds, strict=True) if old is not None]
        if inputs is None or len(readable) < len(olds):
            return Proposal.propagate(context.proposal, parents, moment, context)
        new = dynamics.empty(share.size)
        log = np.empty(share.size)
        keys = dynamics.keys(context.randomness)
        targets = dynamics.addresses(new)
        carried = None if parents.log_weights is None else np.ascontiguousarray(parents.log_weights)

        def advance(low: int, high: int) -> float:
            top = -math.inf
            for source, old in readable:
                start, stop = source.within(low, high)
                if start < stop and not math.isnan(top):
                    own = propagate.advance(
                        program.whole, program.sizes, inputs, keys, dynamics.addresses(old) - 8 * source.first,
                        targets, source.picks, carried, parents.shift, log, share.start, start, stop,
                    )  # fmt: skip
                    top = top if own <= top else own
            return top

        def run(low: int, high: int) -> float:
            if not math.isnan(top := advance(low, high)):
                return top
            for first in range(low, high, share.block):
                stop = min(first + share.block, high)
                if math.isnan(advance(first, stop)):
                    self._replay(parents, slice(first, stop), moment, context, new, log)
            return weights.maximum(log, low, high)

        return new, weigh(log, share, max(share.each(run)))

    def derived(self, arrays: Arrays, moment: Moment, context: Context) -> Arrays | None:
        dynamics, share = self.dynamics, context.share
        tables, inputs = dynamics.deriving, dynamics.program.inputs(moment, 1)
        if tables is None or inputs is None or (old := dynamics.readable(arrays, share.size)) is None:
            return None
        new, key = dynamics.empty(share.size, dynamics.signature.derived), context.randomness.key
        rows = (dynamics.addresses(old), dynamics.addresses(new))
        keys = (key("transition"), key("derived"))
        tops = share.sweep(propagate.advance, *tables, inputs, keys, *rows, None, None, 0.0, None, share.start)
        return None if any(map(math.isnan, tops)) else new

    def run_steps(self, cloud: Cloud, stop: int, options: Summaries | None, context: Context) -> StepBatch | None:
        return loop.run_steps(self.dynamics, cloud, stop, options, context)

    def _replay(
        self, parents: Parents, part: slice, moment: Moment, context: Context, new: Arrays, log: np.ndarray
    ) -> None:
        """One block, by the methods that fall back on NumPy. Most often this raises the model's error."""
        batch = Batch(context.randomness, context.share.start + part.start, part.stop - part.start)
        moved = self.dynamics.transition(parents.part(part), moment, batch)
        log[part] = parents.weighted(self.dynamics.log_likelihood(moved, moment, batch), part)
        for name, array in moved.items():
            new[name][..., part] = array
