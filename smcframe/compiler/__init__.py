"""A model's transition and observation density as machine code.

Each stage of a step is traced (`smcframe.tracing`), parted from its numbers (`skeleton`), put in terms of
instructions and routines (`lowering`), ordered (`schedule`) and written as vector code (`writer`), which `machine`
compiles and keeps. `driver` runs the stages on a chunk of particles at a time.
"""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.compiler.dynamics import CompiledDynamics
from smcframe.compiler.fused import FusedModel
from smcframe.compiler.program import Program
from smcframe.model.dynamics import Dynamics
from smcframe.model.randomness import Batch, Randomness
from smcframe.model.series import Series
from smcframe.tracing.recorder import with_moments
from smcframe.tracing.tracer import NoTrace

__all__ = ["compile_model"]

_agreeing: set[object] = set()


def compile_model(dynamics: Dynamics, series: Series) -> tuple[FusedModel | None, str | None]:
    """The compiled model, or else the reason why it must run as NumPy."""
    try:
        compiled = CompiledDynamics(dynamics, Program(dynamics, series.moment(series.offset + 1)))
    except NoTrace as error:
        return None, str(error)
    identity = type(dynamics.model), compiled.program.identity
    if identity not in _agreeing:
        with np.errstate(all="ignore"):
            method = _disagreement(dynamics, compiled, series)
        if method:
            return None, (
                f"{type(dynamics.model).__name__}.{method} does other arithmetic on stand-ins than on arrays: "
                "look for a test of an argument's type, or for two names for an array that is changed in place."
            )
        _agreeing.add(identity)
    return FusedModel(compiled), None


def _disagreement(plain: Dynamics, compiled: Dynamics, series: Series) -> str | None:
    """The method, if any, that gives other numbers compiled. One sub-step is too short for chaos to tell."""
    moment, batch = with_moments(plain, series.moment(series.offset + 1)), Batch(Randomness(0, ("trial",)), 0, 19)
    moment = attrs.evolve(moment, dt=min(moment.dt, plain.max_substep or moment.dt))
    try:
        x = plain.initial(series.moment(0), batch)
        new = plain.transition(x, moment, batch)
        scores = plain.log_likelihood(new, moment, batch)
    except Exception:  # the run itself reports it, at the particle where it happens
        return None
    moved = compiled.transition(x, moment, batch)
    if not all(_close(new[name], moved[name]) for name in new):
        return "transition"
    return None if _close(scores, compiled.log_likelihood(new, moment, batch)) else "observation"


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.max(np.abs(a), where=np.isfinite(a), initial=1.0))
