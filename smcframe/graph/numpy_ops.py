"""NumPy's functions on tracers, in terms of elementwise operations."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from smcframe.graph.indexing import getitem, where
from smcframe.graph.nodes import Untraceable
from smcframe.graph.tracer import FUNCTIONS, SHIFT, Tracer, common_kind, graph_among
from smcframe.graph.ufuncs import elementwise, narrowed

_REARRANGING = (
    "broadcast_to copy diagonal expand_dims flip flipud fliplr moveaxis ravel repeat reshape roll squeeze "
    "swapaxes tile transpose delete atleast_1d atleast_2d split array_split vsplit matrix_transpose"
)
_LARGEST_PRODUCT, _LONGEST_SCAN = 8, 16


def _rearranged(function: Callable[..., Any], array: Tracer, *args: Any, **options: Any) -> Any:
    graph_among(array)
    codes = function(array.codes, *args, **options)
    return [array.like(each) for each in codes] if isinstance(codes, list) else array.like(codes)


def _joined(function: Callable[..., Any], arrays: Any, *args: Any, **options: Any) -> Tracer:
    graph = graph_among(arrays)
    parts = [graph.lift(each) for each in arrays]
    kind = common_kind(*parts)
    codes = function([graph.lift(each, kind).codes for each in parts], *args, **options)
    return narrowed(Tracer(graph, codes, kind), *parts)


def _layers(array: Tracer, axis: Any) -> tuple[list[Tracer], tuple[int, ...]]:
    """The slices that a reduction over `axis` combines, and the shape that keeps its axes."""
    axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
    codes = np.moveaxis(array.codes, axes, range(len(axes)))
    count = math.prod(codes.shape[: len(axes)])
    kept = tuple(1 if at in axes else length for at, length in enumerate(array.shape))
    return list(array.like(codes.reshape(count, *codes.shape[len(axes) :]))), kept


def _widened(ufunc: np.ufunc, array: Tracer, dtype: Any) -> Tracer:
    if dtype is not None:
        return array.astype(dtype)
    if ufunc in (np.logical_and, np.logical_or):
        return array.astype(bool)
    if array.kind != "f" and ufunc in (np.add, np.multiply):
        return array.astype(np.uint64 if array.dtype.kind == "u" else int)
    return array


def _reduce(ufunc: np.ufunc, array: Tracer, axis: Any = 0, dtype: Any = None, keepdims: bool = False) -> Any:
    array = _widened(ufunc, array, dtype)
    if not array.size:
        return ufunc.reduce(np.zeros(array.shape, array.dtype), axis, keepdims=keepdims)
    layers, kept = _layers(array, axis)
    total = functools.reduce(ufunc, layers).copy()
    return total.reshape(kept) if keepdims else total


def _accumulate(ufunc: np.ufunc, array: Tracer, axis: Any = 0, dtype: Any = None) -> Tracer:
    array, axis = (array.ravel(), 0) if axis is None else (array, axis)
    layers, _ = _layers(_widened(ufunc, array, dtype), axis)
    return _joined(np.stack, list(itertools.accumulate(layers, ufunc)), axis)


def _over(combine: Callable[..., Any], ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: combine(ufunc, a, axis, **options)


def _mean(a: Tracer, axis: Any = None, keepdims: bool = False) -> Tracer:
    return _reduce(np.add, a, axis, float, keepdims) / len(_layers(a, axis)[0])


def _var(a: Tracer, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Tracer:
    squares = np.square(a - _mean(a, axis, keepdims=True))
    return _reduce(np.add, squares, axis, keepdims=keepdims) / (len(_layers(a, axis)[0]) - ddof)


def _position(better: np.ufunc, a: Tracer, axis: Any = None, *, keepdims: bool = False) -> Tracer:
    (best, *layers), kept = _layers(a, axis)
    at = a.graph.lift(np.zeros(best.shape, int))
    for number, layer in enumerate(layers, 1):
        wins = better(layer, best) | ((layer != layer) & (best == best))
        at, best = where(wins, number, at), where(wins, layer, best)
    return at.reshape(kept) if keepdims else at


def _sort(a: Tracer, axis: int = -1) -> Tracer:
    layers: list[Any] = _layers(a, axis)[0]
    for end in range(1, len(layers)):
        for at in range(end, 0, -1):
            pair = layers[at - 1], layers[at]
            layers[at - 1], layers[at] = np.fmin(*pair), np.maximum(*pair)  # NaN goes last
    return _joined(np.stack, layers, axis)


def _norm(x: Tracer, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Tracer:
    if ord not in (None, 1, 2) or not isinstance(axis, int):
        raise Untraceable("it takes a norm other than the 1- or 2-norm along one axis")
    total = _reduce(np.add, abs(x) if ord == 1 else x * x, axis, float, keepdims)
    return total if ord == 1 else np.sqrt(total)


def _diff(a: Any, n: int = 1, axis: int = -1) -> Tracer:
    a = np.moveaxis(a, axis, 0)
    for _ in range(n):
        a = a[1:] != a[:-1] if a.kind == "b" else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _sum_of_products(a: Tracer, b: Tracer) -> Tracer:
    """The sum of a * b along the last axis. A matrix's zeros and ones are structure, and cost nothing."""
    graph, kind = a.graph, common_kind(a, b)
    if kind == "b":
        raise Untraceable("it multiplies matrices of booleans")

    def product(left: int, right: int) -> int:
        for one, other in ((left, right), (right, left)):
            if graph.value(one) in (0, 1):
                return other if graph.value(one) else one
        return graph.apply(np.multiply, left, right, kind=kind)

    def total(*terms: int) -> int:
        kept = [term for term in terms if graph.value(term) != 0] or [terms[0]]
        return functools.reduce(lambda left, right: graph.apply(np.add, left, right, kind=kind), kept)

    products = graph.each(product, kind, graph.lift(a, kind), graph.lift(b, kind))
    return narrowed(graph.each(total, kind, *_layers(products, -1)[0]), a, b)


