"""Ufuncs on tracers, by NumPy's rules for the types of their arguments and results."""

from __future__ import annotations

import functools
import sys
from typing import Any

import numpy as np

from smcframe.graph.nodes import DTYPES, Untraceable, kind_of
from smcframe.graph.tracer import FUNCTIONS, TraceGraph, Tracer, dtype_of, fitted, is_narrow


def elementwise(graph: TraceGraph, ufunc: np.ufunc, *inputs: Any) -> Tracer:
    """A ufunc, with NumPy's own rules for types."""
    if ufunc.nout != 1 or ufunc.signature:
        raise Untraceable(f"it calls {ufunc.__name__}, which has no compiled form")
    if not _is_known(ufunc):
        raise Untraceable(f"it calls {ufunc.__name__}, which is outside code (NumPy's and SciPy's ufuncs compile)")
    real = any(getattr(each, "kind", "") == "f" for each in inputs)
    operands = [graph.lift(float(each) if real and type(each) is int else each) for each in inputs]
    if any(operand.narrow is not None for operand in operands):
        *dtypes, dtype = ufunc.resolve_dtypes((*map(_weak_dtype, inputs), None))
        if dtype == np.float16:
            raise Untraceable(f"{ufunc.__name__} computes in float16 here (astype(float) compiles)")
        graph.single_precision |= dtype == np.float32
        *kinds, result = map(kind_of, (*dtypes, dtype))
    else:
        *kinds, result = _loop(ufunc, tuple([operand.kind for operand in operands]))
        dtype = DTYPES[result]
    operands = [graph.lift(operand, kind) for operand, kind in zip(operands, kinds, strict=True)]
    return fitted(graph.operate(ufunc.__name__, result, ufunc, *operands), dtype)


@functools.cache
def _is_known(ufunc: np.ufunc) -> bool:
    """Whether a ufunc is what its name suggests. Another may do anything, such as draw random numbers."""
    homes = (sys.modules.get(name) for name in ("numpy", "scipy.special", "scipy.special._ufuncs"))
    return any(getattr(home, ufunc.__name__, None) is ufunc for home in homes)


@functools.cache
def _loop(ufunc: np.ufunc, kinds: tuple[str, ...]) -> tuple[str, ...]:
    """The kinds of a ufunc's arguments and result."""
    dtypes = ufunc.resolve_dtypes((*(DTYPES[kind] for kind in kinds), None))
    if not set(dtypes) <= set(DTYPES.values()):
        if ufunc.__name__ in dir(np) or "d" * ufunc.nin + "->d" not in ufunc.types:
            raise Untraceable(f"{ufunc.__name__} computes in {dtypes[-1]} here")
        return ("f",) * len(dtypes)
    return tuple(dtype.kind for dtype in dtypes)


def _weak_dtype(value: Any) -> Any:
    """As `resolve_dtypes` takes it."""
    return DTYPES["b"] if (dtype := dtype_of(value)) is bool else dtype


def narrowed(value: Tracer, *inputs: Any) -> Tracer:
    """`value`, which was put together from `inputs`, as of the small integers that NumPy would keep it in."""
    if value.kind != "i" or not any(map(is_narrow, inputs)):
        return value
    dtype = np.result_type(*(each for each in map(dtype_of, inputs) if isinstance(each, np.dtype)))
    return value.astype(float) if dtype.kind == "f" else fitted(value, dtype)


FUNCTIONS["ufunc"] = elementwise
