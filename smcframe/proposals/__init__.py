"""How particles move from one observation to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.hooks import hookimpl
from smcframe.proposals.auxiliary import Auxiliary
from smcframe.proposals.base import Proposal
from smcframe.proposals.genetic import Genetic
from smcframe.proposals.guided import Guided
from smcframe.proposals.rao_blackwell import RaoBlackwell
from smcframe.proposals.system_noise import SystemNoise

if TYPE_CHECKING:
    from smcframe.registry import Registry

__all__ = ["Auxiliary", "Genetic", "Guided", "Proposal", "RaoBlackwell", "SystemNoise"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("system-noise", SystemNoise)
    registry.add("genetic", Genetic)
    registry.add("guided", Guided)
    registry.add("auxiliary", Auxiliary)
    registry.add("rao-blackwell", RaoBlackwell)
