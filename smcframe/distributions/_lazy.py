"""Modules that are slow to import, and so wait for their first use."""

from __future__ import annotations

import importlib
from typing import Any


class _Lazy:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


special = _Lazy("scipy.special")
philox = _Lazy("smcframe.kernels.philox")
samplers = _Lazy("smcframe.kernels.samplers")
fused = _Lazy("smcframe.kernels.fused")
