"""The block particle filter (Rebeschini and van Handel, 2015)."""

from __future__ import annotations

import math
from collections.abc import Iterable

import attrs
import numpy as np
import scipy

from smcframe.data.moment import Moment
from smcframe.distributions import Distribution
from smcframe.engine.ancestors import Lineage
from smcframe.engine.by_rows import Chunks, Transpose, joined
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context, derived_field, holding
from smcframe.engine.method import Analysis
from smcframe.engine.parallel import Communicator
from smcframe.engine.partition import Share
from smcframe.engine.summaries.residuals import row_by_row
from smcframe.engine.weights import weigh
from smcframe.errors import OptionError, UnsupportedError
from smcframe.methods.base import Mixing, stacked, unstacked
from smcframe.methods.innovations import is_correlated
from smcframe.methods.localisation import Geography
from smcframe.model.dynamics import present_values
from smcframe.model.error_messages import bad_value
from smcframe.model.rng import Batch
from smcframe.model.step import Step
from smcframe.support.validation import whole


def _size(given: int | None) -> int | None:
    return None if given is None else whole("size", given)


def _blocks(given: Iterable[Iterable[int]] | None) -> tuple[tuple[int, ...], ...] | None:
    try:
        return None if given is None else tuple(tuple(whole("A site in blocks", s, 0) for s in each) for each in given)
    except TypeError:
        raise OptionError(f"blocks is {given!r}: give lists of the sites' numbers, such as [[0, 1], [2]].") from None


@attrs.frozen(eq=False)
class _Partition:
    """One worker's blocks, with their rows of the state."""

    blocks: Chunks
    transpose: Transpose
    firsts: np.ndarray
    """Where each block's rows begin, among the worker's own."""
    shared: np.ndarray
    """The rows that belong to all the sites."""
    block_of_column: np.ndarray
    sums: scipy.sparse.csr_array
    """Adds up the observed columns of each block."""


