"""Which rows of a covariate belong to the steps of a series."""

from __future__ import annotations

from collections.abc import Iterator

import attrs
import numpy as np

from smcframe.data.dates import conformed, dates_in
from smcframe.data.lazy import pd
from smcframe.data.time_axis import Clock
from smcframe.errors import DataError, warn


def matching_rows(index: pd.Index, labels: pd.Index | None, clock: Clock | None, what: str) -> np.ndarray | None:
    """The row of `index` for each of `labels`, or None if the rows are to be taken as they come."""
    if labels is not None and index.equals(labels):
        return None
    have, wanted = dates_in(index), dates_in(labels)
    if have is None or wanted is None or not len(have):
        if _is_out_of_step(index, labels) if have is None else clock or not have.is_monotonic_increasing:
            warn(
                f"{what} has labels that are not those of the steps, and its rows are taken as they come: "
                "reindex it, or pass its bare values."
            )
        return None
    problem = ""
    for keys, sought in _keys(have, wanted, clock, what):
        if keys.equals(sought):
            return None
        rows = np.flatnonzero(keys.isin(sought))
        if not keys[rows].is_unique:
            problem = problem or f"several rows for {have[rows][keys[rows].duplicated()][0]}"
        elif ((found := keys[rows].get_indexer(sought)) < 0).any():
            problem = problem or f"no row for {wanted[np.argmax(found < 0)]}"
        else:
            return rows[found]
    raise DataError(
        f"{what} has other dates than the steps, with {problem.removesuffix(' 00:00:00')}: give it one row for each "
        "step's date, or pass its bare values to match them row by row. A forecast takes other dates as times=."
    )


def _keys(have: pd.Index, wanted: pd.Index, clock: Clock | None, what: str) -> Iterator[tuple[pd.Index, pd.Index]]:
    """The dates themselves, and then the months or days that they fall in, if the series counts in those."""
    if isinstance(have, pd.PeriodIndex) and isinstance(wanted, pd.DatetimeIndex):
        yield have, conformed(wanted, have, what)
        return
    have = conformed(have, wanted, what)
    if getattr(have, "tz", None) is not None and wanted.tz is None:
        have = have.tz_localize(None)
    yield have, wanted
    if clock and clock.unit in ("months", "weekdays", "days") and wanted.dtype.kind != "m":
        coarse = attrs.evolve(clock, unit="months" if clock.unit == "months" else "days")
        yield pd.Index(coarse.count(have)), pd.Index(coarse.count(wanted))


def _is_out_of_step(index: pd.Index, labels: pd.Index | None) -> bool:
    """Whether labels such as years differ from the steps'. The row numbers that pandas gives say nothing."""
    if labels is None or any(list(each) == list(range(len(each))) for each in (index, labels)):
        return False
    return len(index) == len(labels) and index.nlevels == labels.nlevels
