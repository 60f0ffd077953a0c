"""One series, or a collection of independent ones whose likelihoods add."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.convert import as_series
from smcframe.data.frames import columns_of, is_frame
from smcframe.data.series import Series
from smcframe.errors import DataError
from smcframe.model.base import Model
from smcframe.model.validate import validate_model

Data = Series | dict[Hashable, Series]


def by_name(series: Any) -> dict[Hashable, Any]:
    """A mapping as it is, a frame by column, and a list by position."""
    if isinstance(series, Mapping | list | tuple) and not hasattr(series, "data_vars"):
        pairs = list(series.items() if isinstance(series, Mapping) else enumerate(series))
    elif (pairs := columns_of(series)) is None:  # type: ignore[assignment]
        raise DataError(f"The series are a {type(series).__name__}: give a mapping from names to series, or a list.")
    if not pairs:
        raise DataError("The collection is empty: give at least one series.")
    named = dict(pairs)
    if len({str(name) for name in named}) < len(pairs):  # a frame may have two columns of one name
        raise DataError(f"Two of the series' names, {[name for name, _ in pairs]}, read the same: rename one.")
    return named


@attrs.frozen(eq=False)
class Collection:
    """Says that these are independent series, for a model that could also take them as the columns of one."""

    series: dict[Hashable, Any] = attrs.field(converter=by_name)


def member(name: Hashable, y: Any, times: Any, t0: Any, covariates: Any) -> Series:
    """One series of a collection. The other arguments are shared by all, or else hold one for each."""
    own = {
        "times": _is_for_each(times, lambda each: np.ndim(each) > 0),
        "t0": _is_for_each(t0, lambda each: True),
        "covariates": _is_for_each(covariates, is_frame),
    }
    given = {"times": times, "t0": t0, "covariates": covariates}
    for what in filter(own.get, given):
        if name not in (each := by_name(given[what])):
            raise DataError(f"{what} has no entry for the series {name!r}: give one for each, or one for all.")
        given[what] = each[name]
    try:
        return as_series(y, **given)
    except DataError as error:
        raise DataError(f"In the series {name!r}: {error}") from None


def _is_for_each(given: Any, is_whole: Any) -> bool:
    if not (isinstance(given, Mapping | list | tuple) and given):
        return False
    return all(each is None or is_whole(each) for each in by_name(given).values())


def as_data(model: Model, y: Any, times: Any, t0: Any, covariates: Any) -> Data:
    """A list or a mapping of sequences is one series if the model observes just those columns, as in `run`."""

    def members(named: Mapping[Hashable, Any]) -> dict[Hashable, Series]:
        return {name: member(name, each, times, t0, covariates) for name, each in named.items()}

    if isinstance(y, Collection):
        return members(y.series)
    if not _is_for_each(y, lambda each: hasattr(each, "__len__") or is_frame(each)):
        return as_series(y, times, t0, covariates)
    try:
        single = as_series(y, times, t0, covariates)
        validate_model(model, single)
    except DataError as error:
        try:
            several = members(by_name(y))
            validate_model(model, next(iter(several.values())))
        except DataError as other:
            raise DataError(f"{error} Nor are the data a collection of series. {other}") from None
        return several
    return single


def streams(data: Data) -> list[tuple[tuple[str, ...], Series]]:
    """Each series, after the stream that keeps its random numbers apart from the others'.

    They come by name, so that no number depends on the order in which a script happened to list its files.
    """
    if isinstance(data, Series):
        return [((), data)]
    return [(stream_of(name), data[name]) for name in sorted(data, key=str)]


def stream_of(name: Hashable) -> tuple[str, ...]:
    return "series", str(name)
