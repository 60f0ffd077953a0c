"""A series, with its labels, as plain values and arrays."""

from __future__ import annotations

import contextlib
import datetime
import functools
import hashlib
import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.covariate import Grid
from smcframe.data.dates import dates_in
from smcframe.data.series import Series
from smcframe.data.time_axis import Clock
from smcframe.engine.table import Key
from smcframe.errors import MissingDependencyError, warn
from smcframe.kernels.lazy import LazyModule
from smcframe.result.io.datasets import below, under

if TYPE_CHECKING:
    import pandas as pd
else:
    pd = LazyModule("pandas")

Packed = tuple[dict[str, Any], dict[Key, np.ndarray]]


def pack_series(series: Series) -> Packed:
    labels, label_arrays = (None, {}) if series.labels is None else _pack_index(_stored_index(series))
    description: dict[str, Any] = {
        "names": series.names,
        "t0": series.t0,
        "clock": attrs.asdict(series.clock) if series.clock else None,
        "labels": labels,
        "sha256": digest(series),
    }
    arrays = {("values",): series.values, ("times",): series.times, **under(("labels",), label_arrays)}
    arrays |= {("covariates", name): array for name, array in series.covariates.items()}
    for name, grid in series.grids.items():
        description.setdefault("grids", {})[name] = grid.kind
        arrays |= {("grids", name, "values"): grid.values, ("grids", name, "times"): grid.times}
    return description, under(("data",), arrays)


def unpack_series(description: Mapping[str, Any], arrays: Mapping[Key, np.ndarray]) -> Series:
    own = below(("data",), arrays)
    labels = description["labels"]
    clock = description["clock"]
    index: Any = _unpack_index(labels, below(("labels",), own)) if labels else None
    dates = dates_in(index) if clock else None
    return Series(
        own["values",],
        description["names"],
        own["times",],
        description["t0"],
        {name: array for (name,), array in below(("covariates",), own).items()},
        index if dates is None else dates,
        Clock(clock["unit"], clock["length"], clock["origin"]) if clock else None,
        given_labels=None if dates is None or dates.dtype == index.dtype else index,
        grids={
            name: Grid(own["grids", name, "values"], own["grids", name, "times"], kind)
            for name, kind in description.get("grids", {}).items()
        },
    )


def digest(series: Series) -> str:
    """The SHA-256 of all in the data that decides a run's numbers."""
    names = sorted(series.covariates)
    checksum = hashlib.sha256(json.dumps([series.columns, series.values.shape, names]).encode())
    for array in (series.values, series.times, np.array(series.t0), *(series.covariates[name] for name in names)):
        checksum.update(np.where(np.isnan(array), np.nan, array).astype("<f8").tobytes())
    for _, grid in sorted(series.grids.items()):
        checksum.update(grid.kind.encode() + grid.times.astype("<f8").tobytes() + grid.values.astype("<f8").tobytes())
    return checksum.hexdigest()


def _stored_index(series: Series) -> pd.Index:
    """The user's own index, unless a list of its labels would lose their kind or the name of their zone."""
    own, dates = series.given_labels, series.labels
    if own is None or type(own).__name__ != "Index" or own.inferred_type == "string":
        return series.index
    return own if dates.dtype.kind == "M" and isinstance(dates.tz, datetime.timezone | None) else dates


def _pack_index(index: pd.Index) -> Packed:
    if isinstance(index, pd.MultiIndex):
        return _pack_parts({"kind": "levels"}, [index.get_level_values(level) for level in range(index.nlevels)])
    facts: dict[str, Any] = {"name": _pack_label(index.name)}
    if isinstance(index, pd.RangeIndex):
        return facts | {"kind": "range", "range": [index.start, index.stop, index.step]}, {}
    if isinstance(index, pd.IntervalIndex):
        return _pack_parts(facts | {"kind": "intervals", "closed": index.closed}, [index.left, index.right])
    if isinstance(index, pd.CategoricalIndex):
        facts |= {"kind": "categories", "ordered": bool(index.ordered)}
        return _pack_parts(facts, [pd.Index(index.codes), index.categories])
    if isinstance(index, pd.PeriodIndex):
        return facts | {"kind": "periods", "frequency": index.freqstr}, {(): index.asi8}
    if isinstance(index, pd.DatetimeIndex):
        facts |= {"kind": "dates", "frequency": index.freqstr, "zone": _zone(index), **_pack_business(index.freq)}
        return facts, {(): (index if index.tz is None else index.tz_convert(None)).to_numpy()}
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufm":
        return facts | {"kind": "array"}, {(): index.to_numpy()}
    if len(index) and type(index[0]).__module__.startswith("cftime"):
        facts |= {"calendar": index[0].calendar, "has_year_zero": index[0].has_year_zero}
    return facts | {"kind": "list", "labels": [_pack_label(each) for each in index]}, {}


