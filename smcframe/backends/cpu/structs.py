"""Arguments for machine code. One class gives the layout that Python fills in, and the loads that the code makes."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np

from smcframe.backends.cpu.jit import address_of
from smcframe.kernels.ir import Memory, Value

Int: TypeAlias = Value
Float: TypeAlias = Value
_TYPES = {"Int": ctypes.c_int64, "Float": ctypes.c_double, "Memory": ctypes.c_int64}


class Struct:
    """A subclass annotates each field as `Int`, `Float` or `Memory`, which is an address. One left out is zero.

    In Python, `pack` makes one. In a function that is being written, `at` loads one, and `write` makes one.
    """

    kinds: ClassVar[dict[str, str]]
    layout: ClassVar[type[ctypes.Structure]]

    def __init_subclass__(cls) -> None:
        cls.kinds = dict(cls.__annotations__)
        fields = [(name, _TYPES[kind]) for name, kind in cls.kinds.items()]
        cls.layout = type(cls.__name__, (ctypes.Structure,), {"_fields_": fields})

    @classmethod
    def pack(cls, **fields: Any) -> Packed:
        return Packed(cls.layout()).set(**fields)

    @classmethod
    def at(cls, memory: Memory) -> Self:
        return cls.of_words([memory.load(word) for word in range(len(cls.kinds))])

    @classmethod
    def of_words(cls, words: Sequence[Value]) -> Self:
        """From the bits of each field."""
        loaded = cls()
        for word, (name, kind) in zip(words, cls.kinds.items(), strict=True):
            setattr(loaded, name, Memory(word) if kind == "Memory" else word.from_bits() if kind == "Float" else word)
        return loaded

    @classmethod
    def update(cls, memory: Memory, **fields: Value | Memory) -> None:
        """Changes some fields of the one at `memory`."""
        for name, value in fields.items():
            memory.store(list(cls.kinds).index(name), value.address if isinstance(value, Memory) else value)

    @classmethod
    def write(cls, beside: Value, like: Self | None = None, **fields: Value | Memory) -> Value:
        """The address of one on the stack. A field that is left out is that of `like`, if there is one."""
        assert fields.keys() <= cls.kinds.keys()
        memory = Memory.on_stack(beside.builder, len(cls.kinds))
        for word, name in enumerate(cls.kinds):
            value = fields.get(name, getattr(like, name, memory.address.constant(0)))
            memory.store(word, value.address if isinstance(value, Memory) else value)
        return memory.address


class Packed:
    """A `Struct` in memory. It keeps alive the arrays and the other structs that it points to."""

    __slots__ = ("address", "fields", "held")

    def __init__(self, fields: ctypes.Structure) -> None:
        self.fields, self.address = fields, ctypes.addressof(fields)
        self.held: dict[str, Any] = {}

    def set(self, **values: Any) -> Packed:
        """An array or a struct stands for its address, and None for zero."""
        for name, value in values.items():
            if type(value) is np.ndarray:
                self.held[name], value = value, address_of(value)
            elif type(value) is Packed:
                self.held[name], value = value, value.address
            setattr(self.fields, name, value or 0)
        return self
