"""For each particle, one of several values, distributions or states."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.distributions import (
    Cauchy,
    Distribution,
    Laplace,
    LogNormal,
    Mixture,
    Normal,
    PearsonVII,
    StudentT,
)
from smcframe.distributions.base import shape_of
from smcframe.distributions.noise import Numbers
from smcframe.errors import ModelError
from smcframe.model.step import Step

_BY_PARAMETER = (Normal, LogNormal, Cauchy, Laplace, StudentT, PearsonVII)


def pick(index: Numbers, values: Sequence[Any]) -> Any:
    """`values[index]`, where each may be per particle."""
    chosen = values[0]
    for position, value in enumerate(values):
        if value is not values[0]:
            chosen = np.where(index == position, value, chosen)
    return chosen


def select(index: Numbers, sources: Sequence[Any], name: str, step: Step) -> Any:
    """`pick` for what a model returns. Distributions stay a distribution, which keeps the density."""
    first = sources[0]
    if all(source is first for source in sources):
        return first
    rows = {shape_of(source)[:-1] for source in sources}
    if len(rows) > 1:
        lengths = sorted(each[0] if each else 1 for each in rows)
        raise ModelError(f"The regimes give {name} the lengths {lengths}: it must have one shape in them all.")
    if not all(isinstance(source, Distribution) for source in sources):
        return pick(index, [step.draw(each) if isinstance(each, Distribution) else each for each in sources])
    kind = type(first)
    if kind in _BY_PARAMETER and all(type(source) is kind for source in sources):
        return kind(*(pick(index, [getattr(each, field.name) for each in sources]) for field in attrs.fields(kind)))
    return Mixture([np.where(index == position, 1.0, 0.0) for position in range(len(sources))], sources)


def select_named(index: Numbers, states: Sequence[Mapping[str, Any]], step: Step) -> dict[str, Any]:
    """`select` for each name. A regime that leaves one out follows the first regime that has it."""
    fallback: dict[str, Any] = {}
    for state in states:
        for name, source in state.items():
            fallback.setdefault(name, source)
    return {
        name: select(index, [state.get(name, source) for state in states], repr(name), step)
        for name, source in fallback.items()
    }
