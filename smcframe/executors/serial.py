"""Everything in the calling thread."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs

from smcframe.engine.parallel import Executor, T


@attrs.frozen
class Serial(Executor):
    """Runs everything in the calling thread."""

    def map(self, function: Callable[[Any], T], items: Sequence[Any]) -> Iterable[T]:
        return (function(item) for item in items)
