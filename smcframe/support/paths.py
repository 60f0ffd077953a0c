"""Paths and file names from what users give."""

from __future__ import annotations

import hashlib
import numbers
import os
import re
from pathlib import Path
from typing import Any

from smcframe.errors import OptionError


def checked_path(given: Any, what: str = "The path") -> Path:
    if not isinstance(given, str | os.PathLike) or not os.fspath(given) or "\0" in os.fsdecode(given):
        raise OptionError(f"{what} is {given!r}: give a path, as text or a pathlib.Path.")
    return Path(os.fsdecode(given)).expanduser().absolute()


def file_name(name: Any) -> str:
    """A name that is safe on any file system, and that no other name gets, even where case is ignored."""
    if isinstance(name, str) and re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,39}", name):
        return name
    parts = name if isinstance(name, tuple) else (name,)
    plain = [int(part) if isinstance(part, numbers.Integral) else str(part) for part in parts]
    readable = re.sub(r"[^A-Za-z0-9_]+", "-", "-".join(map(str, plain)))[:40].strip("-")
    return f"{readable or 'part'}.{hashlib.sha256(ascii(plain).encode()).hexdigest()[:16]}"
