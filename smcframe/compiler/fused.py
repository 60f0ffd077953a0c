"""The engine's use of a compiled model: one call to fetch, move and weigh a run of blocks."""

from __future__ import annotations

import math

import numpy as np

from smcframe.compiler import driver, striding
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
        dynamics, share, program = self.dynamics, context.share, self.dynamics.program
        inputs = program.inputs(moment, dynamics.substeps(moment))
        old = dynamics.readable(parents.arrays, share.size)
        if inputs is None or old is None:
            return Proposal.propagate(context.proposal, parents, moment, context)
        new, log = dynamics.empty(share.size), np.empty(share.size)
        picks, carried = (None if a is None else np.ascontiguousarray(a) for a in (parents.picks, parents.log_weights))
        arguments = (
            *(program.whole, program.sizes, inputs, dynamics.keys(context.randomness)),
            *(dynamics.addresses(old), dynamics.addresses(new), picks, carried, parents.shift, log, share.start),
        )

        def run(low: int, high: int) -> float:
            top = driver.advance(*arguments, low, high)
            if not math.isnan(top):
                return top
            for first in range(low, high, share.block):
                stop = min(first + share.block, high)
                if math.isnan(driver.advance(*arguments, first, stop)):
                    self._replay(parents, slice(first, stop), moment, context, new, log)
            return weighing.maximum(log, low, high)

        return new, weigh(log, share, max(share.each(run)))

    def stride(self, cloud: Cloud, stop: int, options: Summaries | None, context: Context) -> Stride | None:
        return striding.stride(self.dynamics, cloud, stop, options, context)

    def _replay(
        self, parents: Parents, part: slice, moment: Moment, context: Context, new: Arrays, log: np.ndarray
    ) -> None:
        """One block, by the methods that fall back on NumPy. Most often this raises the model's error."""
        batch = Batch(context.randomness, context.share.start + part.start, part.stop - part.start)
        moved = self.dynamics.transition(parents.part(part), moment, batch)
        log[part] = parents.weighted(self.dynamics.log_likelihood(moved, moment, batch), part)
        for name, array in moved.items():
            new[name][..., part] = array
