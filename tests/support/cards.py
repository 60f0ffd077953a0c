"""The host as a stand-in for a card: the back end's own kernels, run by real threads.

Only the primitives of `backends.cuda.threads` and the calls of the driver differ from those of a GPU. Each warp is a
thread, and its lanes take turns on it: one runs on alone until it must meet the others, so a missing barrier shows.
"""

from __future__ import annotations

import ctypes
import functools
import platform
import threading

import numpy as np
import pytest

from smcframe.backends.cpu import jit
from smcframe.backends.cpu.structs import Int, Struct
from smcframe.backends.cuda import driver
from smcframe.backends.cuda.device import Device
from smcframe.backends.cuda.threads import KERNEL, WARP, Threads
from smcframe.errors import SmcError
from smcframe.kernels.ir import Memory, Variable, when

LIBC = ctypes.CDLL(None)
JUNK = 0x7FF4_5A5A_5A5A_5A5A
"""Fresh memory holds this NaN, and so do the margins round it, which no kernel may write to."""
MARGIN, BARRIER_WORDS, CONTEXT_WORDS, STACK_WORDS = 512, 8, 1024, 2**14


class Place(Struct):
    """What one lane is told besides the kernel's arguments. The last three are functions of the C library."""

    thread: Int
    threads: Int
    block: Int
    blocks: Int
    shared: Memory
    barrier: Int
    shuffled: Memory
    context: Int
    next_context: Int
    swapcontext: Int
    pthread_barrier_wait: Int
    usleep: Int


class HostThreads(Threads):
    def __init__(self, place):
        self.thread, self.threads, self.block, self.blocks = place.thread, place.threads, place.block, place.blocks
        self.shared, self._place, self._turn = place.shared, place, Variable(place.thread.constant(0))

    def barrier(self):
        with when(self.thread & (WARP - 1) == WARP - 1):
            jit.call(self._place.pthread_barrier_wait, self._place.barrier)
        self._next_lane()

    def shuffle(self, word, lane):
        self._turn.set(self._turn.get() ^ WARP)
        words = self._place.shuffled + self._turn.get()
        words.store(self.thread & (WARP - 1), word)
        self._next_lane()
        return words.load(lane)

    def fence(self):
        self.thread.builder.fence("seq_cst")

    def pause(self):
        jit.call(self._place.usleep, self.thread.constant(20))

    def _next_lane(self):
        """It comes back when every other lane of the warp has come as far."""
        jit.call(self._place.swapcontext, self._place.context, self._place.next_context)


class HostCard(Device):
    """`blocks` can run at once. Every kernel that it is given is noted in `written`."""

    name = "host"

    def __init__(self, threads=WARP, blocks=1, shared_words=14_000, words=2**27):
        super().__init__()
        self.threads, self.blocks, self.shared_words, self.words = threads, blocks, shared_words, words
        self.particles_for_a_block = 2 * threads
        self.memory, self.running, self.launches, self.written, self.downloaded = {}, [], [], {}, 0

    def kernel(self, description, arguments, write):
        def write_module(module):
            with jit.function(module, KERNEL, 2) as (given, place):
                write(HostThreads(Place.at(Memory(place))), [Memory(given).load(at) for at in range(arguments)])

        self.written[description] = arguments, write
        return jit.addresses("in lanes on the host " + description, [write_module], [KERNEL])[0]

    def capacity(self, kernel, shared_words):
        return self.blocks

    def launch(self, kernel, blocks, shared_words, arguments, together):
        assert not self.running and blocks <= self.blocks and shared_words <= self.shared_words
        self.launches.append((blocks, shared_words, together))
        self.guarded, self.held = [], [arguments.copy()]
        told = {name: ctypes.cast(getattr(LIBC, name), ctypes.c_void_p).value for name in list(Place.kinds)[-3:]}
        for block in range(blocks):
            told |= {"shared": self._guarded(shared_words), "barrier": self._guarded(BARRIER_WORDS)}
            assert LIBC.pthread_barrier_init(ctypes.c_void_p(told["barrier"]), None, self.threads // WARP) == 0
            for first in range(0, self.threads, WARP):
                self.running.append(self._warp(kernel, first, threads=self.threads, block=block, blocks=blocks, **told))
        for each in self.running:
            each.start()

    def is_idle(self):
        self.running = [each for each in self.running if each.is_alive()]
        if not self.running:
            for array in (*self.guarded, *list(self.memory.values())):
                assert (array[:MARGIN] == JUNK).all() and (array[-MARGIN:] == JUNK).all(), (
                    "a kernel wrote out of bounds"
                )
        return not self.running

    def interrupt(self, address):
        ctypes.c_int64.from_address(address).value = 1
        while self.running:
            self.running.pop().join()

    def free_words(self):
        return self.words - sum(len(each) - 2 * MARGIN for each in list(self.memory.values()))

    def allocate(self, words):
        if words > self.free_words():
            return None
        array = np.full(words + 2 * MARGIN, JUNK)
        self.memory[array[MARGIN:].ctypes.data] = array
        return array[MARGIN:].ctypes.data

    def free(self, address):
        del self.memory[address]

    def upload(self, address, array):
        ctypes.memmove(address, array.ctypes.data, array.nbytes)

    def download(self, address, array):
        self.downloaded += array.size
        ctypes.memmove(array.ctypes.data, address, array.nbytes)

    def _guarded(self, words):
        self.guarded.append(np.full(words + 2 * MARGIN, JUNK))
        return self.guarded[-1][MARGIN:].ctypes.data

    def _warp(self, kernel, first, **told):
        """A thread that runs 32 lanes. A lane that ends hands over to the next, and the last to the thread itself."""
        contexts, stacks = np.zeros((WARP + 1, CONTEXT_WORDS), np.int64), np.empty((WARP, STACK_WORDS), np.int64)
        addresses, shuffled = [each.ctypes.data for each in contexts], self._guarded(2 * WARP)
        for lane in range(WARP):
            own, following = ctypes.c_void_p(addresses[lane]), addresses[(lane + 1) % WARP]
            place = Place.pack(
                thread=first + lane, shuffled=shuffled, context=own.value, next_context=following, **told
            )
            LIBC.getcontext(own)
            contexts[lane, 1:5] = addresses[lane + 1], stacks[lane].ctypes.data, 0, 8 * STACK_WORDS  # uc_link, uc_stack
            LIBC.makecontext(
                own, ctypes.c_void_p(kernel), 2, *map(ctypes.c_void_p, (self.held[0].ctypes.data, place.address))
            )
            self.held.append(place)
        self.held += [contexts, stacks]
        ends = [ctypes.c_void_p(addresses[at]) for at in (WARP, 0)]
        return threading.Thread(target=LIBC.swapcontext, args=ends, daemon=True)


def use_host(monkeypatch, **options):
    """Makes `.device("cuda")` mean a new `HostCard`."""
    if platform.libc_ver()[0] != "glibc":
        pytest.skip("the GPU's kernels are run on the host by the contexts and barriers of glibc")
    card = HostCard(**options)
    monkeypatch.setattr(driver, "card", lambda _: card)
    return card


@functools.cache
def why_no_card():
    try:
        driver.card("cuda")
    except SmcError as error:
        return f"it needs a GPU. {error}"
    return None
