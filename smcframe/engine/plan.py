"""All that decides a run's numbers, and where it is kept."""

from __future__ import annotations

from typing import Any

import attrs

from smcframe.data.series import Series
from smcframe.engine.checkpoint import Checkpoint
from smcframe.engine.given_cloud import GivenCloud
from smcframe.engine.interfaces import Proposal, Resampler, Smoother
from smcframe.engine.method import Method
from smcframe.engine.partition import block_count, default_block
from smcframe.engine.summaries.options import Summaries
from smcframe.model.base import Model
from smcframe.model.dynamics import Dynamics
from smcframe.model.validate import validate_model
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
    device: str = "cpu"
    x0: GivenCloud | None = None
    """The cloud to start from, in place of the draws of the model's `initial`."""

    @property
    def method(self) -> Method | None:
        """The filter that runs in place of the particle filter, if one does. It is held in the proposal's place."""
        return self.proposal if isinstance(self.proposal, Method) else None

    @property
    def cloud_size(self) -> int:
        return self.particles * self.proposal.offspring

    @property
    def block_size(self) -> int:
        if self.block is None and (method := self.method):
            return method.block_for(self.model, self.cloud_size)
        return self.block or default_block(self.cloud_size)

    @property
    def blocks(self) -> int:
        """The most workers that can share one filter. A GPU takes a filter whole."""
        return block_count(self.cloud_size, self.block_size) if self.device == "cpu" else 1

    def validated(self, series: Series) -> tuple[Dynamics, Series]:
        """As `validate_model`. A method's model may be a costly simulator, which must not be called in vain."""
        return validate_model(self.model, series, sparing=self.method is not None)

    def but(self, **changes: Any) -> Plan:
        return attrs.evolve(self, **changes)
