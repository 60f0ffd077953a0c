"""A model's transition and observation density as machine code.

Each stage of a step is traced (`smcframe.tracing`), parted from its numbers (`skeleton`), put in terms of
instructions and routines (`lowering`), ordered (`schedule`) and written as vector code (`writer`), which `machine`
compiles and keeps. `audit` watches real calls for side effects, and `tracing.comparison` holds the code to their
numbers. `driver` runs the stages on a chunk of particles at a time, and `striding` and `stepping` take many steps in
one call.
"""

from __future__ import annotations

from smcframe.compiler.audit import objection
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.compiler.fused import FusedModel
from smcframe.compiler.program import Program
from smcframe.model import vetting
from smcframe.model.dynamics import Dynamics
from smcframe.model.series import Series
from smcframe.tracing.tracer import NoTrace, Unsteady

__all__ = ["compile_model"]


def compile_model(dynamics: Dynamics, series: Series) -> tuple[FusedModel | None, str | None]:
    """The compiled model, or else the reason why it must run as NumPy."""
    moment, stages = series.moment(series.offset + 1), ("transition", "score")
    try:
        compiled = CompiledDynamics(dynamics, Program(dynamics, moment), series)
    except Unsteady as error:
        return None, objection(dynamics, moment, *stages) or str(error)
    except NoTrace as error:
        return None, str(error)
    passed, check = vetting.passed(), ("audit", type(dynamics.model), compiled.program.identity)
    if passed is None or check not in passed:
        if reason := objection(dynamics, moment, *stages) or compiled.mismatch(series):
            return None, reason
        if passed is not None:
            passed.add(check)
    return FusedModel(compiled), None
