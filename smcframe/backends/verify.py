"""What neither a trace nor a comparison of numbers can show, found by watching real calls on a few particles.

Two traces agree if a model reads the hour, draws a number only to compare it with 0.01, or counts its calls up to a
hundred. And a model that asks for its arguments' types, or catches errors, may treat tracers differently from arrays.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import Any

import attrs
import numpy as np

from smcframe.backends.side_effects import SideEffectDetector
from smcframe.data.moment import Moment
from smcframe.errors import UnknownNameError
from smcframe.graph.comparison import outcome, routine_input, some_particles
from smcframe.graph.origin import at_line, is_the_users
from smcframe.graph.python_ops import INTROSPECTION
from smcframe.graph.recorder import Recorder, Routine, Stage, with_moments
from smcframe.graph.trace import place_of, tells_tracers_apart, trace
from smcframe.model.dynamics import Dynamics

# These do not depend on whether a value is a tracer.
_ORDINARY = (StopIteration, GeneratorExit, ImportError, UnknownNameError)


def check_kernel(plain: Dynamics, moment: Moment, *stages: Stage) -> str | None:
    """Why these stages may not be compiled, if their calls at `moment`, the first step, show a reason."""
    if sys.getprofile() or sys.gettrace():  # a thread has one of each, and the user's debugger is not to be disturbed
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_repeated, plain, moment, stages).result()
    return _repeated(plain, moment, stages)


def _repeated(*arguments: Any) -> str | None:
    """What the model does at every step shows each time. An import or a finalizer that happens by does not."""
    return _reason(*arguments) and _reason(*arguments) and _reason(*arguments)


@np.errstate(all="ignore")
def _reason(plain: Dynamics, moment: Moment, stages: tuple[Stage, ...]) -> str | None:
    moment = plain.shortened(with_moments(plain, moment), 1)
    if not moment.present:  # the observation is watched even if the data start with a gap
        moment = attrs.evolve(moment, y=np.ones(plain.signature.width), present=plain.signature.width)
    x = some_particles(plain, attrs.evolve(moment, t=0, time=moment.time - moment.dt, present=0))
    for stage in stages:
        detector = SideEffectDetector()
        given = detector.twice(
            outcome, plain, stage, routine_input(stage, x, x) if isinstance(stage, Routine) else x, moment
        )
        reason = detector.found or (detector.has_handlers and _swallowed(plain, stage, moment))
        if not reason and (line := detector.line_calling(INTROSPECTION)) and tells_tracers_apart(plain, stage, moment):
            reason = f"{line}: it asks for a changing value's type or attributes (isinstance and np.ndim compile)"
        if reason:
            return f"{place_of(plain, stage)} cannot be compiled{reason}."
        x = (given or x) if stage == "transition" else x
    return None


def _swallowed(plain: Dynamics, stage: Stage, moment: Moment) -> str | None:
    """Finds an error that the model catches while it is traced, after which the trace follows the wrong path."""
    caught: list[str] = []

    def within(frame: FrameType, event: str, argument: Any) -> Callable[..., Any]:
        if event == "exception" and not issubclass(argument[0], _ORDINARY):
            caught.append(at_line(frame.f_code.co_filename, frame.f_lineno))
        return within

    def entered(frame: FrameType, event: str, argument: Any) -> Callable[..., Any] | None:
        if frame.f_code is Recorder.record.__code__:  # an earlier attempt may have failed outright
            caught.clear()
        return within if is_the_users(frame.f_globals.get("__name__")) else None

    before = sys.gettrace()
    sys.settrace(entered)
    try:
        trace(plain, stage, moment)
    except Exception:
        return None
    finally:
        sys.settrace(before)
    return f"{caught[0]}: it catches an error there, which is a branch (np.where compiles)" if caught else None
