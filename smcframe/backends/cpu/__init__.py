"""A model's transition and observation density as machine code for the CPU.

Start at `compiled_model`. It has each stage of a step lowered, then ordered (`schedule`) and written as vector code
(`codegen`), which `jit` compiles and keeps. `propagate` runs the stages on a chunk of particles at a time, and `loop`
takes many steps in one call. `backend` is what the engine sees of all this.
"""

from __future__ import annotations

from smcframe.backends.cpu.backend import CpuBackend
from smcframe.backends.cpu.compiled_model import CompiledModel
from smcframe.backends.cpu.dynamics import CompiledDynamics
from smcframe.backends.verify import check_kernel
from smcframe.data.series import Series
from smcframe.graph.trace import NondeterministicTrace, TraceError
from smcframe.model import validation_cache
from smcframe.model.dynamics import Dynamics

__all__ = ["compile_model"]


def compile_model(dynamics: Dynamics, series: Series) -> tuple[CpuBackend | None, str | None]:
    """The compiled model, or else the reason why it must run as NumPy."""
    moment, stages = series.moment(series.offset + 1), ("transition", "score")
    try:
        compiled = CompiledDynamics(dynamics, CompiledModel(dynamics, moment), series)
    except NondeterministicTrace as error:
        return None, check_kernel(dynamics, moment, *stages) or str(error)
    except TraceError as error:
        return None, str(error)
    passed = validation_cache.current()
    check = ("kernel", type(dynamics.model), compiled.code.identity)
    if passed is None or check not in passed:
        if reason := check_kernel(dynamics, moment, *stages) or compiled.mismatch(series):
            return None, reason
        if passed is not None:
            passed.add(check)
    return CpuBackend(compiled), None
