"""A trace worked out by NumPy, as the exact methods and the Gaussian proposals use it, and compared with its model."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.graph.comparison import Comparison
from smcframe.graph.nodes import Interpreter
from smcframe.graph.recorder import Trace, shared_values
from smcframe.model import validation_cache
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.integers import Integers
from smcframe.model.rng import Batch, Purpose

_COMPARED = ("transition", "observe", "derived")
"""The stages whose graphs are worked out at many steps. Of the others, only the shape is read."""


def sources_of(dynamics: Dynamics, x: Arrays, moment: Moment) -> dict[str, Any]:
    """The values of a graph's inputs."""
    x = {name: array.view(Integers) if _is_whole(array) else array for name, array in x.items()}
    sources: dict[str, Any] = {"x": x, "step": {"t": moment.t, "time": moment.time, "dt": moment.dt}}
    if "previous_y" in dynamics.signature.uses:
        y = moment.y if moment.present else np.full(dynamics.signature.width, np.nan)
        values = {name: output.pick(y) for name, output in dynamics.signature.outputs.items()}
        sources |= {"y": values, "present": {name: value == value for name, value in values.items()}}
    for (source, name), value in shared_values(moment).items():
        sources.setdefault(source, {})[name] = value
    return sources


def _is_whole(array: Any) -> bool:
    return type(array) is np.ndarray and array.dtype.kind == "i"


def draw(batch: Batch, t: int, drawn: int, primitive: str, purpose: Purpose, number: int, *parameters: Any) -> Any:
    """The value of a noise node, after `drawn` draws of earlier sub-steps."""
    noise = batch.noise(purpose[1], t)
    noise.draws = drawn + number
    return getattr(noise, primitive)(*parameters)


def mismatch(plain: Dynamics, stage: str, traced: Trace) -> str | None:
    """Where a stage's trace differs from the model, on the series that the model was tried on."""
    passed = validation_cache.current()
    check = ("interpreted", type(plain.model), stage, len(traced.graph.nodes))
    if stage not in _COMPARED or plain._tried_on is None or check in (passed or ()):
        return None
    if validation_cache.is_proven(plain.model):
        return None
    reason = _comparison(plain, stage, traced, plain._tried_on).over(plain._tried_on)
    if passed is not None and reason is None:
        passed.add(check)
    return reason


def pinned_mismatch(plain: Dynamics, stage: str, traced: Trace, moment: Moment) -> str | None:
    """The same for a trace that holds at one moment. It can still be wrong about the state."""
    assert plain._tried_on is not None
    one_call = plain.substeps(moment) == 1
    return _comparison(plain, stage, traced, plain._tried_on).at([moment] * one_call)


def _comparison(plain: Dynamics, stage: str, traced: Trace, series: Series) -> Comparison:
    graph = traced.graph
    program = functools.cache(lambda: Interpreter(graph, traced.nodes))

    def worked_out(x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        x = plain.restarted(x, moment) if stage == "transition" else x
        rows = iter(program()(sources_of(plain, x, moment), functools.partial(draw, batch, moment.t, 0)))
        arrays = {name: np.empty((len(nodes), batch.size)) for name, nodes in traced.outputs.items()}
        for array in arrays.values():
            for row in array:
                row[:] = next(rows)
        return arrays

    calls = graph.calls + len(graph.nodes)
    return Comparison(plain, {stage: worked_out}, series.moment(0), calls, graph.single_precision, substeps=1)
