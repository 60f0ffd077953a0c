"""The particles' ancestry with the dead branches cut off (Jacob, Murray and Rubenthaler, 2015)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import attrs
import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Memory
from smcframe.smoothers.particles import kernels, strip_prefix, with_prefix


@attrs.frozen(eq=False)
class Tree:
    """Some consecutive steps, as one run of nodes. The last step's nodes are the whole cloud, in order."""

    values: Arrays
    parents: np.ndarray
    """Each node's parent. The first step's are negative: they count back from the end of the tree before."""
    ends: np.ndarray
    """Where each step's nodes end."""

    @classmethod
    def of_step(cls, values: Arrays, ancestors: np.ndarray) -> Tree:
        """One whole cloud, with each particle's number in the cloud before."""
        return cls(values, ancestors - len(ancestors), np.array([len(ancestors)]))

    @classmethod
    def joined(cls, trees: Sequence[Tree]) -> Tree:
        """Consecutive trees as one, without the nodes that have no descendant at the last step."""
        starts = list(itertools.accumulate((len(tree) for tree in trees[:-1]), initial=0))
        kept, parents, ends = kernels.prune(
            np.concatenate([tree.parents + start for tree, start in zip(trees, starts, strict=True)]),
            np.concatenate([tree.ends + start for tree, start in zip(trees, starts, strict=True)]),
        )
        values = {
            name: np.concatenate([tree.values[name] for tree in trees], axis=-1).take(kept, -1)
            for name in trees[0].values
        }
        return cls(values, parents, ends)

    @classmethod
    def read(cls, memory: Memory, *prefix: str) -> Tree:
        return cls(strip_prefix(memory, *prefix, "values"), memory[(*prefix, "parents")], memory[(*prefix, "ends")])

    def with_prefix(self, *prefix: str) -> Memory:
        links = {"parents": self.parents, "ends": self.ends}
        return with_prefix(self.values, *prefix, "values") | with_prefix(links, *prefix)

    def __len__(self) -> int:
        return len(self.parents)
