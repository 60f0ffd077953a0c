"""Whether the genetic filter's coding has cost it the signal: bounds too narrow, codes too coarse, or a stall."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context
from smcframe.engine.summaries import moments
from smcframe.engine.summaries.residuals import residuals
from smcframe.model.rng import Batch
from smcframe.proposals.genes import MOST_BITS, Gene
from smcframe.result.data import ResultData

_RESIDUALS = "filtered residuals"
_CREEP = "mutate=smcframe.proposals.operators.creep_mutation"
_PILE = 0.1
"""The weight on a bound, beyond that of two even codes, that counts as a pile."""
_HEAP = 0.75
"""A pile so large that one step of it is enough."""
_STALL = 8.0
"""Standard normal residuals pass this log-likelihood ratio, plus the log of their number, with a chance below
1 in 1,000."""


def notes(genes: Sequence[Gene], bits: int, cloud: Cloud, context: Context) -> dict[str, np.ndarray]:
    """One step's evidence."""
    moment = context.series.moment(cloud.t)
    # As its own forerunner, not resampled, the cloud gives filtered residuals in place of predicted ones.
    itself = attrs.evolve(cloud, lineage=None)
    found = {_RESIDUALS: residuals(itself, itself, moment, context)["residuals",]}
    for gene in genes:
        if not gene.integer:
            ends = np.array([gene.of(cloud.arrays) == end for end in gene.bounds])
            found[f"{gene} at bounds"] = moments.mean(ends, cloud.weights)
            found[f"{gene} coarseness"] = _coarseness(gene, bits, cloud, moment, context)
    return found


def _coarseness(gene: Gene, bits: int, cloud: Cloud, moment: Moment, context: Context) -> np.ndarray:
    """A code's width in deviations of the observation, from the log-likelihood's second difference over codes."""
    (low, high), width = gene.bounds, gene.width(bits)

    def curvature(x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        middle, heights = gene.of(x).clip(low + width, high - width), []
        for shift in (-width, 0.0, width):
            moved = x | {gene.component: x[gene.component].copy()}
            gene.of(moved)[:] = (middle + shift).clip(low, high)
            heights.append(context.dynamics.log_likelihood(moved, moment, batch))
        with np.errstate(invalid="ignore"):
            return {"": np.nan_to_num(2 * heights[1] - heights[0] - heights[2], posinf=0.0, neginf=0.0)}

    if not moment.present:
        return np.array(np.nan)
    return np.sqrt(moments.mean(context.map(curvature, cloud.arrays, moment)[""], cloud.weights).clip(0))[0]


def faults(genes: Sequence[Gene], bits: int, result: ResultData) -> list[str]:
    """The messages of the first kind of fault that shows, since each kind brings on the signs of those after it."""
    for check in (_coarse_codes, _piles, _stalls):
        if messages := list(check(genes, bits, result)):
            return messages
    return []


def _coarse_codes(genes: Sequence[Gene], bits: int, result: ResultData) -> Iterator[str]:
    for gene in genes:
        ratios = result.diagnostics.get(f"{gene} coarseness", np.empty(0))
        if len(ratios := ratios[np.isfinite(ratios)]) and (ratio := np.median(ratios)) > 1:
            enough = bits + math.ceil(math.log2(8 * ratio))
            remedy = f", or set bits={enough} and {_CREEP}" if enough <= MOST_BITS else ""
            yield (
                f"The codes of {str(gene)!r} are too coarse to follow the data: {bits} bits on the bounds "
                f"{_shown(gene)} put them {gene.width(bits):.3g} apart, which is {ratio:.3g} deviations of the "
                f"observation. Narrow bounds= to the range that it takes{remedy}."
            )


def _piles(genes: Sequence[Gene], bits: int, result: ResultData) -> Iterator[str]:
    for gene in genes:
        shares = result.diagnostics.get(f"{gene} at bounds", np.zeros((0, 2)))
        for side, end, piled in zip(("lower", "upper"), gene.bounds, shares.T, strict=True):
            excess = piled - 2.0 ** (1 - bits)
            rows = np.flatnonzero(excess > _PILE)
            # After a leap or a poor start, a few mutants on a bound may weigh much for a step or two.
            if len(rows) >= max(3, 0.02 * len(piled)) or np.any(excess > _HEAP):
                yield (
                    f"Particles pile up at the {side} bound of {str(gene)!r}, {end:g}, at {len(rows)} step(s): "
                    f"it holds {piled[rows[0]]:.0%} of the weight at {result.series.moment(int(rows[0]) + 1)}. "
                    "Widen bounds=, and add bits= to keep the precision."
                )


def _stalls(genes: Sequence[Gene], bits: int, result: ResultData) -> Iterator[str]:
    """Page's CUSUM test, for residuals that are off by one deviation. Clipping keeps outliers from passing it."""
    from scipy.special import ndtri

    scores = ndtri(result.diagnostics.get(_RESIDUALS, np.full_like(result.series.values, np.nan))).clip(-3, 3)
    for name, column in zip(result.series.columns, scores.T, strict=True):
        for side, sign in (("above", 1), ("below", -1)):
            sums = np.append(0.0, np.nancumsum(sign * column - 0.5))
            rises = sums - np.minimum.accumulate(sums)
            if rises[last := int(np.argmax(rises))] > _STALL + np.log(scores.size):
                first = int(np.argmin(sums[:last])) + 1
                bounds = ", ".join(f"{_shown(gene)} for {str(gene)!r}" for gene in genes)
                yield (
                    f"The genetic filter has lost the signal: from {result.series.moment(first)} to "
                    f"{result.series.moment(last)}, {name} stays {side} what the particles explain. If the state may "
                    f"leave the bounds, {bounds}, widen them. Otherwise no flip of one bit leads toward the data: "
                    f"set {_CREEP}, which has no such stalls, or try "
                    "narrower bounds= or a higher mutation=."
                )
                return


def _shown(gene: Gene) -> str:
    return f"({gene.bounds[0]:g}, {gene.bounds[1]:g})"
