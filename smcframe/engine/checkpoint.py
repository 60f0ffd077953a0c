"""The options of `Pipeline.checkpoint`. The saving itself is in `smcframe.pipeline.checkpoint`."""

from __future__ import annotations

import datetime
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import attrs

from smcframe.errors import OptionError
from smcframe.support.paths import checked_path, file_name
from smcframe.support.validation import flag, is_number, whole

_UNITS = {
    name: seconds
    for names, seconds in {
        "ms": 0.001,
        "s sec secs second seconds": 1,
        "m min mins minute minutes": 60,
        "h hr hrs hour hours": 3600,
        "d day days": 86400,
    }.items()
    for name in names.split()
}
_TERM = r"(\d+(?:\.\d+)?|\.\d+)\s*(" + "|".join(_UNITS) + r")(?![a-z])\s*"
_MINUTE = datetime.timedelta(minutes=1)


def _duration(name: str, given: Any) -> datetime.timedelta:
    seconds = given.total_seconds() if isinstance(given, datetime.timedelta) else given
    if isinstance(given, str) and re.fullmatch(rf"\s*(?:{_TERM})+", given.lower()):
        seconds = sum(float(count) * _UNITS[unit] for count, unit in re.findall(_TERM, given.lower()))
    if not (is_number(seconds) and 0 <= seconds < 1e12):
        raise OptionError(f"{name} is {given!r}: give a time such as '30s', '5m' or '1h30m', or a timedelta.")
    return datetime.timedelta(seconds=float(seconds))


def _interval(given: Any) -> int | datetime.timedelta:
    if given is None or isinstance(given, str | datetime.timedelta):
        return _MINUTE if given is None else _duration("every", given)
    try:
        return whole("every", given)
    except OptionError:
        raise OptionError(f"every is {given!r}: give a number of steps, or a time such as '30s' or '5m'.") from None


def _budget(given: Any) -> datetime.timedelta | None:
    return None if given is None else _duration("budget", given)


def _names(given: Any) -> tuple[str, ...] | None:
    names = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if given is not None and not (names and all(isinstance(name, str) for name in names)):
        raise OptionError(f"components is {given!r}: give a list of names.")
    return None if given is None else tuple(sorted(set(names)))


def _folder(given: Any) -> Path:
    return checked_path(given, "The checkpoint's folder")


def _thin(given: Any) -> int:
    return whole("thin", given)


def _history(given: Any) -> bool:
    return flag("history", given)


@attrs.frozen
class Checkpoint:
    """Where and when a job is saved. Running the same job again carries on from there.

    Args:
        folder: Made if need be. It holds one job.
        every: A number of steps, or a time such as `"30s"`, `"5m"` or a `timedelta`. The end is always saved.
        history: Whether to store every step's particles, weights and ancestors.
        thin: The history holds the steps that are multiples of this.
        components: The history holds these components and derived values alone.
        budget: Seconds, or a time as for `every`, after which a call stops as it does on SIGTERM.
    """

    folder: Path = attrs.field(converter=_folder)
    every: int | datetime.timedelta = attrs.field(default=_MINUTE, converter=_interval, kw_only=True)
    history: bool = attrs.field(default=False, converter=_history, kw_only=True)
    thin: int = attrs.field(default=1, converter=_thin, kw_only=True)
    components: tuple[str, ...] | None = attrs.field(default=None, converter=_names, kw_only=True)
    budget: datetime.timedelta | None = attrs.field(default=None, converter=_budget, kw_only=True)
    _deadline: float | None = attrs.field(default=None, init=False, repr=False, eq=False)
    """When the budget of the job that this is a part of runs out."""

    def __attrs_post_init__(self) -> None:
        if not self.history and (self.thin > 1 or self.components):
            raise OptionError("thin and components say what the history holds: pass history=True too.")

    def within(self, name: Any, deadline: float | None = None) -> Checkpoint:
        """The same options for one part of a job, in a folder of its own. Any name will do."""
        inner = attrs.evolve(self, folder=self.folder / "parts" / file_name(name))
        object.__setattr__(inner, "_deadline", deadline or self._deadline)
        return inner

    def options(self) -> dict[str, Any]:
        """All but the folder, as plain values."""
        options = attrs.asdict(self, filter=lambda field, _: field.kw_only)
        return {k: f"{v.total_seconds()}s" if isinstance(v, datetime.timedelta) else v for k, v in options.items()}

    def deadline(self) -> float | None:
        """The time by the wall clock at which a job that starts now must stop."""
        return self._deadline or (None if self.budget is None else time.time() + self.budget.total_seconds())

    def is_due(self, count: int, seconds: float) -> bool:
        """Whether to save at step number `count`, so many seconds after the last time."""
        return count % self.every == 0 if isinstance(self.every, int) else seconds >= self.every.total_seconds()