def _pack_parts(facts: dict[str, Any], parts: list[pd.Index]) -> Packed:
    packed = [_pack_index(part) for part in parts]
    arrays = {(str(n), *key): array for n, (_, own) in enumerate(packed) for key, array in own.items()}
    return facts | {"parts": [description for description, _ in packed]}, arrays


def _unpack_index(facts: Mapping[str, Any], arrays: Mapping[Key, np.ndarray]) -> pd.Index:
    parts = [_unpack_index(part, below((str(n),), arrays)) for n, part in enumerate(facts.get("parts", ()))]
    if facts["kind"] == "levels":
        return pd.MultiIndex.from_arrays(parts)
    index = {
        "range": lambda: pd.RangeIndex(*facts["range"]),
        "intervals": lambda: pd.IntervalIndex.from_arrays(*parts, closed=facts["closed"]),
        "categories": lambda: pd.Index(pd.Categorical.from_codes(*parts, ordered=facts["ordered"])),
        "periods": lambda: pd.PeriodIndex.from_ordinals(arrays[()], freq=facts["frequency"]),
        "dates": lambda: _dates(arrays[()], facts["zone"], facts["frequency"], facts.get("business")),
        "array": lambda: pd.Index(arrays[()]),
        "list": lambda: pd.Index(list(map(_unpack_label, facts["labels"])), tupleize_cols=False),
    }[facts["kind"]]()
    if "calendar" in facts:
        index = _cftimes(index, facts["calendar"], facts["has_year_zero"])
    index.name = _unpack_label(facts["name"])
    return index


def _pack_business(offset: pd.DateOffset) -> dict[str, Any]:
    """What the name of a business calendar leaves out."""
    rules: dict[str, Any] = {}
    if type(offset).__name__.startswith("Custom"):
        rules |= {"weekmask": offset.calendar.weekmask.tolist(), "holidays": list(map(str, offset.calendar.holidays))}
    if type(offset).__name__.endswith("BusinessHour"):
        rules |= {edge: [f"{each:%H:%M}" for each in getattr(offset, edge)] for edge in ("start", "end")}
    return {"business": rules} if rules else {}


def _cftimes(texts: pd.Index, calendar: str, has_year_zero: bool) -> pd.Index:
    try:
        import cftime
    except ImportError as error:
        raise MissingDependencyError(f"The dates are of the {calendar} calendar: pip install cftime.") from error
    make: Any = functools.partial(cftime.datetime, calendar=calendar, has_year_zero=has_year_zero)
    return pd.Index([make(*map(int, re.findall(r"^-\d+|\d+", text))) for text in texts])


def _zone(dates: pd.DatetimeIndex) -> str | float | None:
    """A zone's name in the IANA database, or else its fixed offset in seconds."""
    if dates.tz is None:
        return None
    file = getattr(dates.tz, "_filename", "").partition("zoneinfo/")[2]  # dateutil's zones have no name
    if name := getattr(dates.tz, "key", None) or getattr(dates.tz, "zone", None) or file:
        return name
    offsets = (dates.tz_localize(None) - dates.tz_convert(None)).unique()
    if len(offsets) > 1:
        warn(f"The time zone {dates.tz} has no name, so the dates are stored in UTC: use one such as 'Asia/Tokyo'.")
    return offsets[0].total_seconds() if len(offsets) == 1 else 0.0


def _dates(values: np.ndarray, zone: Any, frequency: Any, business: Mapping[str, Any] | None) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(values)
    if isinstance(zone, str) and zone.startswith("dateutil/"):
        raise ValueError(f"the time zone {zone!r} names a file")
    if zone is not None:
        zone = zone if isinstance(zone, str) else datetime.timezone(datetime.timedelta(seconds=zone))
        dates = dates.tz_localize("UTC").tz_convert(zone)
    with contextlib.suppress(ValueError):  # the name may not tell the offset, and the dates then tell the calendar
        if business:
            offset = pd.tseries.frequencies.to_offset(frequency)
            frequency = type(offset)(offset.n, **business)
        dates.freq = frequency
    return dates


def _pack_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [_pack_label(each) for each in label]
    if isinstance(label, datetime.date):
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if label is None or type(label).__name__ == "NAType":
        return None
    return label if isinstance(label, str | int | float) else str(label)


def _unpack_label(label: Any) -> Any:
    if isinstance(label, dict):
        form = datetime.date if "date" in label else datetime.datetime
        return form.fromisoformat(*label.values())
    return tuple(map(_unpack_label, label)) if isinstance(label, list) else label
