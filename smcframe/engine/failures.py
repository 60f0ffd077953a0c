"""Members whose transition fails, as an outside simulator's may, and the survivors that take their places."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context
from smcframe.errors import ModelError, warn
from smcframe.model.rng import Batch

Move = Callable[[Arrays, Moment, Batch], Arrays]


@attrs.frozen(eq=False)
class Failures:
    """The numbers of the members that failed at one step, among all the workers'."""

    members: np.ndarray
    t: int
    context: Context

    @property
    def count(self) -> int:
        return len(self.members)

    def replaced(self, x: Arrays, stand_in: Callable[[Callable[[], Arrays]], Arrays]) -> Arrays:
        """`x` with other states in their places. Every call draws the same survivors, and every worker must ask."""
        if not self.count:
            return x
        share, turns = self.context.share, itertools.count()
        survivors = np.setdiff1d(np.arange(share.total), self.members)
        survivors = self.context.randomness.generator("stand in", self.t).permutation(survivors)
        is_here = (self.members >= share.start) & (self.members < share.start + share.size)

        def draw() -> Arrays:
            places = next(turns) * self.count + np.flatnonzero(is_here)
            return Lineage.of(survivors[places % len(survivors)], share).take(x)

        new = {name: array.copy() for name, array in x.items()}
        for name, array in stand_in(draw).items():
            new[name][..., self.members[is_here] - share.start] = array
        return new


def surviving(move: Move, x: Arrays, moment: Moment, context: Context) -> tuple[Arrays, Failures]:
    """Moves the members. One that fails keeps its old state, and is warned of. If all do, that is an error."""
    errors: dict[int, Exception] = {}

    def attempt(own: Arrays, at: Moment, batch: Batch) -> Arrays:
        try:
            return move(own, at, batch)
        except Exception as error:
            if batch.size == 1:
                errors[batch.start] = error
                return own
        singly = [
            attempt(
                {name: a[..., i : i + 1] for name, a in own.items()}, at, Batch(batch.randomness, batch.start + i, 1)
            )
            for i in range(batch.size)
        ]
        return {name: np.concatenate([each[name] for each in singly], axis=-1) for name in own}

    moved = context.map(attempt, x, moment)
    told = context.share.communicator.allgather({at: f"{type(e).__name__}: {e}" for at, e in errors.items()})
    reasons = dict(sorted(item for each in told for item in each.items()))
    if reasons:
        first = min(reasons)
        if len(reasons) == context.share.total:
            message = f"Every member failed at {moment}, so none can be replaced. The first gave {reasons[first]}"
            raise ModelError(message) from errors.get(first)
        if context.share.communicator.rank == 0:
            warn(
                f"{len(reasons)} member(s) failed at {moment}, and were replaced. Member {first} gave {reasons[first]}"
            )
    return moved, Failures(np.array(list(reasons), np.int64), moment.t, context)
