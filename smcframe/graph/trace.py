"""Traces that can be trusted: each is made twice, and a failure is put in words."""

from __future__ import annotations

import itertools
import math
import traceback

import numpy as np

from smcframe.data.moment import Moment
from smcframe.graph.nodes import TooLarge, Untraceable, hearing_refusals
from smcframe.graph.origin import at_users_line
from smcframe.graph.python_ops import Adapter
from smcframe.graph.recorder import Recorder, Routine, Stage, Trace, method_of
from smcframe.model import validation_cache
from smcframe.model.dynamics import Dynamics

_OUR_OWN = ("remember", "restart", "known_y")
"""The stages that call none of the model's methods."""


class TraceError(Exception):
    """Says which line of a model cannot be traced, and why."""


class NondeterministicTrace(TraceError):
    """Two traces differ, which no one line shows."""


def trace(
    dynamics: Dynamics,
    stage: Stage,
    moment: Moment,
    pinned: bool = False,
    limit: float = math.inf,
    recorder: type[Recorder] = Recorder,
) -> Trace:
    """One stage of `Recorder`. It holds at every moment that has these covariates, unless it is `pinned`."""
    passed = validation_cache.current()
    try:
        first, second = _twice(dynamics, stage, moment, pinned, limit, None, recorder)
    except TooLarge as error:
        raise TraceError(_explained(place_of(dynamics, stage), error)) from None
    except (Untraceable, Exception):
        try:
            first, second = _twice(dynamics, stage, moment, pinned, limit, Adapter(), recorder)
        except (Untraceable, Exception) as error:
            raise TraceError(_explained(place_of(dynamics, stage), error)) from None
    if second is first:
        return first
    if _canonical(first) != _canonical(second):
        raise NondeterministicTrace(
            f"{place_of(dynamics, stage)} cannot be traced: two calls did different arithmetic, so it reads a "
            "clock, a counter, a random generator of its own or the size of its batch."
        )
    if passed is not None:
        passed.add(_outline(dynamics, stage, first))
    return first


def tells_tracers_apart(dynamics: Dynamics, stage: Stage, moment: Moment) -> bool:
    """Whether a stage's trace changes once `type`, `hasattr` and `getattr` answer as for real values."""
    size = _sizes(dynamics)[0]
    try:
        usual = _once(dynamics, stage, moment, size, False, math.inf, None)
    except (Untraceable, Exception):
        return False  # so the trace in use has had those answers
    try:
        return _canonical(usual) != _canonical(_once(dynamics, stage, moment, size, False, math.inf, Adapter()))
    except (Untraceable, Exception):
        return True


@np.errstate(all="ignore")
def _once(
    dynamics: Dynamics,
    stage: Stage,
    moment: Moment,
    size: int,
    pinned: bool,
    limit: float,
    adapter: Adapter | None,
    kind: type[Recorder] = Recorder,
) -> Trace:
    recorder = kind(dynamics, moment, size, pinned, limit)
    if adapter:
        adapter.graph, recorder.model = recorder.graph, adapter.adapted(recorder.model)
        recorder.adapted = adapter.adapted
    with hearing_refusals():
        return recorder.record(stage)


def _twice(
    dynamics: Dynamics,
    stage: Stage,
    moment: Moment,
    pinned: bool,
    limit: float,
    adapter: Adapter | None,
    kind: type[Recorder],
) -> list[Trace]:
    """The same trace for both, if one with its outline has already been confirmed."""
    traces, passed = [], validation_cache.current()
    for size in _sizes(dynamics):
        traces.append(_once(dynamics, stage, moment, size, pinned, limit, adapter, kind))
        is_ours = stage in _OUR_OWN or (isinstance(stage, str) and validation_cache.is_proven(dynamics.model))
        if is_ours or (passed and len(traces) == 1 and _outline(dynamics, stage, traces[0]) in passed):
            return traces * 2
    return traces


def _outline(dynamics: Dynamics, stage: Stage, traced: Trace) -> tuple[object, ...]:
    """All of a trace but its floats."""
    nodes = (None if node.op == "constant" and node.kind == "f" else node for node in traced.graph.nodes)
    return type(dynamics.model), stage, *nodes


def place_of(dynamics: Dynamics, stage: Stage) -> str:
    if isinstance(stage, Routine) and stage.owner is not None:
        return stage.name
    return f"{type(dynamics.model).__name__}.{method_of(stage)}"


def _sizes(dynamics: Dynamics) -> list[int]:
    """Two small batch sizes that are not the length of any vector."""
    signature = dynamics.signature
    taken = {form.rows for form in signature.carried.values()} | {each.rows for each in signature.outputs.values()}
    return list(itertools.islice((size for size in itertools.count(2) if (size,) not in taken), 2))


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
        numbers[number] = shapes.setdefault((op, tuple(numbers[arg] for arg in args), kind, data), len(shapes))
    return set(shapes), [numbers[node] for node in traced.nodes], traced.draws


def _explained(place: str, error: BaseException) -> str:
    if isinstance(error, TooLarge):
        return f"{place} is too large to compile: with it, a step takes {error} for each particle."
    reason = str(error).strip().partition("\n")[0]
    if isinstance(error, Untraceable):
        return f"{place} cannot be traced{error.place}: {reason}."
    line = at_users_line(reversed(list(traceback.walk_tb(error.__traceback__))))
    return f"{place} cannot be traced{line}: it needs actual numbers ({type(error).__name__}: {reason})."
