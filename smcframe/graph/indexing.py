"""Indexing of tracers, and by them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from smcframe.graph.nodes import Untraceable, kind_of
from smcframe.graph.tracer import FUNCTIONS, TraceGraph, Tracer, common_kind, fitted, graph_among
from smcframe.graph.ufuncs import narrowed

_MOST_OPTIONS = 256


def changes(key: Any) -> bool:
    """Whether an index holds a tracer."""
    return any(isinstance(part, Tracer) for part in (key if isinstance(key, tuple) else (key,)))


def where(condition: Any, *options: Any) -> Tracer:
    if len(options) != 2:
        raise Untraceable("it asks where a condition holds (np.where with three arguments compiles)")
    graph = graph_among(condition, options)
    a, b = map(graph.lift, options)
    kind = common_kind(a, b)
    condition, a, b = graph.lift(condition, "b"), graph.lift(a, kind), graph.lift(b, kind)
    if graph.in_distribution and isinstance(options[1], float) and math.isnan(options[1]):
        return graph.operate("valid", kind, None, condition, a)
    return narrowed(graph.operate("where", kind, None, condition, a, b), *options)


def getitem(array: Any, key: Any) -> Tracer:
    """`array[key]`, where either may be a tracer."""
    if not changes(key):
        return array.like(array.codes[key])
    graph = graph_among(key)
    parts = [_settled(part) for part in (key if isinstance(key, tuple) else (key,))]
    axes = {at: axis for at, axis in enumerate(_axes(parts, array.ndim)) if isinstance(parts[at], Tracer)}
    indices = {axis: _placed(graph, array.shape, parts, axes, at) for at, axis in axes.items()}
    zeros = tuple(np.zeros(p.shape, int) if isinstance(p, Tracer) else p for p in parts)
    if isinstance(array, Tracer):
        found = _chosen(array, zeros, indices)
        found.narrow = array.narrow
        if found.ndim and all(np.ndim(part) == 0 for part in parts):
            graph.stands_for_view(found.codes, array.codes)
        return found
    strides = [math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim)]
    offset = graph.lift(sum(_along(array.shape, axis)[zeros] * strides[axis] for axis in range(array.ndim)))
    for axis, index in indices.items():
        offset = offset + index * strides[axis]
    found = graph.operate("lookup", kind_of(array.dtype), graph.table(array), offset)
    found.narrow = array.dtype if found.kind == "i" and array.dtype != np.int64 else None
    return found


def setitem(array: Tracer, key: Any, value: Any) -> None:
    if not changes(key):
        value = array.graph.lift(value, array.kind)
        array.graph.writable(array.codes)[key] = fitted(value.like(value.codes), array.dtype).codes
    elif isinstance(key, Tracer) and key.kind == "b" and key.shape == array.shape and np.ndim(value) == 0:
        array[...] = where(key, value, array)
    else:
        raise Untraceable("it writes at a changing index (np.where compiles)")


def _settled(part: Any) -> Any:
    if not isinstance(part, Tracer):
        return part
    known = part.known()
    if known is None and part.kind != "i":
        raise Untraceable("it picks particles by a mask (np.where compiles)")
    return part if known is None else known


def _axes(parts: list[Any], ndim: int) -> list[int]:
    """The first axis that each part of an index applies to."""
    widths = [0 if part is None or part is ... else np.ndim(part) if _is_mask(part) else 1 for part in parts]
    widths = [ndim - sum(widths) if part is ... else width for part, width in zip(parts, widths, strict=True)]
    return [sum(widths[:at]) for at in range(len(parts))]


def _is_mask(part: Any) -> bool:
    return not isinstance(part, Tracer | slice) and np.asarray(part).dtype == bool


def _along(shape: Any, axis: int) -> np.ndarray:
    """An array of this shape, in no memory, that holds each element's index along one axis."""
    return np.broadcast_to(np.arange(shape[axis]).reshape(-1, *[1] * (len(shape) - axis - 1)), shape)


