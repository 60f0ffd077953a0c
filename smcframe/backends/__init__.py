"""What turns a traced model into machine code.

The files here know no target: `abstract_graph` lifts a trace's constants out, `lowering` puts it in terms of
`instructions`, and `verify` and `side_effects` refuse a model that the trace cannot stand for. `cpu` writes the code.
"""

from __future__ import annotations

from smcframe.data.series import Series
from smcframe.engine.interfaces import Backend
from smcframe.model.dynamics import Dynamics


def compile_model(dynamics: Dynamics, series: Series) -> tuple[Backend | None, str | None]:
    """The model as a kernel, or the reason why it runs as NumPy. LLVM is slow to import, so it waits until now."""
    from smcframe.backends import cpu

    return cpu.compile_model(dynamics, series)
