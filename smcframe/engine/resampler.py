"""The resampler interface: which particles have offspring, and how many."""

from __future__ import annotations

import abc
import re

import numpy as np

from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays
from smcframe.engine.context import Context
from smcframe.engine.weights import Weights
from smcframe.errors import OptionError, PluginError, UnknownNameError, suggest
from smcframe.support.validation import among, whole


class Resampler(abc.ABC):
    """Chooses ancestors. `ancestors` is enough."""

    __slots__ = ()

    sort_by: str | None = None
    """A component, or a row of one such as `x[0]`, by which the particles are sorted first."""

    @abc.abstractmethod
    def ancestors(self, weights: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
        """`size` indices into the normalised `weights`."""

    def prepare(self, context: Context) -> Resampler:
        """The resampler ready for one run."""
        components = context.dynamics.signature.components
        rows = [
            f"{name}[{row}]" if each.rows else name for name, each in components.items() for row in range(each.width)
        ]
        if self.sort_by is not None and not among(self.sort_by, rows):
            raise UnknownNameError(f"There is no component {self.sort_by!r} to sort by. {suggest(self.sort_by, rows)}")
        return self

    def select(self, arrays: Arrays, weights: Weights, t: int, context: Context) -> Lineage:
        """The ancestors of this worker's particles. Every worker gathers the weights, which does not scale."""
        share, copies = context.share, context.proposal.offspring
        normalised, size = share.whole(weights.normalised), share.total // copies
        order = None if self.sort_by is None else np.argsort(share.whole(_row(arrays, self.sort_by)), kind="stable")
        rng = context.randomness.generator("resample", t)
        ancestors = self._checked(self.ancestors(normalised if order is None else normalised[order], size, rng), size)
        if not 0 <= ancestors.min() <= ancestors.max() < share.total:
            raise PluginError(
                f"{type(self).__name__}.ancestors gave indices from {ancestors.min()} to {ancestors.max()} at step "
                f"{t}, for {share.total} particles: keep them in range, even if the weights sum to just under 1."
            )
        ancestors = ancestors if order is None else order[ancestors]
        lineage = Lineage.of(share.own(np.repeat(ancestors, copies) if copies > 1 else ancestors), share)
        lineage.fertile = int(np.count_nonzero(share.own(np.bincount(ancestors, minlength=share.total))))
        return lineage

    def _checked(self, given: np.ndarray, size: int) -> np.ndarray:
        ancestors = np.asarray(given)
        if ancestors.shape != (size,) or ancestors.dtype.kind not in "iu":
            raise PluginError(
                f"{type(self).__name__}.ancestors gave {ancestors.dtype} of shape {ancestors.shape}: "
                f"return {size} integer indices."
            )
        return ancestors.astype(np.int64, copy=False)


def _row(arrays: Arrays, name: str) -> np.ndarray:
    found = re.fullmatch(r"(.*)\[(\d+)\]", name)
    return arrays[name] if name in arrays or not found else arrays[found[1]][int(found[2])]


def checked_weights(weights: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The arguments of `ancestors`, safe for kernels that do not check their indices."""
    weights = np.array(weights, np.float64)
    if weights.ndim != 1 or not len(weights) or not (weights.min() >= 0 and 0 < weights.max() < np.inf):
        raise OptionError("The weights must be one finite number for each particle, none negative, not all zero.")
    return weights, whole("size", size)
