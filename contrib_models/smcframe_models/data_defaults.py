"""Starting values and priors that suit a series.

A library model has `suited_to(y, covariates=None, **options)`. It returns the options that it was given, and
plain values for those that depend on the data's scale. Nothing else in a model ever looks at the data, so a
model made from stored options stays the same when data are appended.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, ParamSpec, Protocol, TypeVar, cast

import attrs
import numpy as np

import smcframe as smc
from smcframe.errors import DataError, OptionError, suggest, warn
from smcframe.parts import Series

_Options = ParamSpec("_Options")
_Made = TypeVar("_Made", covariant=True)
_PERIODS = {1 / 24: 24, 1.0: 7, 7.0: 52, 30.5: 12, 91.3: 4, 182.6: 2}
"""The usual seasonal period, by the days between observations."""


@attrs.frozen(eq=False)
class Sample:
    """The data that a model is being suited to, and what the user has settled."""

    values: np.ndarray
    covariates: Any
    given: frozenset[str]

    def covariate(self, name: str) -> np.ndarray:
        if self.covariates is None or name not in self.covariates:
            raise DataError(f"The model reads the covariate {name!r}: pass it to suited_to in covariates=.")
        column = _numbers(self.covariates[name], f"The covariate {name!r}")
        if column.shape != self.values.shape or np.isnan(column).any():
            raise DataError(f"The covariate {name!r} must have one number for each observation, none missing.")
        return column

    def require(self, count: int) -> None:
        """Refuses a series too short or too flat to have a scale."""
        present = self.values[~np.isnan(self.values)]
        if len(present) < count:
            raise DataError(
                f"Suiting this model to the data takes {count} observations, and there are {len(present)}: "
                "set its variances and priors yourself."
            )
        if np.ptp(present) == 0:
            raise DataError(f"Every observation is {present[0]:g}, so the data have no scale to suit a model to.")


Proposer = Callable[[Any, Sample], Mapping[str, Any]]
"""From a model and the data to values by path."""


def suited_options(
    make: Callable[..., Any], propose: Proposer, y: Any, covariates: Any, options: Mapping[str, Any]
) -> dict[str, Any]:
    """What a `suited_to` returns."""
    values = _numbers(_only_column(y), "The data")
    if "period" in inspect.signature(make).parameters and not {"period", "seasonal.period"} & options.keys():
        options = {**options, "period": period_of(y, "period")}
    given = frozenset(_settled(options, ""))
    found = propose(build(make, options), Sample(values, covariates, given))
    free = [path for path in found if not any(_within(path, each) or _within(each, path) for each in given)]
    return {**options, **{path: _plain(found[path]) for path in free}}


def build(make: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """A model from its own options and from paths into it."""
    own = inspect.signature(make).parameters
    model = make(**{name: value for name, value in options.items() if name in own})
    return smc.bind(model, {path: value for path, value in options.items() if path not in own})


def suited(make: Any, y: Any, covariates: Any = None, **options: Any) -> Any:
    """A library model with values that suit `y`, as in `suited(Trend, y, noise="cauchy")`."""
    if isinstance(make, smc.Model) or not hasattr(make, "suited_to"):
        raise OptionError(f"suited was given {make!r}: give a class or a function that has suited_to, such as Trend.")
    return build(make, make.suited_to(y, covariates, **options))


class Suitable(Protocol, Generic[_Options, _Made]):
    """A function that makes a model, and has `suited_to`."""

    def __call__(self, *args: _Options.args, **options: _Options.kwargs) -> _Made: ...

    def suited_to(self, y: Any, covariates: Any = None, **options: Any) -> dict[str, Any]: ...


def suited_by(propose: Proposer) -> Callable[[Callable[_Options, _Made]], Suitable[_Options, _Made]]:
    """Gives `suited_to` to a function that makes a model."""

    def decorate(make: Callable[_Options, _Made]) -> Suitable[_Options, _Made]:
        def suited_to(y: Any, covariates: Any = None, **options: Any) -> dict[str, Any]:
            """The options, with starting values and priors that suit `y`."""
            return suited_options(make, propose, y, covariates, options)

        vars(make)["suited_to"] = suited_to
        return cast("Suitable[_Options, _Made]", make)

    return decorate


def period_of(y: Any, option: str) -> int:
    """The seasonal period that the series' dates imply."""
    index: Any = getattr(_only_column(y), "index", None)
    dates = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if hasattr(dates, "day_name") and len(dates) > 1:
        days = (dates[1:] - dates[:-1]).median().total_seconds() / 86400
        for usual, period in _PERIODS.items():
            if abs(days / usual - 1) < 0.05:
                return 5 if period == 7 and dates.day_of_week.max() < 5 else period
    raise OptionError(f"The data have no dates that imply a season: set {option} to the number of steps in one.")


def _only_column(y: Any) -> Any:
    if isinstance(y, Mapping) or hasattr(y, "columns"):
        names = list(y.keys())
        if len(names) != 1:
            raise DataError(f"The library's models take one column of data. {suggest('', names)}")
        return y[names[0]]
    return y


def _numbers(column: Any, what: str) -> np.ndarray:
    try:
        if hasattr(column, "to_numpy"):
            column = column.to_numpy(dtype=float, na_value=np.nan)
        values: np.ndarray = np.ma.filled(np.ma.asarray(column, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be numbers, with NaN for a missing one: {error}.") from None
    if values.ndim == 0 or values.size != len(values) or np.isinf(values).any():
        raise DataError(f"{what} must be one column of finite numbers, with NaN for a missing one.")
    return values.ravel()


def _settled(options: Mapping[str, Any], prefix: str) -> Iterator[str]:
    """The paths that the options fix. A table, or a component, fixes only what it mentions."""
    for name, value in options.items():
        if attrs.has(type(value)) and not isinstance(value, smc.Unknown):
            fields = [field for field in attrs.fields(type(value)) if field.init]
            value = {f.name: getattr(value, f.name) for f in fields if getattr(value, f.name) != f.default}
        if isinstance(value, Mapping):
            yield from _settled(value, f"{prefix}{name}.")
        elif not _is_names(value):
            yield prefix + name


def _is_names(value: Any) -> bool:
    """A family's name, or a list of covariates, leaves the numbers inside it open."""
    return isinstance(value, str) or (isinstance(value, list | tuple) and any(isinstance(v, str) for v in value))


def _within(path: str, outer: str) -> bool:
    return path == outer or path.startswith((f"{outer}.", f"{outer}["))


def _plain(value: Any) -> Any:
    """Numbers short enough to read, with digits enough for a level that is large beside its noise."""
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    return [_plain(each) for each in value] if np.ndim(value) else float(f"{value:.12g}")


def warn_of_shift(series: Series, period: float, consequence: str) -> None:
    """The season counts rows, so a month that has none puts every later row in the wrong one."""
    gaps, period = np.diff(series.times), round(period)
    if not (gaps > 0).any():
        return
    steps = np.round(gaps / np.median(gaps[gaps > 0]))
    rows = np.flatnonzero((steps > 1) & ((steps - 1) % period != 0)) + 1
    recurs = len(rows) > 1 and not (np.diff(rows) % period).any()  # as nights do among working hours
    if len(rows) and not recurs:
        warn(
            f"The data skip a period before {series.index[rows[0]]}, and the season counts rows, so {consequence}. "
            "Give each skipped period a row with a missing value."
        )
