"""A model's transition and observation density as machine code.

Each stage of a step is traced (`smcframe.graph`), parted from its numbers (`skeleton`), put in terms of
instructions and routines (`lowering`), ordered (`schedule`) and written as vector code (`writer`), which `machine`
compiles and keeps. `audit` watches real calls for side effects, and `tracing.comparison` holds the code to their
numbers. `driver` runs the stages on a chunk of particles at a time, and `striding` and `stepping` take many steps in
one call.
"""

from __future__ import annotations

from smcframe.backends.cpu.backend import FusedModel
from smcframe.backends.cpu.compiled_model import Program
from smcframe.backends.cpu.dynamics import CompiledDynamics
from smcframe.backends.verify import objection
from smcframe.data.series import Series
from smcframe.graph.trace import NoTrace, Unsteady
from smcframe.model import validation_cache
from smcframe.model.dynamics import Dynamics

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
    passed, check = validation_cache.passed(), ("audit", type(dynamics.model), compiled.program.identity)
    if passed is None or check not in passed:
        if reason := objection(dynamics, moment, *stages) or compiled.mismatch(series):
            return None, reason
        if passed is not None:
            passed.add(check)
    return FusedModel(compiled), None
