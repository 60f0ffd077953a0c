"""Epidemic models, seen through reported counts: SIR and SEIR outbreaks, endemic measles, and endemic cholera."""

import smcframe as smc
from smcframe.parts import Registry
from smcframe_epidemic._cholera import Cholera
from smcframe_epidemic._measles import Measles
from smcframe_epidemic._outbreaks import SEIR, SIR

__all__ = ["SEIR", "SIR", "Cholera", "Measles"]


@smc.hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("sir", SIR)
    registry.add("seir", SEIR)
    registry.add("measles", Measles)
    registry.add("cholera", Cholera)
