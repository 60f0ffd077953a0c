"""Which of a machine's worker processes this one is, so that each can take a GPU of its own."""

from __future__ import annotations

_number = 0


def local_number() -> int:
    """From 0, which is also the number of a process that is no worker."""
    return _number


def set_local_number(number: int) -> None:
    """An executor calls this in each of its processes."""
    global _number
    _number = number
