"""The log-likelihood of a panel, in which each series has a model of its own."""

from __future__ import annotations

import collections
import functools
import secrets
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.parallel import Executor
from smcframe.engine.plan import Plan
from smcframe.pipeline.jobs.collection import Data, Panel, known_of, local_values, members
from smcframe.pipeline.jobs.likelihoods import MOST_SERIES_COMPARED, Errors, Likelihoods, Row, Values


def likelihoods_of(
    plan_at: Callable[..., Plan | None], data: Data, seed: int, instead: Callable[[Any, Series], float] | None = None
) -> Likelihoods:
    """`plan_at` takes the values of one series, and for a panel that series' `known` ones too."""
    if not isinstance(data, Panel):
        return Likelihoods(plan_at, data, seed, instead)
    parts = {
        name: Likelihoods(functools.partial(plan_at, known=known_of(data, name)), {name: series}, seed, instead)
        for name, _, series in members(data)
    }
    return PanelLikelihoods(plan_at, data, seed, instead, parts=parts)


@attrs.frozen(eq=False)
class PanelLikelihoods(Likelihoods):
    """Hands each series its own share of every row's values."""

    parts: dict[Hashable, Likelihoods] = attrs.field(kw_only=True)
    name: str = attrs.field(factory=lambda: secrets.token_hex(8), kw_only=True)

    def sharing(self, points: Sequence[Values], compares: bool = True) -> Likelihoods:
        parts = {
            name: part.sharing(self._local(name, points), compares and at < MOST_SERIES_COMPARED)
            for at, (name, part) in enumerate(self.parts.items())
        }
        if not all(part.family for part in list(parts.values())[:MOST_SERIES_COMPARED]):
            return self
        return attrs.evolve(self, parts=parts, name=secrets.token_hex(8))

    def holds_at(self, points: Sequence[Values]) -> bool:
        compared = list(self.parts.items())[:MOST_SERIES_COMPARED]
        return all(part.holds_at(self._local(name, points)) for name, part in compared)

    def nanoseconds(self) -> float:
        return next(iter(self.parts.values())).nanoseconds() * len(self.parts)

    @property
    def at_once(self) -> int:
        return next(iter(self.parts.values())).at_once

    def table(self, rows: Sequence[Row], executor: Executor, forgiven: Errors = ()) -> np.ndarray:
        points, streams = [values for values, _ in rows], [stream for _, stream in rows]
        columns = [
            part.table(list(zip(self._local(name, points), streams, strict=True)), executor, forgiven)
            for name, part in self.parts.items()
        ]
        return np.hstack(columns)

    def _local(self, name: Hashable, points: Sequence[Values]) -> list[Values]:
        """Replicates keep one and the same mapping, by which they are known to need one model."""
        distinct = {id(point): point for point in points}
        found = {key: local_values(self.data, name, point) for key, point in distinct.items()}
        return [found[id(point)] for point in points]

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self.plan_at, self.data, self.seed, self.instead, self.parts, self.name)


_latest: collections.deque[PanelLikelihoods] = collections.deque(maxlen=2)
"""Those that this process was last sent, with the filters that it has prepared for them."""


def _received(plan_at: Any, data: Data, seed: int, instead: Any, parts: Any, name: str) -> PanelLikelihoods:
    for panel in list(_latest):
        if panel.name == name:
            return panel
    _latest.append(panel := PanelLikelihoods(plan_at, data, seed, instead, parts=parts, name=name))
    return panel
