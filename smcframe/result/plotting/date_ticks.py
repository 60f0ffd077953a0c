"""The ticks of an axis of dates. This file imports matplotlib, so it is imported only to draw."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.dates import AutoDateLocator


class DateLocator(AutoDateLocator):
    """Keeps its ticks while the view stays the same, since laying out a figure asks for them dozens of times."""

    _view: tuple[float, ...] | None = None
    _ticks: Sequence[float] = ()

    def __call__(self) -> Sequence[float]:
        assert self.axis
        if (view := tuple(self.axis.get_view_interval())) != self._view:
            self._ticks = super().__call__()
            self._view = view
        return self._ticks