def _matmul(a: Any, b: Any) -> Tracer:
    graph = graph_among(a, b)
    a, b = graph.lift(a), graph.lift(b)
    np.matmul(np.empty(a.shape, bool), np.empty(b.shape, bool))  # NumPy's own check of the shapes
    if b.ndim == 1:
        return _sum_of_products(a, b)
    b = b.swapaxes(-1, -2)
    return _sum_of_products(a, b) if a.ndim == 1 else _sum_of_products(a[..., None, :], b[..., None, :, :])


def _tensordot(a: Any, b: Any, axes: Any = 2) -> Tracer:
    graph = graph_among(a, b)
    a, b = graph.lift(a), graph.lift(b)
    first, second = (range(-axes, 0), range(axes)) if isinstance(axes, int) else map(np.atleast_1d, axes)
    ends = range(-len(first), 0)
    a, b = np.moveaxis(a, first, ends), np.moveaxis(b, second, ends)
    left = a.shape[: a.ndim - len(ends)]
    right = b.shape[: b.ndim - len(ends)]
    return _sum_of_products(a.reshape(*left, *[1] * len(right), -1), b.reshape(*right, -1))


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return np.multiply(a, b)
    return _tensordot(a, b, (-1, -min(np.ndim(b), 2)))


def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Tracer:
    graph = graph_among(operands)
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    if "." in subscripts or not arrow:
        raise Untraceable("it calls np.einsum without naming every axis of the result")
    letters = output + "".join(sorted(set(inputs) - set(output) - {","}))
    factors = []
    for own, operand in zip(inputs.split(","), map(graph.lift, operands), strict=True):
        codes = np.einsum(f"{own}->{''.join(each for each in letters if each in own)}", operand.codes)
        factors.append(operand.like(codes)[tuple(slice(None) if each in own else None for each in letters)])
    *others, last = factors if len(factors) > 1 else (*factors, graph.lift(1))
    pair = _broadcast_arrays(functools.reduce(operator.mul, others), last)
    kept, summed = pair[0].shape[: len(output)], pair[0].shape[len(output) :]
    return _sum_of_products(*(each.reshape(*kept, int(np.prod(summed))) for each in pair))


def _broadcast_arrays(*arrays: Any) -> tuple[Any, ...]:
    lifted = [graph_among(arrays).lift(each) for each in arrays]
    shape = np.broadcast_shapes(*(each.shape for each in lifted))
    return tuple(np.broadcast_to(each, shape) for each in lifted)


def _power(base: Any, exponent: Any) -> Tracer:
    """Small whole powers are products, which are far cheaper."""
    graph = graph_among(base, exponent)
    if isinstance(exponent, int | float | np.number) and isinstance(base, Tracer) and base.kind != "b":
        real = isinstance(exponent, float | np.floating) or (base.plain and exponent < 0)
        base = base.astype(float) if real else base
        if exponent in range(1, _LARGEST_PRODUCT + 1):
            return functools.reduce(operator.mul, [base] * int(exponent)).copy()
        if base.kind == "f" and exponent in (0.5, -1, -2):
            return np.sqrt(base) if exponent == 0.5 else 1.0 / _power(base, -exponent)
    return elementwise(graph, np.power, base, exponent)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = a_min if min is None else min, a_max if max is None else max
    a = a if low is None else np.maximum(a, low)
    return np.copy(a) if high is None else np.minimum(a, high)


