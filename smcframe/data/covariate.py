"""A covariate that has times of its own, and is read between them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import DataError

_KINDS = ("linear", "previous")


@attrs.frozen(eq=False)
class Covariate:
    """A covariate on its own grid of times, which need not be those of the observations.

    A transition reads it at the start of each step or sub-step. `initial` and `observation` read it at `step.time`.

    Attributes:
        values: A value for each time, or a row of them, which the model gets as a vector.
        times: Increasing numbers, or dates if the data have dates. By default, the index of a pandas `values`.
        kind: `"linear"` interpolates between the times. `"previous"` holds each value until the next time.
    """

    values: Any
    times: Any = None
    kind: str = attrs.field(default="linear")

    @kind.validator
    def _check_kind(self, _: object, kind: str) -> None:
        if not (isinstance(kind, str) and kind in _KINDS):
            raise DataError(f'A Covariate\'s kind is {kind!r}: give "linear" or "previous".')


@attrs.frozen(eq=False)
class Grid:
    """A `Covariate` that has been checked, with its times as numbers of one series."""

    values: np.ndarray
    times: np.ndarray
    kind: str

    def at(self, time: Any) -> Any:
        """The value at a time, or at an array or a tracer of times. Several columns give a vector."""
        if self.values.ndim == 1:
            return self._column(self.values, time)
        rows = np.stack([self._column(column, time) for column in self.values.T])
        return rows if np.ndim(time) else rows[:, None]

    def check_covers(self, name: str, first: float, last: float) -> None:
        """A value is never extrapolated, except that a `previous` one holds on after the last time."""
        start, end = self.times[0], self.times[-1] if self.kind == "linear" else np.inf
        if first < start - self._slack or last > end + self._slack:
            raise DataError(
                f"The covariate {name!r} has times from {start:.10g} to {self.times[-1]:.10g}, and is needed from "
                f"{first:.10g} to {last:.10g}: give it values over all that time. The first step starts at t0, which "
                "is one gap before the first observation unless t0= is given. Without times=, the observations are at "
                "1, 2, 3 and so on."
            )

    def agrees_with(self, other: Grid, first: float, last: float, tolerance: float = 0.0) -> bool:
        """Whether both give the same values between two times."""
        times = np.concatenate([self.times, other.times]).clip(first, last)
        ours, theirs = self.at(times), other.at(times)
        is_alike = self.kind == other.kind and ours.shape == theirs.shape
        return is_alike and np.allclose(ours, theirs, rtol=tolerance, atol=0)

    @property
    def _slack(self) -> float:
        """The start of a sub-step is a difference, whose rounding must not put it before a time that it falls on."""
        return 1e-13 * max(abs(self.times.item(0)), abs(self.times.item(-1)), 1.0)

    def _column(self, values: np.ndarray, time: Any) -> Any:
        if self.kind == "linear":
            return np.interp(time, self.times, values)
        # Unlike indexing a plain array, interp can be traced.
        passed = np.searchsorted(self.times, time + self._slack, "right")
        return np.interp(passed, np.arange(1.0, len(values) + 1), values).astype(values.dtype)


class CovariatesAt(Mapping[str, Any]):
    """A step's covariates, with those that have a grid read at a time, when they are asked for."""

    def __init__(self, row: Mapping[str, Any], grids: Mapping[str, Grid], time: Any) -> None:
        self._row, self._grids, self._time = row, grids, time

    def __getitem__(self, name: str) -> Any:
        return self._grids[name].at(self._time) if name in self._grids else self._row[name]

    def __contains__(self, name: object) -> bool:
        return name in self._row

    def __iter__(self) -> Iterator[str]:
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)
