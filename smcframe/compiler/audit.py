"""What a trace cannot show, found by watching one real step on a few particles.

Two traces agree if a model reads the hour, or draws a number only to compare it with 0.01. And a model that tests
its arguments' types may treat stand-ins differently from arrays.
"""

from __future__ import annotations

import random
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import FrameType
from typing import Any

import attrs
import numpy as np

from smcframe.model.dynamics import Dynamics
from smcframe.model.parameters import leaves
from smcframe.model.randomness import Batch, Randomness
from smcframe.model.series import Series
from smcframe.tracing.adapting import is_the_users
from smcframe.tracing.recorder import with_moments

_BATCH = Batch(Randomness(0, ("trial",)), 0, 19)
_OUTSIDE = {"time", "posix", "nt", "io", "_io"}
_IMPURE = {"datetime.now", "datetime.utcnow", "datetime.today", "date.today", "print", "input"}
# What these do on the way has no bearing on a model's numbers.
_HARMLESS = ("smcframe.", "importlib", "logging", "warnings", "numba")


def objection(plain: Dynamics, compiled: Dynamics, series: Series) -> str | None:
    """Why the compiled model may not stand for the plain one, if there is a reason."""
    # In a thread of its own, since a thread has one profiler and the user may be running one.
    with ThreadPoolExecutor(1) as pool:
        # What the model does at every step shows each time. An import or a finalizer that happens by does not.
        for _ in range(3):
            reason = pool.submit(_objection, plain, compiled, series).result()
            if reason is None:
                break
    return reason


@np.errstate(all="ignore")
def _objection(plain: Dynamics, compiled: Dynamics, series: Series) -> str | None:
    moment = with_moments(plain, series.moment(series.offset + 1))
    # One sub-step is too short for chaos to tell, and the observation is read even if the data start with a gap.
    moment = attrs.evolve(moment, dt=min(moment.dt, plain.max_substep or moment.dt))
    if not moment.present:
        moment = attrs.evolve(moment, y=np.ones(plain.signature.width), present=plain.signature.width)
    name, watch = type(plain.model).__name__, _Watch()
    try:
        x = plain.initial(series.moment(0), _BATCH)
        new = watch.over("transition", plain.transition, x, moment, _BATCH)
        scores = watch.over("observation", plain.log_likelihood, new, moment, _BATCH)
        moved, scored = compiled.transition(x, moment, _BATCH), compiled.log_likelihood(new, moment, _BATCH)
    except Exception:  # the run itself reports it, at the particle where it happens
        return watch.found and f"{name}.{watch.found}"
    if watch.found:
        return f"{name}.{watch.found}"
    moves_alike = all(_close(new[each], moved[each]) for each in new)
    if moves_alike and _close(scores, scored):
        return None
    return (
        f"{name}.{'observation' if moves_alike else 'transition'} does other arithmetic on stand-ins than on "
        "arrays: look for a test of an argument's type."
    )


def _close(a: np.ndarray, b: np.ndarray) -> bool:
    return np.allclose(a, b, rtol=1e-6, atol=1e-9 * np.max(np.abs(a), where=np.isfinite(a), initial=1.0))


class _Watch:
    """Notes the first use of a clock, a file or a generator, by the user's code or on its behalf."""

    def __init__(self) -> None:
        self.found: str | None = None
        self._method = ""
        self._generators: dict[int, tuple[Any, str]] = {}

    def over(self, method: str, function: Any, *arguments: Any) -> Any:
        self._method = method
        self._note(np.random.get_bit_generator())  # type: ignore[attr-defined]
        sys.setprofile(self._event)
        try:
            return function(*arguments)
        finally:
            sys.setprofile(None)
            if not self.found and any(_state(each) != state for each, state in self._generators.values()):
                self.found = f"{method} cannot be compiled: it draws random numbers of its own (step.draw compiles)."

    def _event(self, frame: FrameType, event: str, called: Any) -> None:
        if event == "call" and is_the_users(frame.f_globals.get("__name__")):
            named = [frame.f_globals.get(name) for name in frame.f_code.co_names]
            for value in (*named, *frame.f_locals.values()):
                for _, leaf in leaves(value) if attrs.has(type(value)) else [("", value)]:
                    self._note(leaf)
                for name in frame.f_code.co_names:
                    self._note(vars(type(value)).get(name))
        elif event == "c_call" and not self.found and _is_impure(called) and (user := _on_behalf_of(frame)):
            self.found = (
                f"{self._method} cannot be compiled at line {user.f_lineno} of {Path(user.f_code.co_filename).name}: "
                f"it calls {called.__qualname__}, which a kernel would never call again."
            )

    def _note(self, value: Any) -> None:
        if isinstance(value, np.random.Generator | np.random.RandomState | np.random.BitGenerator):
            self._generators.setdefault(id(value), (value, _state(value)))


def _state(generator: Any) -> str:
    if isinstance(generator, np.random.RandomState):
        state = generator.get_state(legacy=False)
    else:
        state = getattr(generator, "bit_generator", generator).state
    inner = {key: np.asarray(each).tolist() for key, each in state["state"].items()}
    return repr({**state, "state": inner})


def _is_impure(called: Any) -> bool:
    own = isinstance(getattr(called, "__self__", None), random.Random)
    return own or called.__module__ in _OUTSIDE or called.__qualname__ in _IMPURE


def _on_behalf_of(frame: FrameType | None) -> FrameType | None:
    while frame and not str(frame.f_globals.get("__name__")).startswith(_HARMLESS):
        if is_the_users(frame.f_globals.get("__name__")):
            return frame
        frame = frame.f_back
    return None
