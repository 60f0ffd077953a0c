"""A card, through NVIDIA's Python bindings for its driver. No other file imports them."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from smcframe.backends.cuda import threads
from smcframe.backends.cuda.device import Device
from smcframe.errors import DeviceError, MissingDependencyError
from smcframe.support.workers import local_number

_ON_THE_CPU = 'Without .device("cuda"), the same pipeline runs on the CPU.'
_OLDEST = 7
"""The major compute capability of the oldest cards that serve."""
_RESERVED_SHARED = 1024
"""The bytes of shared memory that the driver takes for each thread block."""
_REMEDIES = {
    "CUDA_ERROR_DEVICE_UNAVAILABLE": (
        'The card may admit only one process at a time: use the executor "mpi", with one rank for each card.'
    ),
    "CUDA_ERROR_LAUNCH_TIMEOUT": (
        "A card that drives a screen ends any launch after a few seconds: use another card, or give each call fewer "
        "filters."
    ),
}
_lock = threading.Lock()


def card(name: str) -> Device:
    """That of `cuda:1`. For plain `cuda`, the workers of a machine take its cards in turn."""
    with _lock:
        count = _count()
        number = int(name.partition(":")[2] or local_number() % count)
        if number >= count:
            names = ", ".join(f"cuda:{each}" for each in range(count))
            raise DeviceError(f"There is no card {name}: this process can see {names}.")
        return _opened(number)


def _driver() -> Any:
    try:
        from cuda.bindings import driver
    except ImportError as error:
        raise MissingDependencyError(
            f"A run on a GPU needs NVIDIA's Python bindings: install smcframe with its extra [cuda]. {_ON_THE_CPU}"
        ) from error
    return driver


@functools.cache
def _count() -> int:
    driver = _driver()
    try:
        _checked(driver.cuInit, 0)
        count = _checked(driver.cuDeviceGetCount)
    except RuntimeError as error:
        raise DeviceError(
            f"No NVIDIA card can be reached ({str(error).rstrip('.')}). Check that nvidia-smi lists one, and that "
            f"CUDA_VISIBLE_DEVICES does not hide it. {_ON_THE_CPU}"
        ) from error
    if not count:
        raise DeviceError(f"NVIDIA's driver finds no card on this machine. {_ON_THE_CPU}")
    return count


def _checked(function: Callable[..., tuple[Any, ...]], *arguments: Any) -> Any:
    """What a function of the driver gives, if anything, besides its status."""
    status, *values = function(*arguments)
    _check(status, function.__name__)
    return values[0] if len(values) == 1 else values


def _check(status: Any, call: str) -> None:
    if status:
        remedy = _REMEDIES.get(status.name, "")
        raise DeviceError(f"The GPU's driver answered {call} with {status.name}. {remedy}".rstrip())


class _Card(Device):
    """All work goes to the default stream, in the context that other libraries in this process share."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self._driver = driver = _driver()
        self._handle = _checked(driver.cuDeviceGet, number)
        self.name = _checked(driver.cuDeviceGetName, 256, self._handle).partition(b"\0")[0].decode()
        if self._attribute("COMPUTE_CAPABILITY_MAJOR") < _OLDEST:
            raise DeviceError(f"The {self.name} is too old: a card needs compute capability 7.0 or more. {_ON_THE_CPU}")
        half = self._attribute("MAX_SHARED_MEMORY_PER_MULTIPROCESSOR") // 2 - _RESERVED_SHARED
        self.shared_words = min(half, self._attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")) // 8
        self._processors = self._attribute("MULTIPROCESSOR_COUNT")
        self._context = _checked(driver.cuDevicePrimaryCtxRetain, self._handle)
        self._side_stream = self._call("cuStreamCreate", driver.CUstream_flags.CU_STREAM_NON_BLOCKING.value)
        self._kernels: dict[str, object] = {}
        if not self._attribute("COOPERATIVE_LAUNCH"):
            raise DeviceError(f"The driver of the {self.name} offers no cooperative launches. {_ON_THE_CPU}")

    def kernel(self, description: str, arguments: int, write: threads.Writer) -> object:
        with self.lock:
            if description not in self._kernels:
                code = np.frombuffer(threads.ptx(description, arguments, write) + b"\0", np.uint8)
                module = self._call("cuModuleLoadData", code.ctypes.data)
                function = self._call("cuModuleGetFunction", module, threads.KERNEL.encode())
                limit = self._driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
                self._call("cuFuncSetAttribute", function, limit, 8 * self.shared_words)
                self._kernels[description] = function
            return self._kernels[description]

    def capacity(self, kernel: object, shared_words: int) -> int:
        each = self._call("cuOccupancyMaxActiveBlocksPerMultiprocessor", kernel, self.threads, 8 * shared_words)
        return each * self._processors

    def launch(self, kernel: object, blocks: int, shared_words: int, arguments: np.ndarray, together: bool) -> None:
        pointers = arguments.ctypes.data + 8 * np.arange(len(arguments), dtype=np.int64)
        told = kernel, blocks, 1, 1, self.threads, 1, 1, 8 * shared_words, 0, pointers.ctypes.data
        if together:
            self._call("cuLaunchCooperativeKernel", *told)
        else:
            self._call("cuLaunchKernel", *told, 0)

    def is_idle(self) -> bool:
        with self._current():
            if self._driver.cuStreamQuery(0)[0] == self._driver.CUresult.CUDA_ERROR_NOT_READY:
                return False
        self._call("cuStreamSynchronize", 0)  # which tells of any fault of the kernel
        return True

    def interrupt(self, address: int) -> None:
        word = np.ones(1, np.int64)
        self._call("cuMemcpyHtoDAsync", address, word.ctypes.data, word.nbytes, self._side_stream)
        self._call("cuCtxSynchronize")

    def free_words(self) -> int:
        return self._call("cuMemGetInfo")[0] // 8

    def allocate(self, words: int) -> int | None:
        with self._current():
            status, address = self._driver.cuMemAlloc(8 * words)
        if status == self._driver.CUresult.CUDA_ERROR_OUT_OF_MEMORY:
            return None
        _check(status, "cuMemAlloc")
        return int(address)

    def free(self, address: int) -> None:
        """After a fault this fails too, and the fault's own error is the one to see."""
        with contextlib.suppress(DeviceError):
            self._call("cuMemFree", address)

    def upload(self, address: int, array: np.ndarray) -> None:
        self._call("cuMemcpyHtoD", address, array.ctypes.data, array.nbytes)
        self._call("cuStreamSynchronize", 0)  # else the copy could land after an interrupt's, and undo it

    def download(self, address: int, array: np.ndarray) -> None:
        self._call("cuMemcpyDtoH", array.ctypes.data, address, array.nbytes)

    def _attribute(self, name: str) -> int:
        attribute = getattr(self._driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return _checked(self._driver.cuDeviceGetAttribute, attribute, self._handle)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Each thread has a current context, which tells other libraries what card to use. So it is put back."""
        _checked(self._driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            self._driver.cuCtxPopCurrent()

    def _call(self, name: str, *arguments: Any) -> Any:
        with self._current():
            return _checked(getattr(self._driver, name), *arguments)


_opened = functools.cache(_Card)
