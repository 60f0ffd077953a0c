"""The smoother that stores each particle's whole path (Kitagawa, 1996, section 4.1).

The latest steps wait in a window, and then join the pruned trees of the earlier ones. A tree is merged into the
one before once it is half as large, so a step's cost does not grow with the length of the series.
"""

from __future__ import annotations

from collections.abc import Mapping

import attrs
import numpy as np

from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Memory, Smoother
from smcframe.engine.table import Key
from smcframe.errors import warn
from smcframe.result.data import ResultData
from smcframe.smoothers.ancestry_tree import Tree
from smcframe.smoothers.particles import collapsed, detached, summarised, summarised_width, with_prefix
from smcframe.support.validation import flag

_WINDOW = 16
_NODES, _LOG_WEIGHTS = ("nodes",), ("shared", "log weights")


def _marginals(given: object) -> bool:
    return flag("marginals", given)


@attrs.frozen
class StoredPath(Smoother):
    """The state at each step given all the data, from the ancestors of the last particles.

    Every worker holds the whole surviving ancestry, so this does not scale over machines.

    Attributes:
        marginals: False leaves out the smoothed summaries, for when only trajectories are wanted.
    """

    marginals: bool = attrs.field(default=True, converter=_marginals)
    follows_ancestry = True

    def footprint(self, context: Context) -> float:
        steps = len(context.series) + 1
        held = min(steps, 2 * _WINDOW) if context.threshold else steps
        return held * (2 * summarised_width(context) + 4) * context.share.communicator.size

    def start(self, cloud: Cloud, sample: Sample, context: Context) -> Memory:
        return with_prefix(summarised(sample, context), "values", "0")

    def update(self, memory: Memory, cloud: Cloud, sample: Sample, context: Context) -> tuple[Memory, Estimate | None]:
        memory = memory | with_prefix(summarised(sample, context), "values", str(cloud.t))
        if cloud.lineage is not None:
            memory["ancestors", str(cloud.t)] = detached(cloud.lineage.ancestors)
        if (cloud.t + 1) % _WINDOW:
            return memory, None
        trees = [*_earlier(memory), Tree.joined(_window(memory, cloud.t + 1 - _WINDOW, cloud.t, context))]
        while len(trees) > 1 and len(trees[-2]) <= 2 * len(trees[-1]):
            trees[-2:] = [Tree.joined(trees[-2:])]
        memory = {}
        for index, tree in enumerate(trees):
            memory |= tree.with_prefix("shared", str(index))
        return memory, None

    def turn(self, memory: Memory, cloud: Cloud, context: Context) -> Memory:
        share = context.share
        first = (cloud.t + 1) // _WINDOW * _WINDOW
        tree = Tree.joined([*_earlier(memory), *_window(memory, first, cloud.t, context)])
        leaves = np.arange(share.size) + (len(tree) - share.total + share.start)
        return tree.with_prefix("shared") | {_NODES: leaves, _LOG_WEIGHTS: share.whole(cloud.weights.log)}

    def backward(self, memory: Memory, t: int, cloud: Cloud, context: Context) -> tuple[Memory, Estimate | None]:
        if not self.marginals:
            return memory, None
        tree = Tree.read(memory, "shared")
        nodes = memory[_NODES]
        values = {name: array.take(nodes, axis=-1, mode="clip") for name, array in tree.values.items()}
        memory = memory | {_NODES: tree.parents.take(nodes, mode="clip")}
        distinct = tree.ends[t] - (tree.ends[t - 1] if t else 0)
        return memory, Estimate(t, Sample(values, cloud.weights), {"distinct particles": distinct})

    def conclude(self, memory: Memory, context: Context) -> Mapping[Key, np.ndarray]:
        tree = Tree.read(memory, "shared")
        return with_prefix(tree.values, "paths") | {
            ("ancestry", "parents"): tree.parents,
            ("ancestry", "log weights"): memory[_LOG_WEIGHTS],
        }

    def review(self, result: ResultData) -> None:
        if not self.marginals:
            return
        distinct = result.diagnostics["distinct particles"]
        few = np.count_nonzero(collapsed(distinct, result))
        if few:
            warn(
                f"The stored paths have collapsed: the {distinct[-1]} particles descend from only {distinct[0]} "
                f"at step 1, and from {distinct[few - 1]} or fewer up to {result.series.moment(int(few))}, so the "
                'smoothed summaries there are noisy and too narrow. Use more particles, .smoother("fixed-lag"), or '
                '"backward-simulation" if the model and the proposal allow it.'
            )


def _earlier(memory: Memory) -> list[Tree]:
    count = sum(len(key) == 3 and key[0] == "shared" and key[2] == "ends" for key in memory)
    return [Tree.read(memory, "shared", str(index)) for index in range(count)]


def _window(memory: Memory, first: int, last: int, context: Context) -> list[Tree]:
    unmoved = np.arange(context.share.total)
    trees = []
    for t in map(str, range(first, last + 1)):
        values = {name: context.share.whole(memory["values", t, name]) for name in context.summarised}
        ancestors = memory.get(("ancestors", t))
        trees.append(Tree.of_step(values, unmoved if ancestors is None else context.share.whole(ancestors)))
    return trees
