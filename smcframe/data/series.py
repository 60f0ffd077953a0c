"""Observations with their times, labels and covariates, in the one form that every algorithm reads."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from smcframe.data.calendars import following
from smcframe.data.categories import categories_of
from smcframe.data.covariate import Grid
from smcframe.data.lazy import pd
from smcframe.data.moment import Covariates, Moment
from smcframe.data.seasons import seasons_of
from smcframe.data.time_axis import Clock
from smcframe.errors import DataError, suggest, warn
from smcframe.support.moved import loads_old_pickles


@loads_old_pickles()
@attrs.frozen(eq=False)
class Series:
    """Checked data. `smcframe.data.convert.as_series` makes one from what users pass."""

    values: np.ndarray
    """Shape `(steps, columns)`, NaN where missing. Data that are yet to be simulated have no columns."""
    names: dict[str, int] | None
    """The named columns, or groups of columns, in order, each with its width."""
    times: np.ndarray
    t0: float
    covariates: dict[str, np.ndarray] = attrs.Factory(dict)
    labels: Any = None
    """A pandas index for the rows, if the user gave one. With a clock, it is as `dates.as_dates` makes it."""
    clock: Clock | None = None
    """How the labels became times, if they are dates."""
    offset: int = 0
    """The steps before the first row: a forecast carries on the count of its run."""
    after_missing: bool = False
    """Whether the step before the first row was wholly missing."""
    given_labels: pd.Index | None = attrs.field(default=None, kw_only=True)
    """The user's own index, where its dates had another form than `labels`."""
    has_order: bool = attrs.field(default=False, kw_only=True)
    """Whether the columns go by their order if the model knows none of their names."""
    is_partial: bool = attrs.field(default=False, kw_only=True)
    """Whether any columns that it does not name are missing, as in a row for an online filter."""
    grids: dict[str, Grid] = attrs.field(factory=dict, kw_only=True)
    """The covariates that have times of their own. Their rows in `covariates` are their values at `times`."""
    present: np.ndarray = attrs.field(kw_only=True)
    """How many values of each row are not missing."""

    @present.default
    def _count_present(self) -> np.ndarray:
        return np.count_nonzero(self.values == self.values, axis=1)

    def __len__(self) -> int:
        return len(self.times)

    def moment(self, t: int) -> Moment:
        """Step `t`. Step 0 is x0, and has the first row's covariates."""
        row = t - 1 - self.offset
        if row < 0:
            dt = self.times.item(0) - self.t0 if len(self.times) else 1.0
            return Moment(
                t, self.t0, dt, np.full(self.values.shape[1], np.nan), 0, self._covariates(0), grids=self.grids
            )
        time = self.times.item(row)
        return Moment(
            t,
            time,
            time - (self.times.item(row - 1) if row else self.t0),
            self.values[row],
            self.present.item(row),
            self._covariates(row),
            (not self.present.item(row - 1) and not self.offset and self.values.size > 0)
            if row
            else self.after_missing,
            None if self.labels is None else _Label(self.labels, row),
            grids=self.grids,
        )

    @property
    def ends_missing(self) -> bool:
        return len(self) > 0 and not self.present[-1]

    def _covariates(self, row: int) -> Covariates:
        return Covariates(
            {name: a.item(row) if a.ndim == 1 else a[row, :, None] for name, a in self.covariates.items()}
        )

    @property
    def index(self) -> pd.Index:
        """The rows' labels as a pandas index: the user's own, or else the times."""
        if self.labels is not None:
            return self.labels if self.given_labels is None else self.given_labels
        whole = np.array_equal(self.times, np.rint(self.times))
        return pd.Index(self.times.astype(np.int64) if whole else self.times, name="time")

    @property
    def seasons(self) -> dict[str, float]:
        """The rows in each season that the dates allow, by `daily`, `weekly` and `yearly`, if there are dates."""
        return seasons_of(self.labels) if self.clock else {}

    @property
    def categories(self) -> dict[str, list[str]]:
        """For each categorical covariate, the names of the covariates that indicate its levels."""
        return categories_of(self.covariates)

    def dates_after(self, steps: int) -> pd.Index:
        """The dates of so many further rows, in the series' own calendar."""
        if self.clock is None:
            raise DataError("The series has no dates to carry on from: give it some, as its index or as times=.")
        return following(self.clock, self.labels, steps)

    def ahead(self, origin: int, steps: int) -> Series:
        """The rows after the first `origin`, without their values, as a forecast from there has them."""
        rows = slice(origin, origin + steps)
        times = self.times[rows]
        covariates = {name: array[rows] for name, array in self.covariates.items()}
        labels = None if self.labels is None else self.labels[rows]
        start, offset = self.times.item(origin - 1), self.offset + origin
        values = np.empty((len(times), 0))
        return Series(values, None, times, start, covariates, labels, self.clock, offset, grids=self.grids)

    def leading_to(self, ahead: Series) -> Series:
        """The series to prepare a model on, for the steps `ahead`. The data name its observations, if there are any."""
        return attrs.evolve(self, grids=ahead.grids) if len(self) else ahead

    def head(self, steps: int) -> Series:
        """The first rows."""
        return attrs.evolve(
            self,
            values=self.values[:steps],
            times=self.times[:steps],
            present=self.present[:steps],
            covariates={name: array[:steps] for name, array in self.covariates.items()},
            labels=None if self.labels is None else self.labels[:steps],
            given_labels=None if self.given_labels is None else self.given_labels[:steps],
        )

    @property
    def columns(self) -> list[str]:
        """A name for each column."""
        names = self.names or {"y": self.values.shape[1]}
        return [name if n == 1 else f"{name}[{row}]" for name, n in names.items() for row in range(n)]

    @property
    def sole_name(self) -> str:
        """The name of the observation when the model gives a single distribution."""
        return next(iter(self.names)) if self.names and len(self.names) == 1 else "y"

    def width_of(self, name: str | None) -> int:
        """How many columns go by `name`, or how many there are in all."""
        return self.values.shape[1] if name is None else (self.names or {}).get(name, 1)

    def arranged(self, widths: dict[str, int], named: bool) -> Series:
        """The series with its columns in the order of a model's outputs, each of which covers so many columns."""
        expected, found = sum(widths.values()), self.values.shape[1]
        if found == 0:
            return self
        if named and self.names:
            return attrs.evolve(self, values=self.by_name(widths), names=widths, is_partial=False)
        if self.is_partial and found == 1 and not (self.names or self.present.any()):
            return attrs.evolve(self, values=np.full((len(self), expected), np.nan), names=widths if named else None)
        if expected != found:
            remedy = "Time is the first axis of the data. " if len(self) == expected != 1 else ""
            raise DataError(
                f"the model observes {expected} column(s) and the data have {found}. {remedy}A distribution of "
                "shape (d, m) matches d columns: build its parameters with smc.stack, or return a mapping "
                "from column names to distributions."
            )
        return attrs.evolve(self, names=widths) if named else self

    def by_name(self, widths: dict[str, int]) -> np.ndarray:
        """The values with their named columns in the order of `widths`."""
        names = self.names or {}
        if self.has_order and not names.keys() & widths.keys() and self.values.shape[1] == sum(widths.values()):
            warn(
                f"The data's columns are {list(names)}, and the model observes {list(widths)}, so they are matched "
                "by their order: rename them."
            )
            return self.values
        groups = self.groups()
        for name, width in widths.items():
            if self.is_partial and (name not in names or (names[name] == 1 and np.isnan(groups[name]).all())):
                groups[name] = np.full((len(self), width), np.nan)
            elif name not in names:
                raise DataError(f"the data have no column {name!r}. {suggest(name, names)}")
            elif names[name] != width:
                raise DataError(f"the model observes {width} value(s) of {name!r}, and the data have {names[name]}.")
        for name in names:
            if name not in widths:
                raise DataError(
                    f"the model does not observe the column {name!r}: pass only {list(widths)}, "
                    "and any covariates as covariates=."
                )
        return np.hstack([groups[name] for name in widths])

    def groups(self) -> dict[str, np.ndarray]:
        """The values under each name."""
        names = self.names or {"y": self.values.shape[1]}
        return dict(zip(names, np.split(self.values, np.cumsum(list(names.values()))[:-1], axis=1), strict=True))


@attrs.define
class _Label:
    """A row's label, looked up only if a message needs it: indexing dates takes longer than a small step."""

    labels: Any
    row: int

    def __str__(self) -> str:
        return str(self.labels[self.row]).removesuffix(" 00:00:00")
