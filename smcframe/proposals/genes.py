"""The genetic filter's options, and which numbers of a model's state they apply to."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Arrays
from smcframe.engine.interfaces import Context
from smcframe.errors import OptionError, UnknownNameError, UnsupportedError, suggest
from smcframe.model.rng import Batch, Randomness
from smcframe.support.validation import fraction

Bounds = tuple[float, float]
MOST_BITS = 48
_PROBES = 64


@attrs.frozen
class Gene:
    """A component, or a row of one, that the system noise would move."""

    component: str
    row: int | None
    integer: bool
    bounds: Bounds
    crossover: float
    mutation: float

    def __str__(self) -> str:
        return _label(self.component, self.row)

    def of(self, x: Arrays) -> np.ndarray:
        """Its values, as a view."""
        return x[self.component] if self.row is None else x[self.component][self.row]

    def width(self, bits: int) -> float:
        """The distance between neighbouring codes."""
        return (self.bounds[1] - self.bounds[0]) / ((1 << bits) - 1)


def as_bounds(given: Any) -> Bounds | dict[str, Bounds]:
    return _for_each("bounds", given, _pair)


def as_rates(option: str) -> Callable[[Any], float | dict[str, float]]:
    return lambda given: _for_each(option, given, fraction)


def _for_each(option: str, given: Any, check: Callable[[str, Any], Any]) -> Any:
    if isinstance(given, Mapping):
        return {name: check(f"{option}[{name!r}]", each) for name, each in given.items()}
    return check(option, given)


def _pair(place: str, given: Any) -> Bounds:
    ends = list(given) if isinstance(given, tuple | list) or np.ndim(given) == 1 else []
    real = len(ends) == 2 and all(isinstance(end, numbers.Real) and not isinstance(end, bool) for end in ends)
    if not (real and 0 < ends[1] - ends[0] < math.inf):
        raise OptionError(f"{place} is {given!r}: give (low, high), both finite, with low below high.")
    return float(ends[0]), float(ends[1])


def genes_of(context: Context, bounds: Any, crossover: Any, mutation: Any) -> tuple[Gene, ...]:
    """Each option is one value for all, or a mapping by component, or by row as in `x[0]`."""
    model, components = type(context.dynamics.model).__name__, context.dynamics.signature.components
    rows = [(name, row if form.rows else None) for name, form in components.items() for row in range(form.width)]
    noisy = _noisy_rows(context)
    if not noisy:
        raise UnsupportedError(f'{model}.transition has no noise for genetic to replace: use "system-noise".')
    known = dict.fromkeys([*components, *(_label(*place) for place in rows)])
    movable = {name for name, _ in noisy} | {_label(*place) for place in noisy}
    options = {"bounds": bounds, "crossover": crossover, "mutation": mutation}
    for option, given in options.items():
        for name in given if isinstance(given, Mapping) else ():
            if name not in known:
                raise UnknownNameError(f"{option} names {name!r}, which {model} lacks. {suggest(name, known)}")
            if option != "bounds" and given[name] and name not in movable:
                raise OptionError(
                    f"{option} gives {name!r} a rate, but {model}.transition gives it no noise of its own: "
                    "leave it out."
                )
    return tuple(
        Gene(name, row, components[name].integer, *(_chosen(*option, name, row) for option in options.items()))
        for name, row in noisy
    )


def _chosen(option: str, given: Any, name: str, row: int | None) -> Any:
    if not isinstance(given, Mapping):
        return given
    value = given.get(_label(name, row), given.get(name))
    if value is None:
        raise OptionError(f"{option} leaves out {_label(name, row)!r}, which has system noise: add it.")
    return value


def _label(name: str, row: int | None) -> str:
    return name if row is None else f"{name}[{row}]"


def _noisy_rows(context: Context) -> list[tuple[str, int | None]]:
    """A vector may hold lags, or rows of variance zero, which two draws from the same state tell apart."""
    from smcframe.proposals.linearity import first_moment, structure_for

    dynamics, batch = context.dynamics, Batch(Randomness(0, ("genes",)), 0, _PROBES)
    moment = first_moment(context)
    moment = attrs.evolve(moment, dt=min(moment.dt or 1.0, dynamics.max_substep or math.inf))
    found: list[tuple[str, int | None]] = []
    for name, law in structure_for(context).transition.laws.items():
        form = dynamics.signature.components[name]
        if law.kind in ("static", "deterministic"):
            continue
        if not form.rows:
            found.append((name, None))
            continue
        x = dynamics.initial(context.series.moment(0), batch)
        differs = np.zeros(form.rows, bool)
        for attempt in range(3):
            x, other = [dynamics.transition(x, moment, batch.child(attempt, each)) for each in range(2)]
            differs |= np.any(x[name] != other[name], axis=1)
        found += [(name, int(row)) for row in np.flatnonzero(differs | form.integer)]
    return found
