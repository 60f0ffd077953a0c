"""Functions of `Value`s, written into numba's kernels."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from smcframe.kernels.ir.memory import Column
from smcframe.kernels.ir.values import FLOAT, INTEGER, SHORT, Value

_ELEMENTS = {types.float64: FLOAT, types.int64: INTEGER, types.uint16: SHORT}


def inline(emit: Callable[..., Any], signature: str) -> Any:
    """`emit`, a function of Values, as a function that kernels can call.

    `signature` has a letter for each argument and, after "->", for each result: "f" is a float, "i" an
    integer, "c" a `Column`, and "p" a parameter that may be either a float or a column.
    """
    letters, results = signature.split("->")
    scalars = {"f": types.float64, "i": types.int64, "p": types.float64}
    returned = [scalars[letter] for letter in results]
    result = types.Tuple(returned) if len(returned) > 1 else returned[0] if returned else types.void

    def write(context: Any, builder: ir.IRBuilder, typed: Any, arguments: Any) -> Any:
        value = emit(*(_wrap(context, builder, *each) for each in zip(typed.args, arguments, strict=True)))
        if len(returned) > 1:
            return context.make_tuple(builder, result, [each.raw for each in value])
        return value.raw if returned else context.get_dummy_value()

    def resolve(typing_context: Any, *given: Any) -> Any:
        kinds = [
            kind if letter in "cp" and _is_column(kind) else scalars.get(letter)
            for letter, kind in zip(letters, given, strict=True)
        ]
        return None if None in kinds else (result(*kinds), write)

    functools.update_wrapper(resolve, emit, assigned=("__module__", "__name__", "__qualname__", "__doc__"))
    names = ["typing_context", *(f"argument{index}" for index in range(len(letters)))]
    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    resolve.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return intrinsic(resolve)


def _is_column(kind: Any) -> bool:
    is_flat = isinstance(kind, types.Array) and kind.layout == "C"
    return is_flat and kind.dtype in _ELEMENTS


def _wrap(context: Any, builder: ir.IRBuilder, kind: Any, raw: Any) -> Column | Value:
    if not isinstance(kind, types.Array):
        return Value(builder, raw)
    array = context.make_array(kind)(context, builder, raw)
    return Column(builder, array.data, array.nitems, _ELEMENTS[kind.dtype])
