"""What a model's kernel calls for a whole row: noise, elementary functions, and NumPy's own loops.

All have the C signature of a ufunc's inner loop, (arguments, length, strides, data). Each is compiled once for
all models, and runs faster alone than inside a long loop, whose values would not fit in the registers.
"""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir as llvm

from smcframe.backends.cpu import jit
from smcframe.backends.cpu.jit import CHUNK, PAD
from smcframe.kernels import elementary, ir, philox, samplers
from smcframe.kernels.ir import Memory, Value, Variable, where

ELEMENTARY: dict[str, Callable[[Value], Value]] = {
    "exp": elementary.emit_exp,
    "log": elementary.emit_log,
    "log1p": elementary.emit_log1p,
    "expm1": elementary.emit_expm1,
}
_PLAIN_NOISE: dict[str, Callable[..., None]] = {"uniform": philox.emit_fill_uniform, "normal": philox.emit_fill_normal}
_SAMPLERS = {
    "gamma": (samplers.emit_gamma, 1),
    "poisson": (samplers.emit_poisson, 1),
    "binomial": (samplers.emit_binomial, 2),
    "von_mises": (samplers.emit_von_mises_tangent, 1),
}


def nanoseconds(loop: str | tuple[np.ufunc, str]) -> int:
    """A generous guess at the time that a routine takes for one element."""
    if isinstance(loop, str):
        return 3 if loop in ELEMENTARY or loop in _PLAIN_NOISE else 30
    return 20 if getattr(np, loop[0].__name__, None) is loop[0] else 200


@functools.cache
def own_loop(name: str) -> int:
    """The address of one of the routines here."""

    def write(module: llvm.Module) -> None:
        with jit.function(module, "routine", 4) as (arguments, length, _, data):
            body = _elementary if name in ELEMENTARY else _search if name in ("left", "right") else _noise
            body(name, Memory(arguments), Memory(length).load(0), Memory(data))

    return jit.addresses(name, [write], ["routine"])[0]


def _elementary(name: str, arguments: Memory, size: Value, data: Memory) -> None:
    source, target = Memory(arguments.load(0)), Memory(arguments.load(1))
    with ir.loop(size.constant(0), size, PAD) as at:
        target.store(at, ELEMENTARY[name](source.load(at, "f", PAD)))


def _noise(name: str, arguments: Memory, size: Value, data: Memory) -> None:
    """`data` holds the key, the step, the draw number and the first particle."""
    address = [data.load(at) for at in range(4)]
    if name in _PLAIN_NOISE:
        _PLAIN_NOISE[name](*address, Memory(arguments.load(0)).column(size))
        return
    emit, parameters = _SAMPLERS[name]
    pending = Memory.on_stack(size.builder, CHUNK + 64).column(size + 64, ir.INTEGER)
    emit(*address, *(Memory(arguments.load(at)).column(size) for at in range(parameters + 1)), pending)


def _search(side: str, arguments: Memory, size: Value, data: Memory) -> None:
    """`np.searchsorted`, with no branch on the values. `data` holds the table's address and length."""
    source, target, table = Memory(arguments.load(0)), Memory(arguments.load(1)), Memory(data.load(0))

    def beyond(value: Value, at: Value) -> Value:
        entry = table.load(at, "f")
        return ~(value <= entry) if side == "left" else ~(value < entry)

    with ir.loop(size.constant(0), size, 1) as at:
        value = source.load(at, "f")
        first = Variable(size.constant(0))
        left = Variable(data.load(1))
        with ir.loop_while(size.builder, lambda: left.get() > 1):
            half = left.get() >> 1
            first.set(first.get() + where(beyond(value, first.get() + half - 1), half, 0))
            left.set(left.get() - half)
        target.store(at, first.get() + where(beyond(value, first.get()), size.constant(1), 0))


class _Ufunc(ctypes.Structure):
    """The start of PyUFuncObject, as NumPy's C API defines it, after Python's own header."""

    _fields_ = (
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        *((name, ctypes.POINTER(ctypes.c_void_p)) for name in ("functions", "data")),
        ("ntypes", ctypes.c_int),
    )


@functools.cache
def numpy_loop(ufunc: Any, kinds: str) -> tuple[int, int] | None:
    """The inner loop of a ufunc for these kinds of arguments and result, and its data; if it has one."""
    fields = _Ufunc.from_address(id(ufunc) + object.__basicsize__)
    if "b" in kinds or (fields.nin, fields.nout, fields.ntypes) != (ufunc.nin, ufunc.nout, ufunc.ntypes):
        return None
    wanted = [np.dtype(kind + "8") for kind in kinds]
    for position, letters in enumerate(ufunc.types):
        if [np.dtype(letter) for letter in letters.replace("->", "")] == wanted and fields.functions[position]:
            return fields.functions[position], (fields.data[position] if fields.data else 0) or 0
    return None
