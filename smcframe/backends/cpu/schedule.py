"""The order of a lowered graph's work on a chunk of particles, and the rows that hold values between its passes."""

from __future__ import annotations

import itertools
from collections import defaultdict

from smcframe.backends.cpu.routines import Resolved
from smcframe.backends.lowering import Lowered

# LLVM's time grows faster than the length of a loop, and a long one runs no faster.
_LONGEST_LOOP = 96
# Work that more outputs than this share is always done, lest a loop be cut into a piece for each set of them.
_MOST_CONDITIONS = 4


class Schedule:
    """`passes` are lists of nodes: one call, or else one loop. `shared` are worked out once, before them."""

    def __init__(self, lowered: Resolved) -> None:
        self.lowered = lowered
        order = depth_first(lowered)
        self.shared = [number for number in order if not lowered.varying[number]]
        self.words = {number: word for word, number in enumerate(self.shared)}
        self.most_arguments = max((len(node.args) for node in lowered.nodes), default=0)
        self.conditions = _conditions(lowered, order)
        """For each node, the shared booleans of which one must hold for it to be needed. Most have none."""
        self.passes = self._passes([number for number in order if lowered.varying[number]])
        self.rows: dict[int, int] = {}
        """The spare row of each value that a later pass reads."""
        self.row_count = self._allocate()

    def spread(self, work: list[int]) -> list[int]:
        """The arguments of a call that are the same for all particles, and so must first be repeated."""
        node = self.lowered.nodes[work[0]]
        return [arg for arg in dict.fromkeys(node.args) if node.op == "call" and not self.lowered.varying[arg]]

    def _passes(self, order: list[int]) -> list[list[int]]:
        """Calls have even levels and loops odd ones, each as early as its arguments allow.

        The nodes of a pass have the same conditions. Within a level, those that are needed more often come first.
        """
        nodes = self.lowered.nodes
        levels = dict[int, int]()
        groups = defaultdict(list)
        for number in order:
            op, args = nodes[number][:2]
            if op != "state":
                level = max((levels.get(arg, 0) for arg in args), default=0) + (op == "optional")
                levels[number] = level + level % 2 if op == "call" else level | 1
                conditions = self.conditions[number]
                groups[levels[number], bool(conditions), -len(conditions), conditions].append(number)
        passes = []
        for (level, *_), numbers in sorted(groups.items()):
            length = _LONGEST_LOOP if level % 2 else 1
            passes += [numbers[first : first + length] for first in range(0, len(numbers), length)]
        return passes

    def _allocate(self) -> int:
        nodes = self.lowered.nodes
        last_read = {arg: at for at, work in enumerate(self.passes) for n in work for arg in nodes[n].args}
        fresh = itertools.count()
        free = list[int]()
        ending = defaultdict(list)
        for at, work in enumerate(self.passes):
            kept = [n for n in work if last_read.get(n, at) > at or nodes[n].op == "call"]
            for number in (*kept, *self.spread(work)):
                if number not in self.rows:
                    self.rows[number] = free.pop() if free else next(fresh)
                    ending[last_read.get(number, at)].append(self.rows[number])
            free += ending.pop(at, [])
        return next(fresh)


def _conditions(lowered: Resolved, order: list[int]) -> dict[int, tuple[int, ...]]:
    """Work is skipped only if every use of it leads to an `optional`. Checks are roots, so all of them are made."""
    found: dict[int, tuple[int, ...]] = dict.fromkeys(lowered.roots, ())
    for number in reversed(order):
        node = lowered.nodes[number]
        for place, arg in enumerate(node.args):
            wanted = node.args[:1] if node.op == "optional" and place else found[number]
            known = found.get(arg, wanted)
            either = tuple(sorted({*known, *wanted}))
            found[arg] = either if known and wanted and len(either) <= _MOST_CONDITIONS else ()
    return found


def depth_first(lowered: Lowered | Resolved) -> list[int]:
    """Each value comes just before its first use. In the order of the trace, whole vectors would be live."""
    order: dict[int, None] = {}
    waiting = [(root, False) for root in reversed(lowered.roots)]
    while waiting:
        number, ready = waiting.pop()
        if ready:
            order[number] = None
        elif number not in order:
            waiting += [(number, True), *((arg, False) for arg in reversed(lowered.nodes[number].args))]
    return list(order)