@attrs.frozen(kw_only=True)
class Block(Mixing):
    """A particle filter that weighs and resamples each block of sites apart, by the observations nearest to it.

    Whole particles move, and are then pasted together from each block's survivors. The likelihood is the product of
    the blocks' mean weights. The error grows with the size of a block, and not with the number of them. But the ties
    between blocks are cut at each step, which more particles do not mend.

    Give `size`, the number of consecutive sites in a block (1 by default), or `blocks`, lists of the sites' numbers.
    For a component that belongs to all the sites, the blocks each choose an equal share of the new particles.
    """

    size: int | None = attrs.field(default=None, converter=_size)
    blocks: tuple[tuple[int, ...], ...] | None = attrs.field(default=None, converter=_blocks)
    _partition: _Partition = derived_field()
    approximation = "it takes the blocks to be independent at each step"
    resamples_always = True

    def __attrs_post_init__(self) -> None:
        if self.size is not None and self.blocks is not None:
            raise OptionError("The block method was given both size= and blocks=: give one of them.")

    def block_of_site(self, sites: int) -> np.ndarray:
        """The number of each site's block."""
        if self.blocks is None:
            return np.arange(sites) // (self.size or 1)
        listed = [site for each in self.blocks for site in each]
        if sorted(listed) != list(range(sites)) or not all(self.blocks):
            raise OptionError(
                f"blocks must list each of the model's sites once, by their numbers from 0 to {sites - 1}."
            )
        return np.repeat(np.arange(len(self.blocks)), list(map(len, self.blocks)))[np.argsort(listed)]

    def prepare(self, context: Context) -> Block:
        if context.resampler.sort_by is not None:
            raise UnsupportedError("The block method resamples each block apart, so the resampler cannot have sort_by.")
        geography = Geography.of(context.dynamics, "block")
        block_of_site = self.block_of_site(len(geography.sites))
        blocks = Chunks(int(block_of_site.max()) + 1, context.share.communicator, least=1)
        of_row = np.where(geography.site_of_row < 0, -1, block_of_site[geography.site_of_row])
        rows = np.flatnonzero((of_row >= blocks.own.start) & (of_row < blocks.own.stop))
        rows = rows[np.argsort(of_row[rows], kind="stable")]
        of_column = block_of_site[geography.nearest_sites(geography.observed)]
        entries = np.ones(len(of_column)), (of_column, np.arange(len(of_column)))
        partition = _Partition(
            blocks,
            Transpose.of_rows(rows, context.share),
            np.searchsorted(of_row[rows], np.arange(blocks.own.start, blocks.own.stop + 1)),
            np.flatnonzero(of_row < 0),
            of_column,
            scipy.sparse.csr_array(entries, shape=(blocks.count, len(of_column))),
        )
        return holding(self, _partition=partition)

    def footprint(self, context: Context) -> float:
        return 2 * self._partition.blocks.count

    def analyse(self, x: Arrays, moment: Moment, context: Context) -> Analysis:
        partition, share, forms = self._partition, context.share, context.dynamics.signature.carried
        scores = context.map(lambda own, at, batch: self._scores(own, at, batch, context), x, moment)[""]
        ancestors, facts = self._resampled(
            Transpose.of_chunks(partition.blocks, share).to_rows(scores), moment, context
        )
        increments, ess, distinct = joined(facts, share.communicator).T
        lineage = self._in_turn(ancestors, share)
        lineage.fertile = 0 if share.start else int(distinct.min())

        def mix(states: list[Arrays]) -> list[Arrays]:
            table = stacked(states, forms)
            own = partition.transpose.to_rows(table)
            new = np.empty(own.shape)

            def paste(blocks: slice) -> None:
                for block in range(blocks.start, blocks.stop):
                    rows = slice(*partition.firsts[block : block + 2])
                    own[rows].take(ancestors[block], -1, new[rows], "clip")

            partition.blocks.each(paste)
            pasted = partition.transpose.to_particles(new, len(table))
            if len(partition.shared):
                pasted[partition.shared] = lineage.take({"": table[partition.shared]})[""]
            return unstacked(pasted, forms)

        notes = {"block log-likelihoods": increments}
        return Analysis(
            mix([x])[0], float(increments.sum()), notes=notes, mix=mix, ess=float(ess.min()), lineage=lineage
        )

    def _scores(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> Arrays:
        """The log density of each block's observations, for each particle."""
        dynamics = context.dynamics
        step = Step(dynamics, "observation", x, moment, batch)
        terms = np.zeros((len(moment.y), batch.size))
        for name, distribution in dynamics.distributions(step).items():
            output = dynamics.signature.outputs[name]
            value, observed = present_values(output, moment)
            if value is None:
                continue
            if np.ptp(self._partition.block_of_column[output.columns]) == 0:
                terms[output.first] = dynamics._log_density(name, distribution, step)
            else:
                own = _by_column(distribution, value, step, context)
                terms[output.columns] = own if observed is None else np.where(observed, own, 0.0)
                if not (terms[output.columns] < np.inf).all():
                    raise bad_value(f"the log density of {name!r}", own, ~(own < np.inf), distribution, step)
        return {"": self._partition.sums @ terms}

    def _resampled(self, scores: np.ndarray, moment: Moment, context: Context) -> tuple[np.ndarray, np.ndarray]:
        """For each of this worker's blocks: its ancestors; and its log-likelihood, ESS and distinct ancestors."""
        alone = Share(context.share.total, context.share.batch, Communicator())
        ancestors, facts = np.empty(scores.shape, np.int64), np.empty((len(scores), 3))
        for at, log_weights in enumerate(scores):
            weights = weigh(np.ascontiguousarray(log_weights), alone)
            if weights.log_mean == -math.inf:
                ancestors[at], facts[at] = np.arange(alone.total), (-math.inf, 0, 0)
                continue
            # The first block draws as the bootstrap filter does, at the start of the next step.
            block = self._partition.blocks.own.start + at
            randomness = context.randomness.child("block", block) if block else context.randomness
            lineage = context.resampler.select(
                {}, weights, moment.t + 1, attrs.evolve(context, share=alone, randomness=randomness)
            )
            ancestors[at], facts[at] = lineage.ancestors, (weights.log_mean, weights.ess, lineage.fertile)
        return ancestors, facts

    def _in_turn(self, ancestors: np.ndarray, share: Share) -> Lineage:
        """For each new particle, its ancestor in one of the blocks, which take turns."""
        blocks, places = self._partition.blocks, np.arange(share.total)
        turns = places * blocks.count // share.total if blocks.count > share.total else places % blocks.count
        is_here = (turns >= blocks.own.start) & (turns < blocks.own.stop)
        chosen = np.zeros(share.total, np.int64)
        chosen[is_here] = ancestors[turns[is_here] - blocks.own.start, places[is_here]]
        return Lineage.of(share.own(share.communicator.sum(chosen)), share)


def _by_column(distribution: Distribution, value: np.ndarray, step: Step, context: Context) -> np.ndarray:
    joint = is_correlated(distribution)
    terms = None if joint else context.dynamics._guarded(row_by_row(distribution).log_prob, step, value)
    if terms is None or np.ndim(terms) < 2:
        raise UnsupportedError(
            f"{step._place()} gives {type(distribution).__name__}, which ties together columns that are in different "
            "blocks: put them in one block, or give them separate distributions."
        )
    return terms