def _round(a: Tracer, decimals: int = 0) -> Any:
    if a.kind != "f" and decimals >= 0:
        return a.copy()
    scale = 10.0 ** abs(decimals)
    rounded = np.rint(a * scale) / scale if decimals > 0 else np.rint(a / scale) * scale if decimals else np.rint(a)
    return rounded.astype(a.dtype)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _nan_to_num(x: Tracer, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if x.kind != "f":
        return x.copy()
    largest = np.finfo(float).max
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([x != x, x == np.inf, x == -np.inf], [nan, *ends], x)


def _full_like(a: Tracer, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    value = a.graph.lift(fill_value).astype(a.dtype if dtype is None else dtype)
    return np.broadcast_to(value, a.shape if shape is None else shape).copy()


def _filled(number: int) -> Callable[..., Tracer]:
    return lambda a, dtype=None, *, shape=None: _full_like(a, number, dtype, shape=shape)


def _diag(v: Tracer) -> Tracer:
    if v.ndim == 2:
        return v.diagonal()
    return v.like(np.where(np.eye(len(v), dtype=bool), v.codes, v.graph.constant(0, v.kind) << SHIFT))


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return ((np.abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b)) | (a == b)


def _isin(element: Any, test_elements: Any) -> Any:
    """A long table is searched."""
    tests = np.ravel(test_elements)
    if isinstance(tests, np.ndarray) and tests.dtype.kind in "iuf" and len(tests) > _LONGEST_SCAN:
        table = np.unique(tests)
        if len(table) > 1 and np.abs(table).max() < 2**53:  # the search is among floats
            return np.equal(element, getitem(table, np.searchsorted(table[:-1], element)))
    return functools.reduce(np.logical_or, [np.equal(element, each) for each in tests])


FUNCTIONS.update({f: functools.partial(_rearranged, f) for f in map(vars(np).__getitem__, _REARRANGING.split())})
FUNCTIONS.update({f: functools.partial(_joined, f) for f in (np.stack, np.concatenate, np.vstack, np.hstack)})
FUNCTIONS.update(
    {  # type: ignore[misc]
        "reduce": _reduce,
        "accumulate": _accumulate,
        "outer": lambda ufunc, a, b: ufunc(np.reshape(a, np.shape(a) + (1,) * np.ndim(b)), b),
        np.column_stack: functools.partial(_joined, np.column_stack),
        np.append: lambda arr, values, axis=None: _joined(np.concatenate, [arr, values], axis),
        np.shape: lambda a: a.shape,
        np.ndim: lambda a: a.ndim,
        np.size: lambda a, axis=None: np.size(a.codes, axis),
        np.result_type: lambda *each: np.result_type(*(getattr(a, "dtype", a) for a in each)),
        np.astype: Tracer.astype,
        np.broadcast_arrays: _broadcast_arrays,
        np.sum: _over(_reduce, np.add),
        np.prod: _over(_reduce, np.multiply),
        **dict.fromkeys((np.max, np.amax), _over(_reduce, np.maximum)),
        **dict.fromkeys((np.min, np.amin), _over(_reduce, np.minimum)),
        np.any: _over(_reduce, np.logical_or),
        np.all: _over(_reduce, np.logical_and),
        np.count_nonzero: lambda a, axis=None: _reduce(np.add, a != 0, axis),
        np.cumsum: _over(_accumulate, np.add),
        np.cumprod: _over(_accumulate, np.multiply),
        np.mean: _mean,
        np.var: _var,
        np.std: lambda *args, **options: np.sqrt(_var(*args, **options)),
        np.argmax: functools.partial(_position, np.greater),
        np.argmin: functools.partial(_position, np.less),
        np.sort: _sort,
        np.linalg.norm: _norm,
        np.diff: _diff,
        np.matmul: _matmul,
        np.dot: _dot,
        np.tensordot: _tensordot,
        np.einsum: _einsum,
        np.outer: lambda a, b: np.ravel(a)[:, None] * np.ravel(b),
        np.diag: _diag,
        np.power: _power,
        np.float_power: lambda base, exponent: np.power(base * 1.0, exponent),
        np.divmod: lambda a, b: (np.floor_divide(a, b), np.remainder(a, b)),
        np.clip: _clip,
        **dict.fromkeys((np.round, np.around), _round),
        np.select: _select,
        np.nan_to_num: _nan_to_num,
        np.isclose: _isclose,
        np.isin: _isin,
        np.isposinf: lambda x: x == np.inf,
        np.isneginf: lambda x: x == -np.inf,
        np.polyval: lambda p, x: functools.reduce(lambda total, term: total * x + term, p),
        np.full_like: _full_like,
        np.zeros_like: _filled(0),
        np.empty_like: _filled(0),
        np.ones_like: _filled(1),
    }
)
