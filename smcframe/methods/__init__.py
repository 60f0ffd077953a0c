"""Methods: other filters in place of the particle filter, above all for states of many numbers.

`engine/method.py` has their interface and their common step. Start at `merging`, the shortest. `ensemble_kalman` and
`letkf` stand on `innovations`, and `letkf` and `block` find their sites in `localisation`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.engine.hookspecs import hookimpl
from smcframe.engine.method import Method
from smcframe.methods.block import Block
from smcframe.methods.ensemble_kalman import ETKF, EnKF
from smcframe.methods.letkf import LETKF
from smcframe.methods.merging import Merging
from smcframe.methods.regularised import Regularised

if TYPE_CHECKING:
    from smcframe.engine.registry import Registry

__all__ = ["ETKF", "LETKF", "Block", "EnKF", "Merging", "Method", "Regularised"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("enkf", EnKF)
    registry.add("etkf", ETKF)
    registry.add("letkf", LETKF)
    registry.add("block", Block)
    registry.add("merging", Merging)
    registry.add("regularised", Regularised)
