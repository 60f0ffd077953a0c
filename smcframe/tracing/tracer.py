"""Traces that can be trusted: each is made twice, and a failure is put in words."""

from __future__ import annotations

import itertools
import random
import sysconfig
import traceback
from pathlib import Path
from typing import Any

import numpy as np

from smcframe.model.dynamics import Dynamics
from smcframe.model.step import Moment
from smcframe.tracing.graph import Untraceable
from smcframe.tracing.recorder import Recorder, Trace, method_of

_FRAMEWORK = Path(__file__).parents[1]
_NOT_THE_USERS = (_FRAMEWORK, Path(np.__file__).parent, Path(np.__file__).parents[1] / "scipy")


class NoTrace(Exception):
    """Says which line of a model cannot be traced, and why."""


def trace(dynamics: Dynamics, stage: str, moment: Moment, pinned: bool = False) -> Trace:
    """One stage of `Recorder`. It holds at every moment that has these covariates, unless it is `pinned`."""
    place = place_of(dynamics, stage)
    before = _generators()
    try:
        with np.errstate(all="ignore"):
            first, second = (
                Recorder(dynamics, moment, size, pinned).record(stage) for size in _sizes(dynamics)
            )
    except (Untraceable, Exception) as error:
        raise NoTrace(_explained(place, error)) from None
    if _generators() != before:
        raise NoTrace(f"{place} cannot be traced: it draws random numbers of its own (step.draw compiles).")
    if _canonical(first) != _canonical(second):
        raise NoTrace(
            f"{place} cannot be traced: two calls did different arithmetic, so it reads a clock, a counter, "
            "a random generator of its own or the size of its batch."
        )
    return first


def place_of(dynamics: Dynamics, stage: str) -> str:
    return f"{type(dynamics.model).__name__}.{method_of(stage)}"


def _sizes(dynamics: Dynamics) -> list[int]:
    """Two small batch sizes that are not the length of any vector."""
    signature = dynamics.signature
    taken = {form.rows for form in signature.carried.values()} | {each.rows for each in signature.outputs.values()}
    return list(itertools.islice((size for size in itertools.count(2) if (size,) not in taken), 2))


def _generators() -> object:
    state: Any = np.random.get_bit_generator().state  # type: ignore[attr-defined]
    inner = state["state"]
    own = (inner["pos"], inner["key"][:2].tobytes()) if "pos" in inner else repr(state)
    return own, random.getstate()


def _canonical(traced: Trace) -> object:
    """What two traces of the same arithmetic have in common."""
    graph, numbers = traced.graph, dict[int, int]()
    shapes: dict[object, int] = {}
    for number in graph.needed([*traced.nodes, *traced.checked]):
        op, args, kind, data = graph.nodes[number]
        if op == "constant":
            data = repr(data)
        elif op in ("lookup", "search"):
            table, side = (data, None) if op == "lookup" else data
            data = graph.tables[table].tobytes(), side
        numbers[number] = shapes.setdefault(
            (op, tuple(numbers[arg] for arg in args), kind, data), len(shapes)
        )
    return set(shapes), [numbers[node] for node in traced.nodes], traced.draws


def _explained(place: str, error: BaseException) -> str:
    reason = str(error) if isinstance(error, Untraceable) else f"it needs actual numbers ({_brief(error)})"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if _is_the_users(frame.filename)]
    if not frames:
        return f"{place} cannot be traced: {reason}."
    line = f", `{frames[-1].line}`" if frames[-1].line else ""
    return f"{place} cannot be traced at line {frames[-1].lineno} of {Path(frames[-1].filename).name}{line}: {reason}."


def _brief(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"


def _is_the_users(filename: str) -> bool:
    path = Path(filename)
    in_python = path.parent == Path(sysconfig.get_path("stdlib"))
    return not in_python and not any(map(path.is_relative_to, _NOT_THE_USERS))
