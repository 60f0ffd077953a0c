"""LLVM modules as machine code in this process, by way of the kernel cache on disk."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import marshal
import struct
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import llvmlite
import numpy as np
from llvmlite import binding, ir
from numba.core import codegen, config

from smcframe.kernels import cache
from smcframe.kernels.ir import BOOLEAN, FLOAT, INTEGER, Value

CHUNK = 256
"""The most particles that are worked on at once. Their rows stay in the first-level cache."""
ROW = CHUNK + 8
"""The distance between rows, which is not a power of two, lest they all compete for one set of the cache."""
PAD = 32
"""Loops run on to a multiple of this, so that none has a remainder."""
ELEMENTS = {"f": FLOAT, "i": INTEGER, "b": BOOLEAN}

_PROCESSOR = config.CPU_NAME or binding.get_host_cpu_name()  # type: ignore[attr-defined]
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES  # type: ignore[attr-defined]
_TARGET = repr((llvmlite.__version__, binding.get_process_triple(), _PROCESSOR, _FEATURES))
_HEADER, _word_at = object.__basicsize__, ctypes.c_size_t.from_address
_lock = threading.Lock()
_loaded: dict[str, Any] = {}


def addresses(description: str, parts: Iterable[Callable[[ir.Module], None]], names: Sequence[str]) -> list[int]:
    """Where the named functions are. Each of `parts` writes a module, and `description` holds all that decides them."""
    key = cache.entry_name("model", _TARGET + description)
    with _lock:
        if key not in _loaded:
            code = cache.load(key)
            if code is None:
                code = marshal.dumps([object_code(write) for write in parts])
                cache.save(key, code)
            _loaded[key] = _engine(code)
        return [_loaded[key].get_function_address(name) for name in names]


def object_code(write: Callable[[ir.Module], None]) -> bytes:
    source = ir.Module()
    source.triple = binding.get_process_triple()
    write(source)
    machine = _target_machine()
    return machine.emit_object(tidied(source, machine))


def tidied(source: ir.Module, machine: binding.TargetMachine) -> binding.ModuleRef:
    """The code is written in the form in which it is to run, so it needs little but its variables in registers."""
    module = binding.parse_assembly(str(source))
    module.verify()
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options()))
    return module


def _target_machine() -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=_PROCESSOR, features=_FEATURES, opt=2, jit=True)


def _engine(code: bytes) -> Any:
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    for part in marshal.loads(code):
        engine.add_object_file(binding.ObjectFileRef.from_data(part))
    engine.finalize_object()
    return engine


@contextlib.contextmanager
def function(module: ir.Module, name: str, arguments: int, result: Any = None) -> Iterator[list[Value]]:
    """A `with` block that writes a function of integers, some of them addresses. One with a result returns it."""
    written = ir.Function(module, ir.FunctionType(result or ir.VoidType(), [INTEGER] * arguments), name)
    written.attributes.add("nounwind")
    builder = ir.IRBuilder(written.append_basic_block())
    yield [Value(builder, argument) for argument in written.args]
    if result is None:
        builder.ret_void()


def call(address: Value, *arguments: Value, result: Any = None) -> Value:
    kind = ir.FunctionType(result or ir.VoidType(), [INTEGER] * len(arguments))
    builder = address.builder
    pointer = builder.inttoptr(address.raw, kind.as_pointer())
    return Value(builder, builder.call(pointer, [each.raw for each in arguments]))


class Native:
    """A function of integers, written by `write` at its first use. It runs without the GIL.

    Any `options` are passed to `write` by name, and each set of them is a function of its own.
    """

    def __init__(self, write: Callable[..., Value], result: Any, **options: Any) -> None:
        self._write, self._result, self._options = write, result, options
        self._arguments = write.__code__.co_argcount

    @functools.cached_property
    def address(self) -> int:
        def write(module: ir.Module) -> None:
            with function(module, "native", self._arguments, self._result) as arguments:
                arguments[0].builder.ret(self._write(*arguments, **self._options).raw)

        named = {name: getattr(each, "__qualname__", each) for name, each in self._options.items()}
        return addresses(f"{self._write.__module__}.{self._write.__name__}{named}", [write], ["native"])[0]

    @functools.cached_property
    def call(self) -> Callable[..., Any]:
        result = ctypes.c_double if self._result == FLOAT else ctypes.c_int64
        return ctypes.CFUNCTYPE(result, *[ctypes.c_int64] * self._arguments)(self.address)


native = functools.cache(Native)


def address_of(array: np.ndarray) -> int:
    """`array.ctypes.data`, ten times as fast: NumPy's C API puts it first in the object."""
    return _word_at(id(array) + _HEADER).value


def bits_of(value: float) -> int:
    return struct.unpack("q", struct.pack("d", value))[0]
