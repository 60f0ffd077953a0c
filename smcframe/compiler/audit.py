"""What a trace cannot show, found by watching real calls on a few particles.

Two traces agree if a model reads the hour, draws a number only to compare it with 0.01, or counts its calls up to a
hundred. And a model that tests its arguments' types, or catches errors, may treat stand-ins differently from arrays.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from types import FrameType
from typing import Any

import attrs
import numpy as np

from smcframe.compiler.watching import Watch
from smcframe.errors import UnknownNameError
from smcframe.model.dynamics import Dynamics
from smcframe.model.randomness import Batch, Randomness
from smcframe.model.step import Moment
from smcframe.tracing.adapting import is_the_users
from smcframe.tracing.recorder import Recorder, with_moments
from smcframe.tracing.tracer import at_line, place_of, trace

_BATCH = Batch(Randomness(0, ("trial",)), 0, 19)
_METHODS = {"transition": "transition", "score": "log_likelihood", "derived": "derived"}
# These do not depend on whether a value is a stand-in.
_ORDINARY = (StopIteration, GeneratorExit, ImportError, UnknownNameError)


def objection(plain: Dynamics, compiled: Dynamics | None, moment: Moment, *stages: str) -> str | None:
    """Why compiled stages may not stand for the plain ones at `moment`, the first step, if there is a reason."""
    if sys.getprofile() or sys.gettrace():  # a thread has one of each, and the user's debugger is not to be disturbed
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(_repeated, plain, compiled, moment, stages).result()
    return _repeated(plain, compiled, moment, stages)


def _repeated(*arguments: Any) -> str | None:
    """What the model does at every step shows each time. An import or a finalizer that happens by does not."""
    return _objection(*arguments) and _objection(*arguments) and _objection(*arguments)


@np.errstate(all="ignore")
def _objection(plain: Dynamics, compiled: Dynamics | None, moment: Moment, stages: tuple[str, ...]) -> str | None:
    moment = _short(plain, with_moments(plain, moment))
    try:
        x = plain.initial(attrs.evolve(moment, t=0, time=moment.time - moment.dt, present=0), _BATCH)
    except Exception:  # the run itself reports it, at the particle where it happens
        x = {name: np.ones((*f.rows, _BATCH.size), f.dtype) for name, f in plain.signature.carried.items()}
    for stage in stages:
        watch, place = Watch(), place_of(plain, stage)
        expected = watch.twice(_call, plain, stage, x, moment)
        if reason := watch.found or (watch.has_handlers and _swallowed(plain, stage, moment)):
            return f"{place} cannot be compiled{reason}."
        if compiled and expected and not _close(expected, _call(compiled, stage, x, moment)):
            return f"{place} does other arithmetic on stand-ins than on arrays: look for a test of an argument's type."
        x = (expected or x) if stage == "transition" else x
    return None


def _short(plain: Dynamics, moment: Moment) -> Moment:
    """One sub-step is too short for chaos to tell, and the observation is read even if the data start with a gap."""
    if plain.max_substep and moment.dt > plain.max_substep:
        moment = attrs.evolve(moment, dt=plain.max_substep)
    if not moment.present:
        moment = attrs.evolve(moment, y=np.ones(plain.signature.width), present=plain.signature.width)
    return moment


def _call(dynamics: Dynamics, stage: str, x: Mapping[str, Any], moment: Moment) -> dict[str, np.ndarray]:
    try:
        found = getattr(dynamics, _METHODS[stage])(x, moment, _BATCH)
    except Exception:
        return {}
    return found if isinstance(found, dict) else {"": found}


def _close(expected: Mapping[str, np.ndarray], found: Mapping[str, np.ndarray]) -> bool:
    for name, a in expected.items():
        if name not in found:
            return False
        if a.tobytes() != found[name].tobytes():
            size = np.abs(a)
            allowed = 1e-6 * size + 1e-9 * size.max(where=size < np.inf, initial=1.0)
            if not ((a == found[name]) | (np.abs(a - found[name]) <= allowed) & (size < np.inf)).all():
                return False
    return True


def _swallowed(plain: Dynamics, stage: str, moment: Moment) -> str | None:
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
