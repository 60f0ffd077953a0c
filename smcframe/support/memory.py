"""How much memory this process can still take."""

from __future__ import annotations

from smcframe.support.cgroups import memory_limit


def available_memory() -> int:
    """The bytes that this process can still take, within the limit of its container or batch job."""
    import psutil

    left = memory_limit() - psutil.Process().memory_info().rss
    return int(max(min(psutil.virtual_memory().available, left), 0))


def size_in_words(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.0f} PB"
