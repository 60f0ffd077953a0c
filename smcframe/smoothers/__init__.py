"""The state at each step given later data too."""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.hooks import hookimpl
from smcframe.smoothers.base import Smoother
from smcframe.smoothers.fixed_lag import FixedLag

if TYPE_CHECKING:
    from smcframe.registry import Registry

__all__ = ["Smoother", "FixedLag"]


@hookimpl
def smcframe_register(registry: Registry) -> None:
    registry.add("fixed-lag", FixedLag)
