"""Modules that are imported at their first use, since numba and scipy take longer to import than all the rest."""

from __future__ import annotations

import importlib
from typing import Any


class LazyModule:
    """Stands for a module, and imports it when one of its names is first read."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


checks = LazyModule("smcframe.kernels.checks")
circular = LazyModule("smcframe.kernels.circular")
normal_kernels = LazyModule("smcframe.kernels.normal")
philox = LazyModule("smcframe.kernels.philox")
quantiles = LazyModule("smcframe.kernels.quantiles")
resampling = LazyModule("smcframe.kernels.resampling")
samplers = LazyModule("smcframe.kernels.samplers")
sobol = LazyModule("smcframe.kernels.sobol")
special = LazyModule("scipy.special")
whole_cloud = LazyModule("smcframe.kernels.whole_cloud")
weighing = LazyModule("smcframe.kernels.weights")
