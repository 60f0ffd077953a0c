"""Modules that are slow to import, and so wait for their first use."""

from smcframe.kernels.lazy import LazyModule

special = LazyModule("scipy.special")
philox = LazyModule("smcframe.kernels.philox")
samplers = LazyModule("smcframe.kernels.samplers")
fused = LazyModule("smcframe.kernels.normal")
