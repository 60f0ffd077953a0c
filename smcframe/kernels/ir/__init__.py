"""Arithmetic on LLVM values, so that one Python function writes both the scalar and the vector code.

A `Value` is a float64, an int64 or a boolean, alone or in a vector. Operators write instructions, and a
scalar or a Python number that meets a vector is repeated across its lanes. No instruction has a fast-math
flag, so every width gives the same bits. `inline` makes such a function callable from a kernel.
"""

from smcframe.kernels.ir.control import (
    Variable,
    either,
    loop,
    loop_while,
    return_if,
    running,
    true_lanes,
    unrolled,
    when,
)
from smcframe.kernels.ir.inlining import inline
from smcframe.kernels.ir.memory import Column, Memory, load
from smcframe.kernels.ir.values import (
    BOOLEAN,
    FLOAT,
    INTEGER,
    REGISTER,
    SHORT,
    WIDE,
    Value,
    call,
    compress,
    count_from,
    floor,
    fma,
    folded,
    greatest,
    least,
    permute,
    pieces,
    polynomial,
    shuffle,
    sqrt,
    vector_of,
    where,
)

__all__ = [
    "BOOLEAN",
    "FLOAT",
    "INTEGER",
    "REGISTER",
    "SHORT",
    "WIDE",
    "Column",
    "Memory",
    "Value",
    "Variable",
    "call",
    "compress",
    "count_from",
    "either",
    "floor",
    "fma",
    "folded",
    "greatest",
    "inline",
    "least",
    "load",
    "loop",
    "loop_while",
    "permute",
    "pieces",
    "polynomial",
    "return_if",
    "running",
    "shuffle",
    "sqrt",
    "true_lanes",
    "unrolled",
    "vector_of",
    "when",
    "where",
]