def _placed(graph: TraceGraph, shape: Any, parts: list[Any], axes: dict[int, int], at: int) -> Tracer:
    """A changing index, checked, with each element moved to where NumPy puts what it picks."""
    axis, index = axes[at], graph.operate("index", "i", shape[axes[at]], parts[at])
    key = [np.zeros(part.shape, int) if isinstance(part, Tracer) else part for part in parts]
    key[at] = np.arange(index.size).reshape(index.shape)
    positions = _along((*shape[:axis], index.size, *shape[axis + 1 :]), axis)[tuple(key)]
    return index.like(index.codes.ravel()[positions])


def _chosen(array: Tracer, zeros: tuple[Any, ...], indices: dict[int, Tracer]) -> Tracer:
    if not indices:
        return array.like(array.codes[zeros])
    if math.prod(array.shape[axis] for axis in indices) > _MOST_OPTIONS:
        raise Untraceable(f"it picks among more than {_MOST_OPTIONS} changing values")
    (axis, index), *others = indices.items()
    options = [
        _chosen(array.like(np.roll(array.codes, -place, axis)), zeros, dict(others))
        for place in range(array.shape[axis])
    ]
    return array.graph.operate("choose", array.kind, None, index, *options)


def _array(value: Any) -> Any:
    if isinstance(value, Tracer):
        return value
    array = np.asarray(value)
    return graph_among(list(array.flat)).lift(array) if array.dtype == object else array


def _take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Tracer:
    a = _array(a).ravel() if axis is None else _array(a)
    axis = (axis or 0) % a.ndim
    if mode != "raise":
        indices = np.remainder(indices, a.shape[axis]) if mode == "wrap" else np.clip(indices, 0, a.shape[axis] - 1)
    elif isinstance(indices, Tracer) and indices.kind == "b":
        indices = indices.astype(int)
    return getitem(a, (*[slice(None)] * axis, indices))


def _take_along_axis(arr: Any, indices: Any, axis: int = -1) -> Tracer:
    key: list[Any] = list(np.indices(arr.shape, sparse=True))
    key[axis] = indices
    return getitem(arr, tuple(key))


def _choose(a: Any, choices: Any) -> Tracer:
    graph = graph_among(a, choices)
    options = [graph.lift(choice) for choice in choices]
    kind = common_kind(*options)
    index = graph.lift(a, "i")
    # Unlike an index, a choice may not count from the end.
    index = graph.operate("index", "i", len(options), where(index < 0, len(options), index))
    return narrowed(graph.operate("choose", kind, None, index, *(graph.lift(each, kind) for each in options)), *options)


def _fixed(table: Any, function: str) -> np.ndarray:
    array = np.asarray(table)
    if array.dtype == object or array.ndim != 1:
        raise Untraceable(f"it gives {function} a table that changes")
    return array


def _searchsorted(a: Any, v: Any, side: str = "left") -> Tracer:
    graph = graph_among(a, v)
    table = _fixed(a, "np.searchsorted").astype(float)
    if not np.all(table[1:] >= table[:-1]):
        raise Untraceable("it searches a table that is not in increasing order")
    return graph.operate("search", "i", (graph.table(table), side), graph.lift(v, "f"))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Tracer:
    graph = graph_among(x, xp, fp, left, right)
    x = graph.lift(x, "f")
    xp = _fixed(xp, "np.interp").astype(float)
    fp = _array(fp).astype(float)
    if period is not None:
        order = np.argsort(xp % abs(period))[[-1, *range(len(xp)), 0]]
        x = x % abs(period)
        xp = (xp % abs(period))[order]
        fp = fp[order]
        xp[[0, -1]] += -abs(period), abs(period)
    if not isinstance(fp, Tracer) and not np.isfinite(fp).all():
        raise Untraceable("it interpolates in a table that is not finite")
    slopes = np.concatenate([(fp[1:] - fp[:-1]) / np.diff(xp), [0.0]])
    at = np.maximum(_searchsorted(xp, x, "right") - 1, 0)
    inner = getitem(slopes, at) * (x - getitem(xp, at)) + getitem(fp, at)
    left, right = fp[0] if left is None else left, fp[-1] if right is None else right
    return where(x < xp[0], left, where(x > xp[-1], right, inner))


FUNCTIONS.update(
    {
        "getitem": getitem,
        "setitem": setitem,
        np.where: where,
        np.take: _take,
        np.take_along_axis: _take_along_axis,
        np.choose: _choose,
        np.searchsorted: _searchsorted,
        np.digitize: lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
        np.interp: _interp,
    }
)
