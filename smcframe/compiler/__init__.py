"""A model's transition and observation density as machine code.

Each stage of a step is traced (`smcframe.tracing`), parted from its numbers (`skeleton`), put in terms of
instructions and routines (`lowering`), ordered (`schedule`) and written as vector code (`writer`), which `machine`
compiles and keeps. `driver` runs the stages on a chunk of particles at a time.
"""

from __future__ import annotations

from typing import Any

import attrs

from smcframe.compiler.audit import objection
from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.compiler.fused import FusedModel
from smcframe.compiler.program import Program
from smcframe.model.dynamics import Dynamics
from smcframe.model.series import Series
from smcframe.tracing.tracer import NoTrace

__all__ = ["compile_model"]

_audited: set[object] = set()


def compile_model(dynamics: Dynamics, series: Series) -> tuple[FusedModel | None, str | None]:
    """The compiled model, or else the reason why it must run as NumPy."""
    try:
        compiled = CompiledDynamics(dynamics, Program(dynamics, series.moment(series.offset + 1)))
    except NoTrace as error:
        return None, str(error)
    identity = compiled.program.identity, _code_of(dynamics.model)
    if identity not in _audited:
        if reason := objection(dynamics, compiled, series):
            return None, reason
        _audited.add(identity)
    return FusedModel(compiled), None


def _code_of(value: Any) -> Any:
    """What stays the same when only a model's numbers change."""
    if attrs.has(type(value)):
        return type(value), *(_code_of(getattr(value, field.name, None)) for field in attrs.fields(type(value)))
    if isinstance(value, dict | tuple | list):
        return tuple(map(_code_of, value.values() if isinstance(value, dict) else value))
    return getattr(value, "__code__", type(value))
