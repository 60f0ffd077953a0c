"""The tracer for an array, which records what is done with it.

A tracer is a real array of codes, for a batch of a few particles. A code holds a node and the particle that
it belongs to, if any. So NumPy itself does all slicing, stacking, transposing and broadcasting, no axis is ever
guessed, and an operation that brings two particles together is seen.
"""

from __future__ import annotations

import math
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from smcframe.graph.nodes import DTYPES, Graph, Node, TooLarge, Untraceable, kind_of
from smcframe.graph.origin import package_of

SHIFT = 10
LANE = (1 << SHIFT) - 1
FUNCTIONS: dict[Any, Callable[..., Any]] = {}
"""NumPy's functions that tracers take part in. `numpy_ops.py` fills it."""

_BRANCH = "it branches on a value that changes from step to step or from particle to particle (np.where compiles)"
_NUMBER = "it needs an actual number, as outside code does (NumPy's own functions compile)"
_ARRAY = "it hands a changing value to code that needs an actual array (smc.stack compiles)"
# A matrix's zeros make no operations, but take time to pass over.
_ELEMENTS_FOR_EACH_OPERATION = 50


class TraceGraph(Graph):
    """A graph that is being recorded from a batch of `size` particles, with at most `limit` operations."""

    def __init__(self, size: int, limit: float = math.inf) -> None:
        super().__init__()
        self.size, self.limit = size, limit
        self.lanes = np.arange(1, size + 1)
        self.calls = 0
        """How many operations on whole arrays the model has made."""
        self.operations = self._elements = 0
        self._views: list[tuple[weakref.ref[np.ndarray], np.ndarray]] = []

    def add(self, op: str, args: tuple[int, ...], kind: str, data: Any = None) -> int:
        before = len(self.nodes)
        number = super().add(op, args, kind, data)
        self.operations += len(self.nodes) - before
        if self.operations > self.limit:
            raise TooLarge("too many operations")
        return number

    def _pass_over(self, elements: int) -> None:
        self._elements += elements
        if self._elements > _ELEMENTS_FOR_EACH_OPERATION * self.limit:
            raise TooLarge("too many numbers")

    def stands_for_view(self, copy: np.ndarray, source: np.ndarray) -> None:
        """Where NumPy gives a view and we give a copy, neither may be written to while the copy lives."""
        copy.flags.writeable = False
        self._views = [(each, codes) for each, codes in self._views if each() is not None]
        self._views.append((weakref.ref(copy if copy.base is None else copy.base), source))

    def writable(self, codes: np.ndarray) -> np.ndarray:
        if any(copy() is not None and np.may_share_memory(codes, source) for copy, source in self._views):
            raise Untraceable("it writes into an array while it holds a view of it (a = a + b compiles)")
        return codes

    def shared(self, nodes: Any, kind: str) -> Tracer:
        """Nodes that are the same for all particles."""
        return Tracer(self, np.asarray(np.left_shift(nodes, SHIFT, dtype=np.int64)), kind)

    def per_particle(self, nodes: Any, kind: str) -> Tracer:
        """Nodes with the particle axis added."""
        return Tracer(self, (np.asarray(nodes, np.int64)[..., None] << SHIFT) | self.lanes, kind)

    def lift(self, value: Any, kind: str | None = None) -> Tracer:
        """Anything that NumPy would take as an array, as a tracer."""
        if type(value) is float and kind in (None, "f"):
            return Tracer(self, np.array(self.constant(value) << SHIFT), "f")
        if type(value) is int and kind in (None, "i") and abs(value) < 2**62:
            return Tracer(self, np.array(self.constant(value, "i") << SHIFT), "i")
        if not isinstance(value, Tracer):
            array = np.asarray(value)
            value = self._gathered(array) if array.dtype == object else self._constants(array, kind)
        if value.graph is not self:
            raise Untraceable("it keeps a value from one call to the next")
        return value if kind in (None, value.kind) else self.each(lambda a: self.cast(a, kind), kind, value)

    def each(self, make: Callable[..., int], kind: str, *operands: Tracer) -> Tracer:
        """`make`, a function of nodes, for each element."""
        arrays = [operand.codes for operand in operands]
        self.calls += 1
        if not any(array.ndim for array in arrays):  # much of a model's arithmetic is on single numbers
            codes = [array.item() for array in arrays]
            if not any(code & LANE for code in codes):
                return Tracer(self, np.array(make(*[code >> SHIFT for code in codes]) << SHIFT), kind)
        shape = np.broadcast(*arrays).shape if len(arrays) < 32 else np.broadcast_shapes(*map(np.shape, arrays))
        self._pass_over(math.prod(shape) * len(arrays) // (2 * self.size))
        made: dict[tuple[int, ...], int] = {}
        codes = []
        for elements in zip(*[_flat(array, shape) for array in arrays], strict=True):
            lane = 0
            for code in elements:
                if code & LANE and lane not in (0, code & LANE):
                    raise Untraceable("it combines the values of different particles")
                lane |= code & LANE
            args = tuple([code >> SHIFT for code in elements])
            if args not in made:
                made[args] = make(*args) << SHIFT
            codes.append(made[args] | lane)
        return Tracer(self, np.array(codes, np.int64).reshape(shape), kind)

    def operate(self, op: str, kind: str, data: Any, *operands: Tracer) -> Tracer:
        return self.each(lambda *args: self.add(op, args, kind, data), kind, *operands)

    def copy_of(self, node: Node, source: Graph, arguments: Sequence[Any]) -> Tracer:
        """Another graph's node, with these arguments."""
        data = node.data
        if node.op == "lookup":
            data = self.table(source.tables[data])
        elif node.op == "search":
            data = self.table(source.tables[data[0]]), data[1]
        kinds = (source.nodes[arg].kind for arg in node.args)
        return self.operate(node.op, node.kind, data, *map(self.lift, arguments, kinds))

    def add_guard(self, condition: Tracer) -> None:
        self.guards += (condition.codes >> SHIFT).ravel().tolist()

    def rows(self, value: Tracer) -> list[int]:
        """The node of each row of a per-particle value, which must treat all particles alike."""
        whole = value.shape[-1:] == (self.size,)
        codes = value.codes if whole else np.broadcast_to(value.codes, (*value.shape[:-1], self.size))
        rows = codes.reshape(-1, self.size).tolist()
        for row in rows:
            if any(code & LANE not in (0, lane) for lane, code in enumerate(row, 1)):
                raise Untraceable("it moves values from one particle to another")
            if len({self.nodes[code >> SHIFT] for code in row}) > 1:
                raise Untraceable("it gives each particle a number from outside (draw with step.draw)")
        return [row[0] >> SHIFT for row in rows]

    def _constants(self, array: np.ndarray, kind: str | None) -> Tracer:
        kind = kind or kind_of(array.dtype)
        shape = array.shape
        self.single_precision |= array.dtype == np.float32
        if array.dtype == np.uint64 and kind == "i" and array.max(initial=0) >= 2**63:
            raise Untraceable("it computes with whole numbers beyond int64")
        for axis, length in enumerate(shape):
            if length == self.size:
                first = array.take([0], axis)
                if np.array_equal(array, np.broadcast_to(first, array.shape), equal_nan=True):
                    array = first
        self._pass_over(array.size)
        nodes = [self.constant(each, kind) << SHIFT for each in array.astype(DTYPES[kind]).ravel().tolist()]
        codes = np.array(nodes, np.int64).reshape(array.shape)
        value = Tracer(self, codes if codes.shape == shape else np.broadcast_to(codes, shape).copy(), kind)
        value.narrow = array.dtype if kind == "i" and is_narrow(array) else None
        return value

    def _gathered(self, array: np.ndarray) -> Tracer:
        """What `np.array` makes of tracers."""
        numbers: dict[Any, Tracer] = {}
        elements = []
        for each in array.flat:
            if not isinstance(each, Tracer | float | int | np.number | np.bool_):
                raise Untraceable(f"it computes with a {type(each).__name__}")
            elements.append(each if isinstance(each, Tracer) else numbers.setdefault(repr(each), self.lift(each)))
        kind = common_kind(*elements)
        codes = [self.lift(each, kind).codes.item() for each in elements]
        return Tracer(self, np.array(codes, np.int64).reshape(array.shape), kind)


def _flat(array: np.ndarray, shape: tuple[int, ...]) -> list[int]:
    if array.shape == shape:
        return array.ravel().tolist()
    if array.ndim == 0 and len(shape) == 1:
        return [array.item()] * shape[0]
    return np.broadcast_to(array, shape).ravel().tolist()


def common_kind(*values: Tracer) -> str:
    return max((value.kind for value in values), key="bif".index)


_OTHER_ON_BOOLEANS = {np.add, np.subtract, np.multiply, np.negative, np.positive, np.absolute, np.invert}
"""Of booleans alone, Python makes an integer with these, and NumPy a boolean or an error."""


def _operator(ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Tracer, *other: Any) -> Any:
        operands = (*other, self) if reflected else (self, *other)
        plain = self.plain and all(type(each) in (bool, int, float) or getattr(each, "plain", 0) for each in other)
        doubtful = plain and any(getattr(each, "doubtful", False) for each in operands)
        if doubtful and ufunc in _OTHER_ON_BOOLEANS and all(dtype_of(each) in (bool, np.bool_) for each in operands):
            raise Untraceable("it computes with a truth value that may be Python's or NumPy's (np.where compiles)")
        if plain and not ufunc.__name__.startswith("bitwise"):  # in Python, True + True is 2
            operands = tuple(each.astype(int) if getattr(each, "kind", "") == "b" else each for each in operands)
        result = self.__array_ufunc__(ufunc, "__call__", *operands)
        if plain and isinstance(result, Tracer):
            result.plain, result.doubtful = True, doubtful
            if ufunc in (np.divide, np.floor_divide, np.remainder) and isinstance(operands[1], Tracer):
                self.graph.add_guard(operands[1] != 0)
            if ufunc is np.power or (result.kind == "i" and ufunc in (np.add, np.subtract, np.multiply)):
                # Python's integers never wrap round, and its powers raise errors or turn complex.
                size = abs(ufunc(*(self.graph.lift(each, "f") for each in operands)))
                self.graph.add_guard(size < (2.0**62 if result.kind == "i" else np.inf))
        return result

    return method


def _operators(ufunc: Any) -> tuple[Callable[..., Any], ...]:
    forward = _operator(ufunc)

    def in_place(self: Tracer, other: Any) -> Any:
        return ufunc(self, other, out=(self,)) if self.ndim else forward(self, other)

    return forward, _operator(ufunc, reflected=True), in_place


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *args, **options: function(self, *args, **options)


def _rearranging(name: str) -> Callable[..., Any]:
    return lambda self, *args, **options: self.like(getattr(self.codes, name)(*args, **options))


class Tracer:
    """Stands for an array of float64, int64 or booleans. A `plain` one stands for a Python number.

    A `doubtful` one stands for a Python number at some steps and for a NumPy number at others, as
    `max(np.sin(t), 0.0)` does. `narrow` is the type of one that stands for integers other than int64.
    """

    __slots__ = ("codes", "doubtful", "graph", "kind", "narrow", "plain")

    def __init__(self, graph: TraceGraph, codes: np.ndarray, kind: str) -> None:
        self.graph, self.codes, self.kind = graph, codes, kind
        self.plain = self.doubtful = False
        self.narrow: np.dtype | None = None

    @property
    def real_type(self) -> type:
        """The type of what it stands for."""
        if self.ndim:
            return np.ndarray
        return {"f": float, "i": int, "b": bool}[self.kind] if self.plain else self.dtype.type

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """What `isinstance` and `np.isscalar` go by. Only our own code is told that this is a tracer."""
        caller = sys._getframe(1)
        if caller.f_back and package_of(caller) == "abc":
            caller = caller.f_back
        _refuse_pandas(caller)
        return Tracer if package_of(caller) == "smcframe" else self.real_type

    def __copy__(self, memo: object = None) -> Tracer:
        return self.copy() if self.ndim else self

    __deepcopy__ = __copy__

    __add__, __radd__, __iadd__ = _operators(np.add)
    __sub__, __rsub__, __isub__ = _operators(np.subtract)
    __mul__, __rmul__, __imul__ = _operators(np.multiply)
    __truediv__, __rtruediv__, __itruediv__ = _operators(np.divide)
    __floordiv__, __rfloordiv__, __ifloordiv__ = _operators(np.floor_divide)
    __mod__, __rmod__, __imod__ = _operators(np.remainder)
    __pow__, __rpow__, __ipow__ = _operators(np.power)
    __matmul__, __rmatmul__, __imatmul__ = _operators(np.matmul)
    __and__, __rand__, __iand__ = _operators(np.bitwise_and)
    __or__, __ror__, __ior__ = _operators(np.bitwise_or)
    __xor__, __rxor__, __ixor__ = _operators(np.bitwise_xor)
    __lt__, __le__, __gt__, __ge__ = map(_operator, (np.less, np.less_equal, np.greater, np.greater_equal))
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__, __abs__, __invert__ = map(_operator, (np.negative, np.positive, np.absolute, np.invert))
    __divmod__ = _operator(np.divmod)
    sum, prod, mean, var, std, min, max = map(_method, (np.sum, np.prod, np.mean, np.var, np.std, np.min, np.max))
    any, all, argmin, argmax, dot, take = map(_method, (np.any, np.all, np.argmin, np.argmax, np.dot, np.take))
    cumsum, cumprod, round, choose = map(_method, (np.cumsum, np.cumprod, np.round, np.choose))
    # An array of objects, which np.array makes of tracers, looks for its ufuncs among their methods.
    exp, log, sqrt, sin, cos, tanh = map(_method, (np.exp, np.log, np.sqrt, np.sin, np.cos, np.tanh))
    reshape, transpose, swapaxes, squeeze = map(_rearranging, ("reshape", "transpose", "swapaxes", "squeeze"))
    copy, ravel, flatten, repeat, diagonal = map(_rearranging, ("copy", "ravel", "flatten", "repeat", "diagonal"))

    shape = property(lambda self: self.codes.shape)
    ndim = property(lambda self: self.codes.ndim)
    size = property(lambda self: self.codes.size)
    dtype = property(lambda self: DTYPES[self.kind] if self.narrow is None else self.narrow)
    T = property(lambda self: self.like(self.codes.T))

    def like(self, codes: Any) -> Tracer:
        new = Tracer(self.graph, np.asarray(codes), self.kind)
        new.narrow = self.narrow
        return new

    def astype(self, dtype: Any, copy: bool = True) -> Tracer:
        dtype = np.dtype(dtype)
        if dtype.kind not in "iu" and dtype not in DTYPES.values():
            raise Untraceable(f"it converts to {dtype} (float, bool and the integers compile)")
        if dtype == self.dtype:
            return self.copy() if copy else self
        return fitted(self.graph.lift(self, kind_of(dtype)).copy(), dtype)

    def item(self, index: int) -> Tracer:
        number = self.like(self.codes.item(index))
        number.plain = True
        return number

    def clip(self, min: Any = None, max: Any = None) -> Tracer:
        return FUNCTIONS[np.clip](self, min, max)

    def known(self) -> np.ndarray | None:
        """The actual array, if every element is a constant."""
        values = [self.graph.value(code >> SHIFT) for code in self.codes.ravel().tolist()]
        return None if None in values else np.array(values, self.dtype).reshape(self.shape)

    def __len__(self) -> int:
        return len(self.codes)

    def __iter__(self) -> Iterator[Tracer]:
        return map(self.like, self.codes)

    def __getitem__(self, key: Any) -> Tracer:
        return FUNCTIONS["getitem"](self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        FUNCTIONS["setitem"](self, key, value)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method != "__call__":
            result = _handler(method, f"{ufunc.__name__}.{method}")(ufunc, *inputs, **options)
        elif options and options != {"dtype": np.float64}:
            raise Untraceable(f"it passes {', '.join(options)} to {ufunc.__name__}")
        else:
            inputs = tuple(self.graph.lift(each, "f") for each in inputs) if options else inputs
            result = FUNCTIONS[ufunc](*inputs) if ufunc in FUNCTIONS else FUNCTIONS["ufunc"](self.graph, ufunc, *inputs)
        if out is None:
            return result
        if not isinstance(out[0], Tracer) or common_kind(out[0], result) != out[0].kind:
            raise Untraceable("it writes a changing value into an ordinary array (a = a + b compiles)")
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _handler(function, function.__name__)(*args, **options)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        _refuse_pandas(sys._getframe(1))
        array = self.known()
        if array is None:
            if dtype not in (None, object):
                raise Untraceable(_ARRAY)
            array = np.fromiter(map(self.like, self.codes.ravel()), object, self.size).reshape(self.shape)
        if dtype is not None and dtype != array.dtype:
            return array.astype(dtype)
        if self.ndim and not copy:
            self.graph.stands_for_view(array, self.codes)
        return array

    def _number(self, reason: str) -> Any:
        known = self.known()
        if known is None:
            raise Untraceable(reason)
        return known

    def __bool__(self) -> bool:
        return bool(self._number(_BRANCH))

    def __float__(self) -> float:
        return float(self._number(_NUMBER))

    def __int__(self) -> int:
        return int(self._number(_NUMBER))

    def __index__(self) -> int:
        return self._number(
            "it counts, slices or indexes a list by a changing value (an array's index compiles)"
        ).__index__()

    def __hash__(self) -> NoReturn:
        raise Untraceable("it looks a changing value up in a mapping or a set")

    def __format__(self, form: str = "") -> NoReturn:
        raise Untraceable("it prints a changing value")

    __str__ = __format__

    def __repr__(self) -> str:
        return f"<tracer for {self.dtype} {self.shape}>"


def _refuse_pandas(caller: FrameType) -> None:
    """pandas takes a tracer for an object like any other: not missing, and equal to nothing."""
    if package_of(caller) == "pandas":
        raise Untraceable("it hands a changing value to pandas (NumPy's own functions compile)")


def _handler(key: Any, name: str) -> Callable[..., Any]:
    if key not in FUNCTIONS:
        raise Untraceable(f"it calls NumPy's {name}, which has no compiled form")
    return FUNCTIONS[key]


def is_narrow(value: Any) -> bool:
    return isinstance(value, Tracer | np.ndarray | np.generic) and value.dtype.kind in "iu" and value.dtype != np.int64


def dtype_of(value: Any) -> Any:
    """For a Python number, its type."""
    if isinstance(value, Tracer):
        return value.real_type if value.plain else value.dtype
    return type(value) if type(value) in (bool, int, float) else np.asarray(value).dtype


def fitted(value: Tracer, dtype: np.dtype) -> Tracer:
    """`value` as of this type. For small integers, demands that it fits them, so that NumPy would not wrap it."""
    value.narrow = None
    if dtype.kind in "iu" and dtype != np.int64:
        limits = np.iinfo(dtype)
        value.graph.add_guard((value >= limits.min) & (value <= min(limits.max, 2**62)))
        value.narrow = dtype
    return value


def blank(shape: tuple[int, ...], dtype: Any, values: Iterable[Any]) -> Any:
    """An array into which these values can be written, whether they are numbers or tracers."""
    for value in values:
        if type(value) is Tracer:
            return value.graph.lift(np.zeros(shape, dtype))
    return np.empty(shape, dtype)


def graph_among(*values: Any) -> TraceGraph:
    """The graph of the first tracer among the values, or in sequences of them."""
    waiting = list(values)
    for value in waiting:
        if isinstance(value, Tracer):
            return value.graph
        if isinstance(value, list | tuple):
            waiting.extend(value)
    raise Untraceable("it passes a changing value where NumPy needs a fixed one")
