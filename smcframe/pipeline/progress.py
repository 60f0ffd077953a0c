"""Progress bars: on a terminal or in a notebook, once the work has lasted a while, and never two at once."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
import threading
import time
from typing import Any

from smcframe.engine.hookspecs import Progress
from smcframe.support.validation import flag

DELAY = 2.0
"""The seconds before a bar appears."""
_VARIABLE = "SMCFRAME_PROGRESS"
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {n_fmt}/{total_fmt} {unit}, {remaining} left{postfix}"
_line = threading.Lock()
"""Held by the outermost bar, which silences the runs inside a search."""
_chosen: bool | None = None


def show(enabled: bool | None = True, /) -> None:
    """Turns bars on or off, wherever standard error goes. None is the default: on a terminal or in a notebook.

    The environment variable `SMCFRAME_PROGRESS`, 0 or 1, does the same.
    """
    global _chosen
    _chosen = None if enabled is None else flag("enabled", enabled)


def wanted() -> bool:
    if _chosen is not None:
        return _chosen
    if setting := os.environ.get(_VARIABLE):
        return setting.lower() not in ("0", "false", "no", "off")
    with contextlib.suppress(AttributeError, ValueError):  # standard error may be absent, or closed
        return _in_notebook() or sys.stderr.isatty()
    return False


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")


class Bar:
    """A context manager that counts to `total`, from the `done` of an earlier job. It costs nothing unless shown."""

    def __init__(self, label: str, total: int | None, unit: str, *, done: int = 0, shown: bool = True) -> None:
        self._label, self._total, self._unit, self._done, self._shown = label, total, unit, done, shown
        self._meter: Any = None
        self._holds_line, self._due = False, 0.0

    def __enter__(self) -> Bar:
        self._holds_line = _line.acquire(blocking=False)
        self._shown = self._shown and self._holds_line and wanted()
        self._due = time.monotonic() + DELAY
        return self

    def __exit__(self, *_: object) -> None:
        if self._meter is not None:
            self._meter.close()
        if self._holds_line:
            _line.release()
        self._meter, self._holds_line, self._shown = None, False, False

    def advance(self, count: int = 1, note: str | None = None) -> None:
        self._done += count
        if self._meter is not None and self._done == self._total:
            self._meter.close()  # before any warning that follows the last step
            self._meter = None
        elif self._meter is not None:
            if note is not None:
                self._meter.set_postfix_str(note, refresh=False)
            self._meter.update(count)
        elif self._shown and self._done != self._total and time.monotonic() >= self._due:
            self._meter = self._opened()

    def reach(self, done: int, note: str | None = None) -> None:
        self.advance(done - self._done, note)

    def _opened(self) -> Any:
        # Text needs no widgets, and a notebook redraws a line as a terminal does.
        return _meter_class()(
            desc=self._label,
            total=self._total,
            initial=self._done,
            unit=self._unit,
            bar_format=_FORMAT if self._total else "{desc}: {n_fmt} {unit}{postfix}",
            leave=False,
            file=sys.stderr,
            smoothing=0.1,
            miniters=1,
            **_size(),
        )


@functools.cache
def _meter_class() -> Any:
    """tqdm without its watching thread, or its lock between processes, which a killed job would leave behind."""
    from tqdm import tqdm

    return type("Meter", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


def _size() -> dict[str, Any]:
    """A terminal that reports no size, as under some launchers, would get no bar at all."""
    with contextlib.suppress(AttributeError, OSError, ValueError):
        if min(os.get_terminal_size(sys.stderr.fileno())) > 0:
            return {"dynamic_ncols": True}
    return {"ncols": 79, "nrows": 24}


class RunBar:
    """The observer that shows a run's forward pass, and then its backward one."""

    def __init__(self) -> None:
        self._bars, self._stage = contextlib.ExitStack(), ""
        self._bar: Bar | None = None

    def smcframe_run_start(self, steps: int) -> None:
        self._begin("filter", steps)

    def smcframe_step(self, progress: Progress) -> None:
        if progress.stage != self._stage:
            self._begin(progress.stage, progress.steps)
        assert self._bar
        self._bar.reach(progress.t if progress.stage == "filter" else progress.steps - progress.t)

    def smcframe_run_end(self) -> None:
        self._bars.close()

    def _begin(self, stage: str, steps: int) -> None:
        self._bars.close()
        self._stage = stage
        self._bar = self._bars.enter_context(Bar("Filtering" if stage == "filter" else "Smoothing", steps, "steps"))


def default_observers() -> tuple[object, ...]:
    """None where no bar would be shown, so that a quiet run pays nothing."""
    return (RunBar(),) if wanted() and not _line.locked() else ()
