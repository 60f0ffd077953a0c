"""The messages for a model that breaks a rule. Nothing here runs unless something is wrong."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from smcframe.distributions import Distribution
from smcframe.errors import ModelError, SmcError, suggest
from smcframe.model.parameters import describe
from smcframe.model.signature import Component, visible
from smcframe.model.step import Step

_SHAPES = "The particle axis is last: a 1-D array is per particle, and a constant vector has shape (d, 1)."
_REMEDIES = {
    "read-only": "writes into its input: the state is read-only, so build new arrays and return a new mapping.",
    "broadcast": f"combines arrays whose shapes do not match. {_SHAPES}",
    "mismatch in its core dimension": f"multiplies matrices whose shapes do not match. {_SHAPES}",
    "truth value of an array": "branches on a per-particle value: use np.where.",
    "inhomogeneous": "mixes constants and per-particle values in one array: use smc.stack or smc.matrix.",
    "converted to Python scalars": "needs a number but has a per-particle array: use NumPy's functions, not math's.",
}


def explained(error: Exception, step: Step) -> Exception:
    """A usual mistake as a `ModelError`. Any other error is the user's own, and only gets a note."""
    if isinstance(error, ValueError | TypeError) and not isinstance(error, SmcError):
        for symptom, remedy in _REMEDIES.items():
            if symptom in str(error):
                fault = ModelError(f"{step._place()} {remedy} (At {step._moment}: {str(error).strip()})")
                fault.__cause__ = error
                return fault
    if step._place() not in str(error):
        if isinstance(error, SmcError) and error.args:
            error.args = (f"{step._place()}, at {step._moment}: {error.args[0]}", *error.args[1:])
        else:
            error.add_note(f"Raised in {step._place()} at {step._moment}.")
    return error


def wrong_names(given: Any, expected: Iterable[str], step: Step) -> ModelError:
    """A method's result is not a mapping with the expected keys."""
    names = list(expected)
    if not isinstance(given, Mapping):
        example = f"{{{names[0] if names else 'level'!r}: ...}}"
        return ModelError(
            f"{step._place()} returned {type(given).__name__}: return a mapping from names, such as {example}."
        )
    for name in given:
        if name not in names:
            return ModelError(
                f"{step._place()} returned the unknown name {name!r} at {step._moment}. {suggest(name, names)}"
            )
    missing = ", ".join(repr(name) for name in names if name not in given)
    return ModelError(
        f"{step._place()} left out {missing} at {step._moment}: return all of {', '.join(names)} at every step."
    )


def wrong_shape(name: str, shape: tuple[int, ...], component: Component | None, step: Step) -> ModelError:
    """A value does not have the shape of its component."""
    m = step.size
    if component is None:
        expected = f"a number, ({m},), (d, 1) or (d, {m})"
    elif component.rows:
        expected = f"{(*component.rows, m)} or {(*component.rows, 1)}"
    else:
        expected = f"({m},) or a number"
    return ModelError(
        f"{step._place()} gave {name} the shape {shape} for {m} particles at {step._moment}: "
        f"expected {expected}. {_SHAPES}"
    )


def not_numbers(name: str, value: Any, step: Step) -> ModelError:
    """A value is neither a distribution nor made of real numbers."""
    kind = f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__
    remedy = "build a vector with smc.stack" if isinstance(value, list | tuple) else "give real numbers"
    return ModelError(
        f"{step._place()} gave {kind} for {name}: {remedy}, or a distribution from smcframe.distributions."
    )


def bad_value(what: str, values: np.ndarray, bad: np.ndarray, source: Any, step: Step) -> ModelError:
    """NaN or infinity for some particle, with that particle's state and the parameters."""
    shape = (*np.shape(bad)[:-1], step.size)
    bad, values = (np.broadcast_to(array, shape).reshape(-1, step.size) for array in (bad, values))
    particle = int(np.argmax(bad.any(axis=0)))
    value = values[np.argmax(bad[:, particle]), particle]
    facts = [f"particle {step._batch.start + particle}"]
    facts += [f"{name}={_brief(array[..., particle])}" for name, array in visible(step._state).items()]
    problem = source.problem(particle) if isinstance(source, Distribution) else None
    remedy = (
        f"in {type(source).__name__}, {problem}"
        if problem
        else "check the parameters' ranges, and look for a log or root of a negative number, 0/0 or an overflow"
    )
    settings = describe(step._dynamics.model)
    return ModelError(
        f"{step._place()} gave {'NaN' if np.isnan(value) else value} for {what} at {step._moment} for "
        f"{', '.join(facts)}: {remedy}." + (f" Parameters: {settings}." if settings else "")
    )


def _brief(value: np.ndarray) -> str:
    if value.ndim == 0:
        return f"{value:.6g}"
    return "[" + ", ".join(f"{each:.6g}" for each in value.flat[:8]) + (", ...]" if value.size > 8 else "]")
