"""The one kind of file that is written: HDF5, whole or not at all, with a checksum of every byte at its end.

HDF5 has no transactions, so a file is made under another name and never opened for writing again. The checksum is
tested first when reading, so that the HDF5 library is not handed damaged bytes.
"""

from __future__ import annotations

import contextlib
import errno
import io
import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py
import numpy as np
import xxhash

from smcframe.engine.table import Key
from smcframe.errors import StorageError, warn
from smcframe.result.io import datasets
from smcframe.result.io.datasets import Content
from smcframe.support.paths import partial_path
from smcframe.version import __version__

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

FORMAT = 1

_MARK = b"\nsmcframe xxh3-64 "
_TRAILER_SIZE = len(_MARK) + 17
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DESCRIPTION = "smcframe/description"
_REMEDIES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some of your quota",
    errno.EFBIG: "raise the limit on a file's size",
    errno.EROFS: "choose a folder that can be written",
    errno.EACCES: "check its permissions",
    errno.EPERM: "check its permissions",
}


class DamagedError(StorageError):
    """A file is missing, or is not as it was written."""


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns the system's errors into one that names the path and a remedy."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "check the path")
        raise StorageError(
            f"{path} cannot be written ({error.strerror or error}): {remedy}, and run again. "
            "What was saved before is unharmed."
        ) from error


def write(
    path: Path,
    kind: str,
    description: Mapping[str, Any],
    arrays: Mapping[Key, Content],
    *,
    lay_out: Callable[[h5py.File, Mapping[Key, Any]], dict[Key, str]] = datasets.lay_out,
    durable: bool = True,
    previous: Path | None = None,
) -> None:
    """Writes a file. If it is not `durable`, `sync` must follow. A file that it replaces becomes `previous`."""
    partial = partial_path(path)
    with writing(path):
        make_folder(path.parent)
        try:
            with _Writer(partial, "x+") as writer:
                _write_hdf5(writer, kind, description, arrays, lay_out)
                writer.append_checksum(durable)
            if previous is not None and path.exists():
                path.replace(previous)
            partial.replace(path)
        except BaseException:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise
        if durable:
            sync(path.parent)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync(folder.parent)


def sync(path: Path) -> None:
    """Waits until a file, or a folder's list of names, would survive a power cut."""
    try:
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows and some network file systems cannot do this for a folder.
        if not (path.is_dir() and error.errno in (errno.EACCES, errno.EINVAL, errno.ENOTSUP)):
            raise


def _write_hdf5(
    writer: _Writer, kind: str, description: Mapping[str, Any], arrays: Mapping[Key, Content], lay_out: Callable
) -> None:
    try:
        with h5py.File(writer, "w", libver=("v110", "v110")) as file:
            file.attrs["smcframe_format"] = FORMAT
            file.attrs["smcframe_kind"] = np.bytes_(kind)
            file.attrs["smcframe_version"] = np.bytes_(__version__)
            places = lay_out(file, arrays)
            listed = [[key, places[key], datasets.dtype_of(array).name] for key, array in arrays.items()]
            file[_DESCRIPTION] = np.bytes_(json.dumps({**description, "arrays": listed}))
    finally:
        if writer.error is not None:
            raise writer.error


class _Reader(io.FileIO):
    """Reads all that is asked for. One system call may give less (on Linux, 2 GiB at most), and h5py does not check."""

    read = io.RawIOBase.read  # type: ignore[assignment]  # this one calls `readinto`

    def readinto(self, buffer: WriteableBuffer) -> int:
        rest = whole = memoryview(buffer).cast("B")
        while rest and (count := super().readinto(rest)):
            rest = rest[count:]
        return len(whole) - len(rest)


class _Writer(_Reader):
    """Holds back a failed write until HDF5 has closed the file, since the library cannot clean up after one."""

    error: OSError | None = None

    def write(self, data: ReadableBuffer) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0

    def append_checksum(self, durable: bool) -> None:
        self.write(_trailer(self, self.seek(0, os.SEEK_END)))
        if self.error is not None:
            raise self.error
        if durable:
            os.fsync(self.fileno())


