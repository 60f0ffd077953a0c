"""The few things that a kernel needs of a GPU, and their translation to PTX.

All other code of the kernels is ordinary LLVM. The tests supply these primitives for the host's own threads, and so
run the very same kernels with no card.
"""

from __future__ import annotations

import abc
from collections.abc import Callable, Sequence

from llvmlite import binding
from llvmlite import ir as llvm

from smcframe.backends.cpu import jit
from smcframe.kernels import cache, ir
from smcframe.kernels.ir import Memory, Value
from smcframe.kernels.ir.values import LANE, call_declared

WARP = 32
THREADS = 256
"""The most threads of a block. Two such blocks fit on a multiprocessor, with 128 registers for each thread."""
KERNEL = "filters"
_TRIPLE, _SHARED_SPACE = "nvptx64-nvidia-cuda", 3
_OLDEST = "sm_70"
"""The driver compiles PTX for any card from this one on."""


class Threads(abc.ABC):
    """Where a thread stands in a launch, and how it meets the others. A block is a whole number of warps."""

    thread: Value
    threads: Value
    """This thread's number in its block, and how many the block has."""
    block: Value
    blocks: Value
    shared: Memory
    """The block's shared memory."""

    @abc.abstractmethod
    def barrier(self) -> None:
        """Waits for every thread of the block. What they wrote before it is then visible."""

    @abc.abstractmethod
    def shuffle(self, word: Value, lane: Value) -> Value:
        """The integer that the thread at `lane` of this warp gives. The whole warp must call it."""

    @abc.abstractmethod
    def fence(self) -> None:
        """Orders this thread's accesses to memory, as other blocks see them."""

    @abc.abstractmethod
    def pause(self) -> None:
        """Lets other threads run while this one spins."""


Writer = Callable[[Threads, Sequence[Value]], None]
"""Writes the body of a kernel, from its integer arguments."""


def atomic_add(memory: Memory, at: Value | int, amount: Value) -> None:
    builder = amount.builder
    pointer = builder.inttoptr((memory + at).address.raw, ir.INTEGER.as_pointer())
    builder.atomic_rmw("add", pointer, amount.raw, "monotonic")


def atomic_load(memory: Memory) -> Value:
    """A word that others may be changing, so that no cache may serve it."""
    builder = memory.address.builder
    pointer = builder.inttoptr(memory.address.raw, ir.INTEGER.as_pointer())
    return Value(builder, builder.load_atomic(pointer, "monotonic", 8, typ=ir.INTEGER))


class _CardThreads(Threads):
    def __init__(self, builder: llvm.IRBuilder) -> None:
        self._builder = builder
        self.thread, self.threads, self.block, self.blocks = map(self._register, ("tid", "ntid", "ctaid", "nctaid"))
        words = llvm.GlobalVariable(builder.module, llvm.ArrayType(ir.INTEGER, 0), "shared", _SHARED_SPACE)
        words.align = 16
        generic = builder.addrspacecast(words, ir.INTEGER.as_pointer())
        self.shared = Memory(Value(builder, builder.ptrtoint(generic, ir.INTEGER)))

    def barrier(self) -> None:
        call_declared(self._builder, "llvm.nvvm.barrier0", llvm.VoidType(), [])

    def shuffle(self, word: Value, lane: Value) -> Value:
        halves = []
        for half in (word, word >> 32):
            arguments = [LANE(-1), half.cast("trunc", LANE).raw, lane.cast("trunc", LANE).raw, LANE(WARP - 1)]
            found = call_declared(self._builder, "llvm.nvvm.shfl.sync.idx.i32", LANE, arguments)
            halves.append(Value(self._builder, found).cast("zext", ir.INTEGER))
        return halves[0] | (halves[1] << 32)

    def fence(self) -> None:
        call_declared(self._builder, "llvm.nvvm.membar.gl", llvm.VoidType(), [])

    def pause(self) -> None:
        """The card switches between warps by itself."""

    def _register(self, name: str) -> Value:
        found = call_declared(self._builder, f"llvm.nvvm.read.ptx.sreg.{name}.x", LANE, [])
        return Value(self._builder, found).cast("zext", ir.INTEGER)


def ptx(description: str, arguments: int, write: Writer) -> bytes:
    """A kernel as PTX, by way of the cache on disk. `description` holds all that decides it."""
    key = cache.entry_name("ptx", repr(binding.llvm_version_info) + description)
    code = cache.load(key)
    if code is None:
        code = _compiled(arguments, write)
        cache.save(key, code)
    return code


def _compiled(count: int, write: Writer) -> bytes:
    source = llvm.Module()
    source.triple = _TRIPLE
    with jit.function(source, KERNEL, count) as arguments:
        write(_CardThreads(arguments[0].builder), arguments)
    kernel = source.get_global(KERNEL)
    kernel.calling_convention = "ptx_kernel"
    for name, value in (("maxntidx", THREADS), ("minctasm", 2)):
        source.add_named_metadata("nvvm.annotations", [kernel, name, LANE(value)])
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    machine = binding.Target.from_triple(_TRIPLE).create_target_machine(cpu=_OLDEST, features="+ptx64", opt=2)
    source.data_layout = str(machine.target_data)
    return machine.emit_assembly(jit.tidied(source, machine)).encode()
