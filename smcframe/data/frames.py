"""The named columns of any library's frame, as NumPy or pandas holds them."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.data.dates import holds_dates
from smcframe.data.lazy import pd
from smcframe.errors import DataError

Columns = list[tuple[Any, Any]]


def is_pandas(value: object, *classes: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, name) for name in classes))


def labels_of(column: Any) -> pd.Index | None:
    return column.index if is_pandas(column, "Series", "DataFrame") else None


def columns_of(given: Any) -> Columns | None:
    """Each name with its column, or None for what is no frame. A column of dates becomes the others' index."""
    columns = _named(given)
    if columns and _library(given) != "xarray":  # the row numbers that xarray would make up are no labels
        columns = [(name, each.to_numpy() if _is_bare_xarray(each) else each) for name, each in columns]
    return None if columns is None else _dated([(name, column_of(column)) for name, column in columns])


def is_frame(given: object) -> bool:
    return _named(given) is not None


def column_of(given: Any) -> Any:
    """A column, or a group of columns, of another library, with its labels. Anything else stays as it is."""
    if _library(given) == "xarray" and hasattr(given, "ndim") and not is_pandas(given, "Index"):
        return _from_xarray(given)
    if _library(given) == "pyarrow" and hasattr(given, "type"):
        return _unnested(given.to_pandas().array)
    if (series := _through_narwhals(given, series_only=True)) is not None:
        return _from_narwhals(series)
    if isinstance(given, Mapping) or is_pandas(given, "DataFrame") or not (columns := columns_of(given)):
        return given
    return _labelled(np.column_stack([column for _, column in columns]), labels_of(columns[0][1]), None)


def cell_of(given: Any) -> Any:
    """One value, out of the scalar that Arrow, xarray or NumPy may wrap it in."""
    if hasattr(given, "as_py"):
        return given.as_py()
    is_wrapped = _library(given) == "xarray" or type(given) is np.ndarray
    return np.asarray(given)[()] if is_wrapped and getattr(given, "ndim", None) == 0 else given


def row_of(given: Any) -> Any:
    """A row with names as a frame of one row, or None if it has none."""
    if hasattr(given, "_asdict"):
        given = given._asdict()
    if _library(given) == "xarray" and getattr(given, "ndim", None) == 1 and given.dims[0] in given.coords:
        given = given.to_pandas()
    if isinstance(given, Mapping) or is_pandas(given, "Series"):
        return {name: [cell_of(each)] for name, each in given.items()}
    if isinstance(given, np.void):
        return np.array([given])
    return given if is_frame(given) else None


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _is_bare_xarray(value: Any) -> bool:
    return _library(value) == "xarray" and hasattr(value, "ndim") and not value.coords


def _named(given: Any) -> Columns | None:
    if _library(given) == "xarray" and getattr(given, "ndim", None) == 2:
        given = _from_xarray(given)
    if isinstance(given, Mapping) or is_pandas(given, "DataFrame"):
        return list(given.items())
    if isinstance(given, np.ndarray) and given.dtype.names:
        return [(name, given[name]) for name in given.dtype.names]
    if _library(given) == "pyarrow" and hasattr(given, "column_names"):  # narwhals reads no record batch
        return list(zip(given.column_names, given.columns, strict=True))
    if (frame := _through_narwhals(given)) is None or not hasattr(frame, "columns"):
        return None
    frame = frame.lazy().collect()
    return [(name, _from_narwhals(frame[name])) for name in frame.columns]


def _through_narwhals(given: Any, series_only: bool = False) -> Any:
    if _library(given) in ("builtins", "datetime", "numpy", "pandas", "xarray"):
        return None
    import narwhals.stable.v1 as nw

    found = nw.from_native(given, pass_through=True, series_only=series_only)
    return found if isinstance(found, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def _from_narwhals(series: Any) -> Any:
    if zone := getattr(series.dtype, "time_zone", None):
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(zone)
    return _unnested(series.to_numpy())


def _unnested(cells: Any) -> Any:
    """A column of lists is a group of columns."""
    return list(cells) if cells.dtype.kind == "O" and cells.ndim == 1 else cells


def _from_xarray(array: Any) -> Any:
    """Time is the dimension along which a coordinate holds dates, whether or not that is its index."""
    if array.ndim not in (1, 2):
        return array.to_numpy()[()]
    dated = [each for each in array.coords.values() if each.ndim == 1 and holds_dates(each.to_numpy())]
    if dated:
        time = min(dated, key=lambda each: (array.dims.index(each.dims[0]), each.name not in array.dims))
        array = array.transpose(*time.dims, ...)
        array = array if time.name in array.dims else array.swap_dims({time.dims[0]: time.name})
    return array.to_pandas()


def _is_sequence(column: object) -> bool:
    return isinstance(column, list | tuple) or getattr(column, "ndim", None) == 1


def _dated(columns: Columns) -> Columns:
    dated = {name: column for name, column in columns if _is_sequence(column) and holds_dates(column)}
    if not dated:
        return columns
    if len(dated) > 1:
        raise DataError(f"The columns {list(dated)} all hold dates: keep only the one that gives the rows' times.")
    ((time, dates),) = dated.items()
    if (own := labels_of(dates)) is not None and holds_dates(own) and list(own) != list(dates):
        raise DataError(f"The index and the column {time!r} hold different dates: keep only one of them.")
    labels = pd.Index(dates, name=time)
    for name, column in columns:
        if not hasattr(column, "__len__") or len(column) != len(labels):
            raise DataError(f"The column {name!r} does not have a row for each of the {len(labels)} dates in {time!r}.")
    return [(name, _labelled(column, labels, name)) for name, column in columns if name not in dated]


def _labelled(column: Any, labels: pd.Index | None, name: object) -> Any:
    if labels is None:
        return column
    is_group = is_pandas(column, "DataFrame") or np.ndim(next(iter(column), 0)) > 0
    return (pd.DataFrame(column) if is_group else pd.Series(column, name=name)).set_axis(labels)
