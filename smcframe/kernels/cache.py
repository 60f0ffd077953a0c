"""The disk cache of machine code, for numba's kernels and for compiled models.

Every key holds a hash of the whole package, so that no edit and no move of a file can be served stale code. An entry
is a checksum and then the code. It is written under another name first, so that many processes may write at once.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

import platformdirs
import xxhash

from smcframe.support.paths import write_atomically

_CHECKSUM_SIZE = hashlib.sha256().digest_size


def _package_digest() -> str:
    root = Path(__file__).parents[1]
    digest = xxhash.xxh3_128()
    paths = sorted(root.rglob("*.py"))
    if Path(__file__) not in paths:
        return uuid.uuid4().hex  # without the sources, as in a zip file, no other process's entry can be trusted
    for path in paths:
        digest.update(path.relative_to(root).as_posix().encode())
        digest.update(path.read_bytes())
    return digest.hexdigest()


# Hashed on import, not at the first call, by when the files may no longer be those that are running.
_PACKAGE_DIGEST = _package_digest()


def entry_name(label: str, description: str) -> str:
    """The file for some code. `description` holds all that decides the code, besides the package's sources."""
    return f"{label}-{hashlib.sha256((_PACKAGE_DIGEST + description).encode()).hexdigest()[:32]}.kernel"


def load(name: str) -> bytes | None:
    """An entry's code, or None if it is absent or damaged."""
    try:
        entry = (_folder() / name).read_bytes()
    except (OSError, RuntimeError):
        return None
    code = entry[_CHECKSUM_SIZE:]
    return code if entry[:_CHECKSUM_SIZE] == _checksum(name, code) else None


def save(name: str, code: bytes) -> None:
    """A folder that cannot be written, or a full disk, costs the next process a compilation and nothing else."""
    with contextlib.suppress(OSError, RuntimeError):
        folder = _folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_atomically(folder / name, _checksum(name, code) + code)


def _folder() -> Path:
    chosen = os.environ.get("SMCFRAME_CACHE")
    # expanduser raises RuntimeError for a user with no home, who must not get a folder named "~".
    return Path(chosen or platformdirs.user_cache_dir("smcframe", appauthor=False)).expanduser()


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
