"""What turns a traced model into machine code.

The files here know no target: `abstract_graph` lifts a trace's constants out, `lowering` puts it in terms of
`instructions`, and `verify` and `side_effects` refuse a model that the trace cannot stand for. `cpu` and `cuda`
write the code.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from smcframe.data.series import Series
from smcframe.engine.interfaces import Backend
from smcframe.model.dynamics import Dynamics

if TYPE_CHECKING:
    from smcframe.backends.cpu.gradient import CompiledGradient


def compile_model(dynamics: Dynamics, series: Series, device: str = "cpu") -> tuple[Backend | None, str | None]:
    """The model as a kernel, or the reason why it runs as NumPy. LLVM is slow to import, so it waits until now."""
    from smcframe.backends import cpu

    if device == "cpu":
        return cpu.compile_model(dynamics, series)
    from smcframe.backends.cuda import backend, driver

    card = driver.card(device)
    on_cpu, reason = cpu.compile_model(dynamics, series)
    return on_cpu and backend.CudaBackend(on_cpu.dynamics, card), reason


def compile_gradient(dynamics: Dynamics, series: Series) -> CompiledGradient:
    """The derivatives of a model that has been compiled for the CPU, by its free parameters."""
    from smcframe.backends.cpu.dynamics import CompiledDynamics
    from smcframe.backends.cpu.gradient import CompiledGradient

    assert isinstance(dynamics, CompiledDynamics)
    return CompiledGradient(dynamics, series)
