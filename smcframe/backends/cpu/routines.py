"""What a model's kernel calls for a whole row: noise, elementary functions, and NumPy's own loops.

`resolve` chooses one for each symbolic call of a lowered graph. All have the C signature of a ufunc's inner loop,
(arguments, length, strides, data). Each is compiled when a model first needs it, and then serves all models. It runs
faster alone than inside a long loop, whose values would not fit in the registers.
"""

from __future__ import annotations

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir as llvm

from smcframe.backends.cpu import jit
from smcframe.backends.cpu.jit import PAD
from smcframe.backends.lowering import Lowered
from smcframe.graph.nodes import Node, Untraceable
from smcframe.kernels import ir, philox, rejection, samplers, sobol
from smcframe.kernels.functions import FUNCTIONS
from smcframe.kernels.ir import Memory, Value, Variable, where

Loop = str | tuple[np.ufunc, str]
"""One of the routines here, by name, or else a ufunc's own loop for these kinds of arguments and result."""

# Four registers' worth hides the latency of a polynomial. More is no faster, and takes longer to compile.
_LANES = min(4 * ir.REGISTER, PAD)
_PLAIN_NOISE: dict[str, Callable[..., None]] = {
    "uniform": philox.emit_fill_uniform,
    "normal": philox.emit_fill_normal,
    "_sobol_uniform": sobol.emit_fill_uniform,
    "_sobol_normal": sobol.emit_fill_normal,
}


class Resolved(NamedTuple):
    """A lowered graph in which each `call`, `noise` and `search` has become a `call` of a routine.

    The routine's address is at word `data[0]` of the environment. Its own data are the `next` word, or the `table`
    at a word, or the address of a `draw` by its number, as `data[1:]` say.
    """

    nodes: tuple[Node, ...]
    varying: tuple[bool, ...]
    roots: tuple[int, ...]
    loops: tuple[Loop, ...]
    """Each has two words of the environment."""
    first_loop: int
    """The word at which they begin."""


def resolve(lowered: Lowered) -> Resolved:
    """Raises `Untraceable` for a call that no routine serves."""
    loops: dict[Loop, int] = {}
    nodes = []
    for node, varies in zip(lowered.nodes, lowered.varying, strict=True):
        if node.op in ("call", "noise", "search"):
            loop, *source = _routine(node, varies, lowered)
            word = lowered.words + 2 * loops.setdefault(loop, len(loops))
            node = Node("call", node.args, node.kind, (word, *source))
        nodes.append(node)
    return Resolved(tuple(nodes), lowered.varying, lowered.roots, tuple(loops), lowered.words)


def _routine(node: Node, varies: bool, lowered: Lowered) -> tuple[Any, ...]:
    """A node's loop, and where that finds its data. A value that all particles share is not worth compiling for."""
    if node.op != "call":
        return node.data[0], "draw" if node.op == "noise" else "table", *node.data[1:]
    name, kinds = node.data.__name__, "".join(lowered.nodes[arg].kind for arg in node.args) + node.kind
    if varies and name in FUNCTIONS and set(kinds) == {"f"}:
        return name, "next"
    if numpy_loop(node.data, kinds) is None:
        raise Untraceable(f"it calls {name} on types for which it has no compiled form")
    return (node.data, kinds), "next"


def nanoseconds(loop: Loop) -> int:
    """A generous guess at the time that a routine takes for one element."""
    if isinstance(loop, str):
        return 3 if loop in ("exp", "log", "log1p", "expm1", *_PLAIN_NOISE) else 8 if loop in FUNCTIONS else 30
    return 20 if getattr(np, loop[0].__name__, None) is loop[0] else 200


@functools.cache
def own_loop(name: str) -> int:
    """The address of one of the routines here."""

    def write(module: llvm.Module) -> None:
        with jit.function(module, "routine", 4) as (arguments, length, _, data):
            body = _elementary if name in FUNCTIONS else _search if name in ("left", "right") else _noise
            body(name, Memory(arguments), Memory(length).load(0), Memory(data))

    return jit.addresses(name, [write], ["routine"])[0]


def _elementary(name: str, arguments: Memory, size: Value, data: Memory) -> None:
    emit = FUNCTIONS[name]
    *sources, target = (Memory(arguments.load(at)) for at in range(len(inspect.signature(emit).parameters) + 1))
    with ir.loop(size.constant(0), size, _LANES) as at:
        target.store(at, emit(*(source.load(at, "f", _LANES) for source in sources)))


def _noise(name: str, arguments: Memory, size: Value, data: Memory) -> None:
    """`data` holds the key, the step, the draw number and the first particle."""
    key, step, draw, start = (data.load(at) for at in range(4))
    if name in _PLAIN_NOISE:
        _PLAIN_NOISE[name](key, step, draw, start, Memory(arguments.load(0)).column(size))
        return
    method = samplers.METHODS[name]
    *sources, out = (Memory(arguments.load(at)).column(size) for at in range(method.parameters + 1))
    rejection.emit_sample(method, key, step, draw, start, sources, out)


def _search(side: str, arguments: Memory, size: Value, data: Memory) -> None:
    source, target = Memory(arguments.load(0)), Memory(arguments.load(1))
    with ir.loop(size.constant(0), size, 1) as at:
        target.store(at, emit_search(side, data, source.load(at, "f")))


def emit_search(side: str, data: Memory, value: Value) -> Value:
    """`np.searchsorted`, with no branch on the value. `data` holds the table's address and length."""
    table, left = Memory(data.load(0)), Variable(data.load(1))
    first = Variable(data.address.constant(0))

    def beyond(at: Value) -> Value:
        entry = table.load(at, "f")
        return ~(value <= entry) if side == "left" else ~(value < entry)

    with ir.loop_while(value.builder, lambda: left.get() > 1):
        half = left.get() >> 1
        first.add(where(beyond(first.get() + half - 1), half, 0))
        left.add(-half)
    return first.get() + where(beyond(first.get()), data.address.constant(1), 0)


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
