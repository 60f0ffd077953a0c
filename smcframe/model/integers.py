"""Whole numbers that raise an error where int64 would wrap round."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from smcframe.errors import ModelError

LIMIT = 2.0**63
_UFUNCS = {np.add, np.subtract, np.multiply, np.square, np.power, np.matmul, np.vecdot}
_FUNCTIONS = {np.dot, np.vdot, np.inner, np.outer, np.tensordot, np.einsum, np.kron}


def overflow(what: str) -> ModelError:
    return ModelError(
        f"{what} does not fit in a 64-bit integer. Compute with floats, as in S / N * I or 1.0 * S * I, and start a "
        "component that grows so large from a float, such as 0.0."
    )


class Integers(np.ndarray):
    """The int64 arrays that a model is given. The int64 results of NumPy's operations on them are `Integers` too."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        function = getattr(ufunc, method)
        inputs = tuple(map(_bare, inputs))
        targets = options.get("out")
        options = {name: _bare(option) for name, option in options.items()}
        if targets:
            options["out"] = tuple(map(_bare, targets))
        numbers = {"__call__": ufunc.nin, "outer": 2, "reduce": 1, "accumulate": 1, "reduceat": 1}.get(method, 0)
        if ufunc in _UFUNCS and numbers and not any(map(_is_float, inputs[:numbers])):
            _check(function, [*map(_as_float, inputs[:numbers]), *inputs[numbers:]], options)
        elif ufunc is np.left_shift:
            _check(getattr(np.multiply, method), [_as_float(inputs[0]), *map(np.exp2, inputs[1:])], options)
        result = function(*inputs, **options)
        return targets[0] if targets and len(targets) == 1 else checked(result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _FUNCTIONS and not any(map(_is_float, args)):
            _check(function, [_as_float(each) if isinstance(each, np.ndarray) else each for each in args], options)
        return checked(super().__array_function__(function, types, args, options))

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(self, other, out=out)

    def __repr__(self) -> str:
        return repr(_bare(self))


def checked(value: Any) -> Any:
    """An int64 array as `Integers`, and anything else as an ordinary value."""
    if type(value) in (np.ndarray, Integers):
        return value.view(Integers) if value.dtype == np.int64 else _bare(value)
    return value


def as_float_if_huge(value: Any) -> Any:
    """A Python integer or an unsigned array that int64 cannot hold, as floats."""
    if isinstance(value, int) or (isinstance(value, np.ndarray | np.generic) and value.dtype == np.uint64):
        whole: Any = value
        return whole * 1.0 if np.any(abs(whole) >= 2**63) else whole
    return value


def _bare(value: Any) -> Any:
    return value.view(np.ndarray) if type(value) is Integers else value


def _is_float(value: Any) -> bool:
    return isinstance(value, float) or (isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fc")


def _as_float(value: Any) -> np.ndarray:
    return np.asarray(value, np.float64)


def _check(function: Callable[..., Any], floats: Sequence[Any], options: Mapping[str, Any]) -> None:
    """The same operation on floats shows how large the true result is."""
    if np.dtype(options.get("dtype") or int).kind != "f":
        kept = {name: option for name, option in options.items() if name in ("axis", "axes")}
        with np.errstate(all="ignore"):
            largest = np.abs(function(*floats, **kept)).max(initial=0.0)
        if largest >= LIMIT:
            raise overflow(f"the whole number {largest:.3g}")
