"""One job in a folder at a time. The system drops the lock when its process ends, however it ends."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import platform
import sys
import tempfile
import weakref
from pathlib import Path

from smcframe.errors import StorageError, warn
from smcframe.result.io import files

_HELD: weakref.WeakSet[io.FileIO] = weakref.WeakSet()

if sys.platform == "win32":
    import msvcrt

    def _take(descriptor: int) -> None:
        os.lseek(descriptor, 0, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    def _take(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _disown() -> None:
        """A forked child, such as a simulator's worker, would otherwise hold the lock after its job has ended."""
        for file in list(_HELD):
            file.close()

    os.register_at_fork(after_in_child=_disown)


def locked(folder: Path) -> io.FileIO:
    """Makes the folder and takes its lock, which is held until the returned file is closed."""
    with files.writing(folder):
        files.make_folder(folder)
        tempfile.TemporaryFile(dir=folder).close()  # to fail now, and not at the first checkpoint
        file = io.FileIO(folder / ".lock", "a+")
    _HELD.add(file)
    try:
        _take(file.fileno())
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            with file:
                raise _in_use(folder, file) from None
        warn(f"{folder} cannot be locked ({error.strerror}), so a second job there would not be noticed.")
    with contextlib.suppress(OSError):  # the text only serves the message
        file.truncate(0)
        file.write(f"process {os.getpid()} on {platform.node()}".encode())
    return file


def _in_use(folder: Path, file: io.FileIO) -> StorageError:
    holder = ""
    with contextlib.suppress(OSError):
        file.seek(0)
        holder = file.read(200).decode(errors="replace")
    return StorageError(
        f"{folder} is in use by another job ({holder or 'just started'}): wait for it to end, close it if it "
        "is an online filter, or choose another folder. smc.load can read its results so far."
    )
