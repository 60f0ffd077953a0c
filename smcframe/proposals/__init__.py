"""Proposals: how particles move from one observation to the next.

Start at `bootstrap`, the default. `guided`, `auxiliary`, `twisted`, `rao_blackwell` and `genetic` hold the others.
`ordered` runs one of them on quasi-random or correlated numbers, and the remaining files are helpers.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.engine.hookspecs import hookimpl
from smcframe.engine.interfaces import Proposal
from smcframe.proposals.auxiliary import Auxiliary
from smcframe.proposals.bootstrap import SystemNoise
from smcframe.proposals.genetic import Genetic
from smcframe.proposals.guided import Guided
from smcframe.proposals.rao_blackwell import RaoBlackwell
from smcframe.proposals.twisted import Twisted

if TYPE_CHECKING:
    from smcframe.engine.registry import Registry

__all__ = ["Auxiliary", "Genetic", "Guided", "Proposal", "RaoBlackwell", "SystemNoise", "Twisted"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("system-noise", SystemNoise)  # first, since stored settings hold a class's first name
    registry.add("bootstrap", SystemNoise)
    registry.add("genetic", Genetic)
    registry.add("guided", Guided)
    registry.add("auxiliary", Auxiliary)
    registry.add("rao-blackwell", RaoBlackwell)
    registry.add("twisted", Twisted)
