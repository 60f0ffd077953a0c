"""What the back end needs of a card: memory, and the launching of kernels."""

from __future__ import annotations

import abc
import threading
import weakref

import numpy as np

from smcframe.backends.cuda.threads import THREADS, Writer
from smcframe.errors import TooLargeError
from smcframe.support.memory import size_in_words


class Device(abc.ABC):
    """Sizes are in words of eight bytes. Copies and launches take effect in the order of the calls."""

    name: str
    shared_words: int
    """The shared memory that a thread block may take."""
    threads: int = THREADS
    particles_for_a_block: int = 2048
    """The fewest for which it pays to give a filter one more thread block."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        """Held by the thread whose launch is under way."""

    @abc.abstractmethod
    def kernel(self, description: str, arguments: int, write: Writer) -> object:
        """A kernel of so many integer arguments. `description` holds all that decides what `write` writes."""

    @abc.abstractmethod
    def capacity(self, kernel: object, shared_words: int) -> int:
        """How many thread blocks of a kernel can run at the same time."""

    @abc.abstractmethod
    def launch(self, kernel: object, blocks: int, shared_words: int, arguments: np.ndarray, together: bool) -> None:
        """Starts a kernel. If its blocks wait for one another, they must all run `together`."""

    @abc.abstractmethod
    def is_idle(self) -> bool:
        """Whether the last launch has ended."""

    @abc.abstractmethod
    def interrupt(self, address: int) -> None:
        """Sets a word while a kernel runs, and then waits for that to end."""

    @abc.abstractmethod
    def free_words(self) -> int: ...

    @abc.abstractmethod
    def allocate(self, words: int) -> int | None:
        """An address, or None if there is no room."""

    @abc.abstractmethod
    def free(self, address: int) -> None: ...

    @abc.abstractmethod
    def upload(self, address: int, array: np.ndarray) -> None:
        """Copies a contiguous array to the card."""

    @abc.abstractmethod
    def download(self, address: int, array: np.ndarray) -> None:
        """Fills a contiguous array from the card."""


class Buffer:
    """Memory on a card, which is freed with this object."""

    def __init__(self, device: Device, words: int) -> None:
        address = device.allocate(max(words, 1))
        if address is None:
            raise TooLargeError(
                f"The run needs another {size_in_words(8 * words)} on the {device.name}, which has "
                f'{size_in_words(8 * device.free_words())} free: use fewer particles, a shorter lag, or .device("cpu").'
            )
        self.device, self.address, self.words = device, address, words
        weakref.finalize(self, device.free, address).atexit = False

    @classmethod
    def of(cls, device: Device, array: np.ndarray) -> Buffer:
        buffer = cls(device, array.size)
        buffer.write(0, array)
        return buffer

    def write(self, at: int, array: np.ndarray) -> None:
        assert array.itemsize == 8 and at + array.size <= self.words
        if array.size:
            self.device.upload(self.address + 8 * at, np.ascontiguousarray(array))

    def read(self, at: int, *shape: int) -> np.ndarray:
        """Floats, or the bits of integers."""
        array = np.empty(shape)
        assert at + array.size <= self.words
        if array.size:
            self.device.download(self.address + 8 * at, array)
        return array
