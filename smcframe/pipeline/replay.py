"""Late measurements: an online filter goes back to a state that it kept, and takes the rows again in their order.

Every random number is addressed by its step, so the result is identical to that of rows which came in order.
"""

from __future__ import annotations

import collections
import datetime
import math
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.data.buffer import GrowingSeries, Row
from smcframe.data.lazy import pd
from smcframe.data.series import Series
from smcframe.engine.run import Run
from smcframe.engine.state import FilterState
from smcframe.engine.table import Table
from smcframe.errors import OptionError, TooLateError, UnsupportedError
from smcframe.support.validation import is_number

_ROUNDING = 1 + 1e-9
"""A measurement that is late by just the window must not be refused for the rounding of its time."""


def _late(given: Any) -> float | datetime.timedelta:
    late = pd.Timedelta(given) if isinstance(given, np.timedelta64) else given
    amount = late.total_seconds() if isinstance(late, datetime.timedelta) else late
    if not (is_number(amount) and 0 <= amount <= math.inf):
        raise OptionError(f"late is {given!r}: give a length of time, 0 or more, as a number or a timedelta.")
    return late


@attrs.frozen(eq=False)
class Window:
    """How late a measurement may be."""

    late: float | datetime.timedelta = attrs.field(converter=_late)
    has_t0: bool
    """Whether the user has placed x0. If not, it lies one unit of time before whichever row is the earliest."""
    states: Sequence[FilterState] = ()
    """For a copy of a live filter, those that it had kept."""

    def reach(self, series: Series) -> float:
        """In the units of the series' times."""
        if not isinstance(self.late, datetime.timedelta):
            return self.late * _ROUNDING
        if series.clock is None or not series.clock.span:
            raise OptionError(f"late is {self.late!r}, and the times are not plain dates: give a number of time units.")
        return self.late / datetime.timedelta(microseconds=series.clock.span) * _ROUNDING


class Replay:
    """One worker's kept states: from the last step that no late row can come before, to the latest."""

    def __init__(self, run: Run, rows: GrowingSeries, window: Window, compare: Callable[[], None]) -> None:
        if not run.context.history.in_memory:
            raise UnsupportedError(
                "A history on disk cannot be rewritten for a late measurement: leave out late= or the checkpoint, or "
                "use no history=True and no smoother that needs a history."
            )
        self._run, self._rows, self._window, self._compare = run, rows, window, compare
        self._reach = window.reach(rows.series)
        self._states = collections.deque(window.states or [run.state])
        self._displaced: tuple[int, list[Row]] | None = None
        """In an update that was late: how many rows come before its own, and those that come after."""

    @property
    def window(self) -> Window:
        """That from which a copy goes on."""
        return attrs.evolve(self._window, states=list(self._states))

    def begin(self) -> None:
        """Called before each update. It keeps the latest state, and lets go of any that cannot be needed again."""
        states, times, self._displaced = self._states, self._rows.series.times, None
        if states[-1] is not self._run.state:
            states.append(self._run.state)
        while len(states) > 1 and times.item(states[1].cloud.t - 1) <= times.item(-1) - self._reach:
            states.popleft()

    def put_in_order(self) -> None:
        """If the last row is late, moves it to its place, and takes every row but the last."""
        times = self._rows.series.times
        if times.item(-1) >= times.item(-2):
            return
        place = int(np.searchsorted(times[:-1], times[-1], "right"))
        self._refuse_too_late(place)
        *later, late = self._rows.cut(place)
        self._displaced = place, later
        self._take(place, [late, *later[:-1]])
        self._rows.put(later[-1])

    def undo(self) -> None:
        """After an update that failed, puts the filter back as it was."""
        if self._displaced:
            self._take(*self._displaced)
            self._displaced = None

    def detach(self) -> None:
        """A result holds views of the rows and the records, which a later replay must leave alone."""
        records = self._run.records
        records.table, records.initial = Table(0, records.table.columns), Table(0, records.initial.columns)
        self._rows.detach()

    def _refuse_too_late(self, place: int) -> None:
        series = self._rows.series
        last, now = series.times[-2:].tolist()
        latest, own = series.labels[-2:] if series.clock else (last, now)
        if last - now > self._reach:
            reason = f"is more than late={self._window.late} before the latest, {latest}: drop it, or widen the window"
        elif place < self._states[0].cloud.t:
            reason = "is before the checkpoint from which this filter resumed, which holds no earlier state: drop it"
        elif not place and series.clock:
            reason = "is before the first date, which set the filter's clock: begin with update(None, time=...)"
        elif now < series.t0 and self._window.has_t0:
            reason = f"is before t0={series.t0}: drop it, or start earlier"
        else:
            return
        raise TooLateError(f"The time of this measurement, {own}, {reason}.")

    def _take(self, place: int, rows: Sequence[Row]) -> None:
        """Goes back to step `place`, and takes these rows from there. No observer hears of them, and none is saved."""
        run, states = self._run, self._states
        self._rows.cut(place)
        while states[-1].cloud.t > place:
            states.pop()
        run.rewind(states[-1])
        for row in rows:
            self._rows.put(row)
            if not run.t:  # x0 is drawn with the first row's covariates, and may lie just before it
                if not self._window.has_t0:
                    self._rows.start_before_first()
                run.state = states[0] = run.filter.init(records=run.records)
            self._compare()
            with np.errstate(all="ignore"):
                run.state = run.filter.advance_some(run.state, run.t + 1, run.records)
            states.append(run.state)
