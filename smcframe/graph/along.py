"""A function of one step, traced, and then worked out at every step of a series at once.

The steps take the place of the particles, as the last axis. So a whole path costs a few calls of NumPy.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.graph.nodes import Interpreter
from smcframe.graph.recorder import Pattern, Routine, Trace, shared_values
from smcframe.graph.trace import trace
from smcframe.model.dynamics import Arrays, Dynamics


def patterns(dynamics: Dynamics, series: Series) -> dict[Pattern, np.ndarray]:
    """The kinds of step that a series has, each with its rows."""
    gaps = np.diff(series.times, prepend=series.t0)
    follows_gap = np.append(series.after_missing, series.present[:-1] == 0)[: len(series)]
    columns = np.broadcast_arrays(dynamics.substeps_over(gaps), follows_gap & dynamics.accumulate_over_missing)
    table = np.column_stack([*columns, series.values == series.values]).astype(np.int64)
    kinds, places = np.unique(table.view(f"V{8 * table.shape[1]}").ravel(), return_inverse=True)
    found = {}
    for at, kind in enumerate(kinds.tolist()):
        substeps, after_missing, *observed = np.frombuffer(kind, np.int64).tolist()
        found[Pattern(tuple(map(bool, observed)), substeps, bool(after_missing))] = np.flatnonzero(places == at)
    return found


class Along:
    """Raises `TraceError` if the routine cannot be traced. With `at_start` it serves x0, as a series of one step."""

    def __init__(self, dynamics: Dynamics, series: Series, routine: Routine, at_start: bool = False) -> None:
        kinds = {Pattern((False,) * dynamics.signature.width, 1, False): np.array([-1])}
        kinds = kinds if at_start else patterns(dynamics, series)
        moment = series.moment(1)
        self.traces = [trace(dynamics, attrs.evolve(routine, pattern=each), moment) for each in kinds]
        self.steps = sum(map(len, kinds.values()))
        self._rows: list[Any] = list(kinds.values()) if len(kinds) > 1 else [slice(None)]
        self._inputs = [_inputs(*each, series) for each in zip(self.traces, kinds.values(), strict=True)]
        self.select(lambda traced: traced.nodes)

    def select(self, nodes: Callable[[Trace], Sequence[int]]) -> None:
        """Makes it give other nodes than the routine's outputs, such as their derivatives: as many of each trace."""
        chosen = [nodes(traced) for traced in self.traces]
        self._count = len(chosen[0])
        self._programs = [Interpreter(traced.graph, each) for traced, each in zip(self.traces, chosen, strict=True)]

    def __call__(
        self,
        x: Arrays,
        theta: Sequence[float],
        noise: np.ndarray | Callable[..., Any] | None = None,
        points: tuple[int, ...] = (),
    ) -> np.ndarray:
        """Gives `(nodes, *points, steps)`, for arrays whose last axes are `(*points, steps)`.

        `noise` has a row for each draw number, or else it is as `Interpreter` takes it.
        """
        found = np.empty((self._count, *points, self.steps))
        for program, inputs, rows in zip(self._programs, self._inputs, self._rows, strict=True):
            own = {name: array[..., rows] for name, array in x.items()}
            sources = {**inputs, "x": own, "theta": {"": np.asarray(theta)}}
            values = program(sources, noise if callable(noise) else lambda _, __, draw: noise[draw, rows])  # type: ignore[index]  # noqa: B023
            for out, value in zip(found, values, strict=True):
                out[..., rows] = value
        return found


def _inputs(traced: Trace, rows: np.ndarray, series: Series) -> Mapping[str, Mapping[str, Any]]:
    """All that the trace reads of these rows, with the steps last."""
    graph = traced.graph
    read = {graph.nodes[at].data[:2] for at in graph.needed(traced.nodes) if graph.nodes[at].op == "input"}
    read -= {each for each in read if each[0] in ("x", "theta", "row")}
    found: dict[str, dict[str, Any]] = {"row": {"y": series.values[rows].T.copy()}}
    moments = [series.moment(row + 1) for row in rows.tolist()] if read else []
    shared = [shared_values(moment) for moment in moments]
    for source, name in read:
        values = [getattr(each, name) for each in moments] if source == "step" else [s[source, name] for s in shared]
        found.setdefault(source, {})[name] = np.hstack(values)
    return found
