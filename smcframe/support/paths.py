"""Paths and file names from what users give, and writing a file so that it is never seen half written."""

from __future__ import annotations

import hashlib
import numbers
import os
import re
import secrets
from pathlib import Path

from smcframe.errors import OptionError

PARTIAL = ".partial"
"""Ends the name of a file that is being written."""


def checked_path(given: object, what: str = "The path") -> Path:
    if not isinstance(given, str | os.PathLike) or not os.fspath(given) or "\0" in os.fsdecode(given):
        raise OptionError(f"{what} is {given!r}: give a path, as text or a pathlib.Path.")
    return Path(os.fsdecode(given)).expanduser().absolute()


def partial_path(path: Path) -> Path:
    """A name of its own beside `path`, under which a file is written before it is renamed."""
    return path.with_name(f"{path.name[:100]}.{secrets.token_hex(4)}{PARTIAL}")


def write_atomically(path: Path, content: bytes) -> None:
    """Readers see the old file or the new one, and several processes may write at once."""
    partial = partial_path(path)
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def file_name(name: object) -> str:
    """A name that is safe on any file system, and that no other name gets, even where case is ignored."""
    if isinstance(name, str) and re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name):
        return name
    parts = name if isinstance(name, tuple) else (name,)
    plain = [int(part) if isinstance(part, numbers.Integral) else str(part) for part in parts]
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", "-".join(map(str, plain)))[:40].strip("-")
    return f"{readable or 'part'}.{hashlib.sha256(ascii(plain).encode()).hexdigest()[:16]}"
