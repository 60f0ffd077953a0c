"""The lattice for a model, from the user's `bounds` and `nodes` and from what the model itself says."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from smcframe.distributions import Categorical, Distribution
from smcframe.errors import OptionError, UnknownNameError, UnsupportedError, suggest
from smcframe.exact.lattice import Axis, Cells, Lattice, label
from smcframe.exact.problem import Problem, batch_of
from smcframe.model.signature import PREVIOUS
from smcframe.support.validation import whole

Place = tuple[str, int | None]
_MOST_AXES = 4
_PROBES = 19
_MOVING_NODES = {1: 1000, 2: 160, 3: 40, 4: 20}
_STATIC_NODES = {1: 48, 2: 20, 3: 10, 4: 10}


def lattice_for(problem: Problem, bounds: Any, nodes: Any) -> Lattice:
    """A lag shares the cells of the component that it copies, unless it is given its own."""
    _refuse_unsupported(problem)
    places = _places(problem)
    floats = [place for place in places if not problem.dynamics.signature.carried[place[0]].integer]
    if len(floats) > _MOST_AXES:
        raise UnsupportedError(
            f"The state of {problem.name} has {len(floats)} continuous numbers, and a grid takes at most "
            f"{_MOST_AXES}: use exact.kalman if the model is linear with normal noise, or else a Pipeline."
        )
    if not isinstance(bounds, Mapping | None):
        raise OptionError(f"bounds is {bounds!r}: give a mapping, such as {{{places[0][0]!r}: (low, high)}}.")
    sources, supports = _probe(problem, places)
    given = _by_place(bounds or {}, places, "bounds")
    counts = _by_place(nodes, places, "nodes") if isinstance(nodes, Mapping) else {}
    static = {place for place in floats if sources.get(place) == place}
    defaults = _default_counts(floats, static)
    if not (nodes is None or isinstance(nodes, Mapping)):
        defaults = dict.fromkeys(floats, nodes)

    def inherited(chosen: Mapping[Place, Any], place: Place, otherwise: Mapping[Place, Any]) -> Any:
        line = [place]
        while line[-1] in sources and sources[line[-1]] not in line:
            line.append(sources[line[-1]])
        return next((chosen[each] for each in line if each in chosen), otherwise.get(line[-1]))

    axes = []
    for place in places:
        name = label(*place)
        ends = inherited(given, place, supports)
        if ends is None:
            raise OptionError(
                f"The grid needs the range of {name!r}: give bounds={{{name!r}: (low, high)}}. The quantiles "
                "of a short run by particles will show where it lies."
            )
        count = inherited(counts, place, defaults) if place in floats else None
        axes.append(Axis(*place, _cells(name, ends, count, place not in floats)))
    return Lattice(tuple(axes), problem.dynamics.signature.carried)


def _default_counts(floats: list[Place], static: set[Place]) -> dict[Place, int]:
    moving = len(floats) - len(static)
    return {
        place: _STATIC_NODES[len(static)] * (1 if moving else 4)
        if place in static
        else _MOVING_NODES[moving] // (2 if static and moving < 3 else 1)
        for place in floats
    }


def _cells(name: str, ends: Any, count: Any, integer: bool) -> Cells:
    pair = np.asarray(ends, dtype=object)
    numbers = pair.shape == (2,) and all(isinstance(end, Real) for end in pair)
    low, high = map(float, pair) if numbers else (np.nan, np.nan)
    if not -np.inf < low <= high < np.inf or (low == high and not integer):
        raise OptionError(f"The bounds of {name!r} are {ends!r}: give two finite numbers, (low, high).")
    if not integer:
        return Cells(low, high, whole(f"The number of nodes of {name!r}", count, 3))
    if low != round(low) or high != round(high):
        raise OptionError(f"The bounds of {name!r} are {ends!r}, but it holds integers: give whole numbers.")
    return Cells(low - 0.5, high + 0.5, int(high - low) + 1, integer=True)


def _by_place(given: Mapping[str, Any], places: list[Place], option: str) -> dict[Place, Any]:
    """A vector's name stands for all its rows, and `"x[1]"` for one."""
    known = list(dict.fromkeys(key for place in places for key in (place[0], label(*place))))
    for key in given:
        if key not in known:
            raise UnknownNameError(f"{option} names {key!r}, which is not a component. {suggest(key, known)}")
    return {place: given[key] for place in places for key in (place[0], label(*place)) if key in given}


def _places(problem: Problem) -> list[Place]:
    signature = problem.dynamics.signature
    read = {*signature.components, *problem.structure.observation_depends_on, *problem.state_read("derived")}
    return [
        (name, row)
        for name, form in signature.carried.items()
        if name in read
        for row in (range(*form.rows) if form.rows else [None])
    ]


def _probe(problem: Problem, places: list[Place]) -> tuple[dict[Place, Place], dict[Place, Any]]:
    """What each lag seems to copy, and the ranges that the model itself implies. These only choose defaults."""
    series = problem.series
    batch = batch_of(_PROBES)
    x = x0 = problem.dynamics.initial(series.moment(0), batch)
    for count in range(len(places)):  # a constant x0 must first work its way out of the lags
        x = problem.dynamics.transition(x, series.moment(1), batch.child(count))
    first = problem.structure.initial.distributions(x0, {}, series.moment(0))
    later = problem.structure.transition.distributions(x, x, series.moment(1))
    later |= {PREVIOUS + name: array for name, array in x.items()}
    sources: dict[Place, Place] = {}
    supports: dict[Place, Any] = {}
    for place in places:
        name, row = place
        if not isinstance(later[name], Distribution):
            same = [each for each in (place, *places) if np.array_equal(_row(later, place), _row(x, each))]
            if same:
                sources[place] = same[0]
        static = sources.get(place) == place
        if isinstance(later[name], Categorical):
            supports[place] = 0, len(later[name].probabilities) - 1
        elif static and isinstance(first.get(name), Distribution):
            with contextlib.suppress(UnsupportedError):
                ends = [np.atleast_2d(first[name].quantile(p)) for p in (0.0, 1.0)]
                low, high = (end[min(row or 0, len(end) - 1)] for end in ends)
                if np.isfinite(high - low).all():
                    supports[place] = low.min(), high.max()
    return sources, supports


def _row(x: Mapping[str, np.ndarray], place: Place) -> np.ndarray:
    return x[place[0]] if place[1] is None else x[place[0]][place[1]]


def _refuse_unsupported(problem: Problem) -> None:
    dynamics = problem.dynamics
    if "previous_y" in problem.dynamics.signature.uses:
        raise UnsupportedError(
            f"{problem.name} reads step.previous_y, which a grid cannot carry: pass the lagged observations "
            "as a covariate, or use a Pipeline."
        )
    if dynamics.max_substep and (dynamics.accumulators or "previous" in problem.dynamics.signature.uses):
        raise UnsupportedError(
            f"{problem.name} has sub-steps together with accumulators or step.previous, which a grid cannot "
            "carry: use a Pipeline."
        )
    for method in ("initial", "transition"):
        for name, law in getattr(problem.structure, method).laws.items():
            if law.kind == "noisy":
                raise UnsupportedError(
                    f"In {problem.name}.{method}, {name!r} rests on a draw that is not itself a component, "
                    "so a grid cannot integrate over it. Return its distribution, as in Normal(loc, scale), "
                    "or make the draw a component; or use a Pipeline."
                )
