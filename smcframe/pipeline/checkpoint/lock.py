"""One job in a folder at a time. The system drops the lock when its process ends, however it ends."""

from __future__ import annotations

import contextlib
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


def _release_in_child() -> None:
    """A forked child, such as a simulator's worker, would otherwise hold the lock after its job has ended."""
    for file in list(_HELD):
        file.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_release_in_child)


def locked(folder: Path) -> io.FileIO:
    """Makes the folder and takes its lock, which is held until the returned file is closed."""
    # Not FileLock: from Python 3.12 it adds an audit hook to the process, which then runs at every call of `id`.
    from filelock import lock_descriptor

    with files.writing(folder):
        files.make_folder(folder)
        tempfile.TemporaryFile(dir=folder).close()  # to fail now, and not at the first checkpoint
        file = io.FileIO(folder / ".lock", "a+")
    _HELD.add(file)
    try:
        in_use = not lock_descriptor(file.fileno(), blocking=False)
    except OSError as error:
        warn(f"{folder} cannot be locked ({error.strerror}), so a second job there would not be noticed.")
    else:
        if in_use:
            with file:
                raise _in_use(folder, file)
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
