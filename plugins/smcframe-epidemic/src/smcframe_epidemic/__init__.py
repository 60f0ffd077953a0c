"""SIR and SEIR models of an outbreak in a closed population, seen through reported counts."""

import smcframe as smc
from smcframe.parts import Registry
from smcframe_epidemic._models import SEIR, SIR

__all__ = ["SEIR", "SIR"]


@smc.hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("sir", SIR)
    registry.add("seir", SEIR)
