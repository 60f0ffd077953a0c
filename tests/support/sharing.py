"""Tells which route the likelihoods of many filters take."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
import pytest

import smcframe as smc
from smcframe.backends.cpu.compiled_model import CompiledModel
from smcframe.backends.cpu.many_filters import ManyFilters


@attrs.define
class Route:
    traces: int = 0
    """How many times a model was traced to be compiled."""
    shared: int = 0
    """How many filters ran from start to end in a call of the shared machine code."""


def watch_route(monkeypatch: pytest.MonkeyPatch) -> Route:
    """Counts from now on. A model cannot count its own calls, since that side effect keeps it from compiling."""
    route = Route()
    trace = CompiledModel.__init__
    call = ManyFilters.__call__

    def traced(*given: Any) -> None:
        route.traces += 1
        trace(*given)

    def called(*given: Any) -> Any:
        found = call(*given)
        route.shared += int(np.isfinite(found[0]).sum())
        return found

    monkeypatch.setattr(CompiledModel, "__init__", traced)
    monkeypatch.setattr(ManyFilters, "__call__", called)
    return route


def by_numpy(pipeline: smc.Pipeline, y: Any, values: Mapping[str, Sequence[Any]], **data: Any) -> np.ndarray:
    """Each row's log-likelihood from a run of its own, with no compiler."""
    rows = [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
    plain = pipeline.compile(False)
    return np.array([plain.set(row).stream(at).log_likelihood(y, **data) for at, row in enumerate(rows)])
