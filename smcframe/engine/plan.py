"""All that decides a run's numbers, and where it is kept."""

from __future__ import annotations

from typing import Any

import attrs

from smcframe.engine.checkpoint import Checkpoint
from smcframe.engine.interfaces import Proposal, Resampler, Smoother
from smcframe.engine.partition import block_count, default_block
from smcframe.engine.summaries.options import Summaries
from smcframe.model.base import Model
from smcframe.support.moved import loads_old_pickles


@loads_old_pickles()
@attrs.frozen(kw_only=True)
class Plan:
    """A pipeline's settings, as they are sent to every worker."""

    model: Model
    proposal: Proposal
    resampler: Resampler
    smoother: Smoother | None = None
    particles: int = 10_000
    block: int | None = None
    threshold: float = 0.5
    seed: int | None = None
    stream: tuple[int | str, ...] = ()
    compile: bool = True
    summaries: Summaries | None = Summaries()
    """None if the likelihood alone is wanted."""
    keep: frozenset[int] | None = frozenset()
    """The steps whose clouds are kept besides the first and the last, or None for all."""
    checkpoint: Checkpoint | None = None

    @property
    def cloud_size(self) -> int:
        return self.particles * self.proposal.offspring

    @property
    def block_size(self) -> int:
        return self.block or default_block(self.cloud_size)

    @property
    def blocks(self) -> int:
        return block_count(self.cloud_size, self.block_size)

    def but(self, **changes: Any) -> Plan:
        return attrs.evolve(self, **changes)