def _trailer(reader: _Reader, length: int) -> bytes:
    """The checksum of the first `length` bytes, as it ends the file. HDF5 ignores what follows its own data."""
    checksum = xxhash.xxh3_64()
    buffer = memoryview(bytearray(min(length, 1 << 18)))
    reader.seek(0)
    while length and (count := reader.readinto(buffer[:length])):
        checksum.update(buffer[:count])
        length -= count
    return _MARK + checksum.hexdigest().encode() + b"\n"


class Stored:
    """An open file whose checksum was right."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self.description: dict[str, Any] = json.loads(datasets.find(file, _DESCRIPTION)[()])
        self._listed = {tuple(key): (place, dtype) for key, place, dtype in self.description.pop("arrays")}

    def arrays(self, index: Callable[[Key], Any] = lambda key: ()) -> dict[Key, np.ndarray]:
        """The part of each array that `index` gives for its key. None leaves it out."""
        arrays: dict[Key, np.ndarray] = {}
        read: dict[tuple[str, str], np.ndarray] = {}  # several keys may share a dataset
        for key, (place, dtype) in self._listed.items():
            if (part := index(key)) is not None:
                name = (place, repr(part))
                if name not in read:
                    read[name] = datasets.read(self._file, place, dtype, part)
                arrays[key] = read[name]
        return arrays


@contextlib.contextmanager
def opened(path: Path, kind: str) -> Iterator[Stored]:
    """Opens a file of one kind. It takes no lock, and may be read to the end even if it is then pruned."""
    try:
        reader = _Reader(path)
    except FileNotFoundError:
        raise DamagedError(f"{path} is missing") from None
    except OSError as error:
        raise StorageError(f"{path} cannot be read ({error.strerror}): check the path and its permissions.") from error
    with reader:
        try:
            _verify(reader, path, kind)
            with h5py.File(reader, "r") as file:
                _check_kind(file, path, kind)
                yield Stored(file)
        except StorageError:
            raise
        except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
            raise DamagedError(f"{path} is damaged ({error})") from error


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[Key, np.ndarray]]:
    with opened(path, kind) as stored:
        return stored.description, stored.arrays()


def _verify(reader: _Reader, path: Path, kind: str) -> None:
    is_hdf5 = reader.read(len(_SIGNATURE)) == _SIGNATURE
    length = max(reader.seek(0, os.SEEK_END) - _TRAILER_SIZE, 0)
    reader.seek(length)
    found = reader.read(_TRAILER_SIZE)
    if re.fullmatch(_MARK + rb"[0-9a-f]{16}\n", found):
        if found != _trailer(reader, length):
            raise DamagedError(f"{path} is damaged (its checksum is wrong)")
        return
    if not is_hdf5:
        raise DamagedError(f"{path} is damaged, or is not an HDF5 file")
    # A later format may end otherwise, and a tool such as h5repack drops the checksum.
    with h5py.File(reader, "r") as file:
        _check_kind(file, path, kind)
    if kind != "result":
        raise DamagedError(f"{path} is damaged (its checksum is missing)")
    warn(f"{path} was rewritten by another program or cut short, so only HDF5's own checksums guard it.")


def _check_kind(file: h5py.File, path: Path, kind: str) -> None:
    found, version = (
        np.asarray(file.attrs.get(f"smcframe_{name}", "")).astype(str).item() for name in ("kind", "version")
    )
    if "smcframe_format" not in file.attrs:
        raise StorageError(f"{path} is an HDF5 file, but not a result. ArviZ or xarray reads a saved posterior.")
    number = int(np.asarray(file.attrs["smcframe_format"]).item())
    if number > FORMAT:
        raise StorageError(
            f"{path} has format {number}, written by smcframe {version}. This is smcframe {__version__}, "
            f"which reads up to format {FORMAT}: upgrade to a newer smcframe."
        )
    if found != kind:
        raise StorageError(f"{path} is a {found} file, not a {kind}: give the checkpoint's folder instead.")
