"""One series, or a collection of independent ones whose likelihoods add."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.convert import as_series
from smcframe.data.frames import columns_of, is_frame
from smcframe.data.series import Series
from smcframe.errors import DataError, OptionError, UnknownNameError, UnsupportedError, suggest
from smcframe.model.base import Model
from smcframe.model.validate import validate_model
from smcframe.support.moved import loads_old_pickles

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


def _by_series(given: Any) -> dict[Hashable, dict[str, Any]]:
    if hasattr(given, "iterrows"):
        given = given.to_dict("index")
    if not (given is None or (isinstance(given, Mapping) and all(isinstance(v, Mapping) for v in given.values()))):
        raise OptionError(
            f"parameters is {given!r}: give each series' values by path, as in {{'London': {{'population': 3.4e6}}}}, "
            "or a pandas frame with a row for each series."
        )
    return {name: dict(values) for name, values in (given or {}).items()}


@loads_old_pickles()
@attrs.frozen(eq=False)
class Collection:
    """Independent series, whose likelihoods add. It also tells them from the columns of one series.

    Attributes:
        series: The series by name.
        parameters: Known values that differ by series: for each series' name, values by path. Where a series has
            none, the pipeline's own are used.
    """

    series: dict[Hashable, Any] = attrs.field(converter=by_name)
    parameters: dict[Hashable, dict[str, Any]] = attrs.field(default=None, converter=_by_series)

    def __attrs_post_init__(self) -> None:
        for name in (each for each in self.parameters if each not in self.series):
            raise UnknownNameError(f"parameters names {name!r}, which is not a series. {suggest(name, self.series)}")


class Panel(dict[Hashable, Series]):
    """Series that have parameters of their own. Some may be `known`, and a fit may have `specific` ones."""

    def __init__(
        self,
        series: Mapping[Hashable, Series],
        known: Mapping[Hashable, dict[str, Any]],
        shared: tuple[str, ...] = (),
        specific: tuple[str, ...] = (),
    ) -> None:
        super().__init__(series)
        self.known, self.shared, self.specific = known, shared, specific


def own_name(parameter: str, series: Hashable) -> str:
    """What one series' copy of a specific parameter is called among the values of a whole panel."""
    return f"{parameter}[{series}]"


def known_of(data: Data, name: Hashable) -> dict[str, Any]:
    return data.known.get(name, {}) if isinstance(data, Panel) else {}


def check_not_known(data: Data, paths: Iterable[str]) -> None:
    """A series' known value would silently replace one of these parameters."""
    names = {name for path in paths for name in (path, path.partition("[")[0])}
    for series, _, _ in members(data):
        for name in (each for each in known_of(data, series) if each in names):
            raise OptionError(
                f"{name!r} is known for the series {series!r}, and is also to be varied: leave it out of one. In "
                "maximize, start= takes a mapping by series."
            )


def local_values(data: Data, name: Hashable, values: Mapping[str, Any]) -> Mapping[str, Any]:
    """From the fitted values of a whole panel, those of one series."""
    if not (isinstance(data, Panel) and data.specific):
        return values
    return {each: values[each] for each in data.shared} | {each: values[own_name(each, name)] for each in data.specific}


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

    def converted(named: Mapping[Hashable, Any]) -> dict[Hashable, Series]:
        return {name: member(name, each, times, t0, covariates) for name, each in named.items()}

    if isinstance(y, Panel):
        return y
    if isinstance(y, Collection):
        return Panel(converted(y.series), y.parameters) if any(y.parameters.values()) else converted(y.series)
    if not _is_for_each(y, lambda each: hasattr(each, "__len__") or is_frame(each)):
        return as_series(y, times, t0, covariates)
    try:
        single = as_series(y, times, t0, covariates)
        validate_model(model, single)
    except DataError as error:
        try:
            several = converted(by_name(y))
            validate_model(model, next(iter(several.values())))
        except DataError as other:
            raise DataError(f"{error} Nor are the data a collection of series. {other}") from None
        return several
    return single


def streams(data: Data) -> list[tuple[tuple[str, ...], Series]]:
    """`members` without their names, for work in which one model serves them all."""
    if isinstance(data, Panel):
        raise UnsupportedError(
            "This call cannot take parameters that differ by series: give it one series at a time, each with its own "
            "pipeline, or pass the values that differ as covariates."
        )
    return [(stream, series) for _, stream, series in members(data)]


def members(data: Data) -> list[tuple[Hashable, tuple[str, ...], Series]]:
    """Each series, after its name and the stream that keeps its random numbers apart from the others'.

    They come by name, so that no number depends on the order in which a script happened to list its files.
    """
    if isinstance(data, Series):
        return [(None, (), data)]
    return [(name, stream_of(name), data[name]) for name in sorted(data, key=str)]


def stream_of(name: Hashable) -> tuple[str, ...]:
    return "series", str(name)
