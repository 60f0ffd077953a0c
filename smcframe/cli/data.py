"""A job's data: the observations, their covariates, and those of the steps to forecast."""

from __future__ import annotations

import contextlib
import hashlib
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from smcframe.cli.job import READING, Job
from smcframe.data.convert import as_series
from smcframe.data.readers import read
from smcframe.data.readers.source import load
from smcframe.engine.registry import registry
from smcframe.errors import DataError, SmcError, suggest
from smcframe.support.validation import whole
from smcframe_models import holidays

USUAL_STEPS, MOST_STEPS = 12, 1_000_000
"""Of a forecast."""


@attrs.frozen(eq=False)
class Data:
    y: pd.DataFrame
    covariates: pd.DataFrame | None
    ahead: pd.DataFrame
    """The rows after the last observation, with their covariates."""
    t0: float | pd.Period | pd.Timestamp | None
    content: bytes | None
    """What was piped in, or else could not be read a second time."""
    sha256: str

    def centred(self, job: Job) -> Data:
        """With the job's centres taken from the covariates."""
        centres = job.get("data.centres", {})
        names = [] if self.covariates is None else list(self.covariates)
        for name, centre in centres.items():
            if name not in names or type(centre) not in (int, float):
                raise job.error(f"data.centres.{name}", f"Give a number for a covariate. {suggest(name, names)}")
        shifts = [centres.get(name, 0) for name in names]
        if self.covariates is None or not centres:
            return self
        return attrs.evolve(self, covariates=self.covariates - shifts, ahead=self.ahead - shifts)

    def head(self, rows: int) -> Data:
        covariates = None if self.covariates is None else self.covariates.iloc[:rows]
        return attrs.evolve(self, y=self.y.iloc[:rows], covariates=covariates)

    @property
    def keywords(self) -> dict[str, Any]:
        """What every call that takes the data is given besides."""
        return {"times": times_of(self.y), "t0": self.t0, "covariates": self.covariates}


def times_of(frame: pd.DataFrame) -> np.ndarray | None:
    """A column of numeric times governs `step.time` and `step.dt`, as one of dates does."""
    index = frame.index
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) and not isinstance(index, pd.RangeIndex) else None


def data_of(job: Job, notes: list[str]) -> Data:
    if job.get("data.file") is None:
        raise job.error("data.file", "Name the data file.")
    name, content = _loaded(job.get("data.file"))
    job = _with_categories(job, name, content)
    y, covariates = _columns(job, name, content)
    observed = y.notna().any(axis=1).to_numpy()
    if not observed.any():
        raise DataError(f"{name} has no observations.")
    numeric, cells = list(covariates), _levels(job, name, content, y.index)
    levels = cells.iloc[: int(observed.nonzero()[0][-1]) + 1]
    if cells.shape[1]:
        covariates = pd.concat([covariates, _indicators(cells, levels)], axis=1)
    # Rows with covariates alone, below the data, are the steps to forecast.
    end = int(observed.nonzero()[0][-1]) + 1 if covariates.shape[1] else len(y)
    ahead = covariates.iloc[end:]
    if job.get("forecast.file"):
        ahead = _future(job, numeric, levels, y.index[:end])
    fills = ~observed[:end] | job.get("data.fill_covariates", False)
    ahead = _complete(ahead, notes)
    if job.get("data.skipped") != "ignore" and (counts_rows(job) or isinstance(y.index, pd.PeriodIndex)):
        _check_follows(y.index[:end], ahead.index, job.get("forecast.file", name))
    data = Data(
        y=y.iloc[:end],
        covariates=_filled(covariates.iloc[:end], fills, name, notes) if covariates.shape[1] else None,
        ahead=ahead,
        t0=_start(job, y),
        content=None if _is_file(job.get("data.file")) else content,
        sha256=hashlib.sha256(content).hexdigest(),
    )
    return _with_holidays(job, data) if job.get("data.holidays") else data


def _with_holidays(job: Job, data: Data) -> Data:
    """If it is the only covariate, the rows ahead are as many as the forecast needs."""
    with job.at("forecast.steps"):
        season = round(min(as_series(data.y).seasons.values(), default=0))
        steps = whole("The number of steps", job.get("forecast.steps", max(USUAL_STEPS, season)), 0)
    with job.at("data.holidays"):
        ahead = len(data.ahead) if data.covariates is not None else min(steps, MOST_STEPS)
        days = holidays(data.y.index, job.get("data.holidays"), ahead=ahead)
    past, later = days.iloc[: len(data.y)].set_axis(data.y.index), days.iloc[len(data.y) :]
    if data.covariates is None:
        return attrs.evolve(data, covariates=past, ahead=later)
    if "holiday" in data.covariates:
        raise job.error("data.holidays", "There is a covariate called holiday already: leave one of the two out.")
    both = data.ahead.assign(holiday=later["holiday"].to_numpy())
    return attrs.evolve(data, covariates=data.covariates.assign(holiday=past["holiday"].to_numpy()), ahead=both)


def _with_categories(job: Job, name: str, content: bytes) -> Job:
    """A covariate that is mostly text is categorical, whether or not the job says so."""
    coded = listed(job.get("data.categorical"))
    for each in (each for each in listed(job.get("data.covariates")) if each not in coded):
        with contextlib.suppress(SmcError), warnings.catch_warnings(action="ignore"):  # the real reading tells of them
            cells = _read(job, name, content, listed(job.get("data.columns")) or None, categorical=[each]).iloc[:, -1]
            coded = [*coded, each] if cells.dropna().astype(str).str.match(r"[^\W\d]").mean() > 0.5 else coded
    numeric = [each for each in listed(job.get("data.covariates")) if each not in coded]
    return job.but({"data.categorical": coded, "data.covariates": numeric})


def _levels(job: Job, name: str, content: bytes, index: pd.Index) -> pd.DataFrame:
    """The categorical covariates."""
    if not job.get("data.categorical"):
        return pd.DataFrame(index=index)
    frame = _read(job, name, content, listed(job.get("data.columns")) or None, categorical=job.get("data.categorical"))
    return frame.select_dtypes("category")


def _indicators(frame: pd.DataFrame, past: pd.DataFrame) -> pd.DataFrame:
    """A column of zeros and ones for each level of the past but the commonest, from which the others are measured."""
    columns = {}
    for name, cells in frame.items():
        known = past[name].cat.remove_unused_categories().cat.categories
        if not 2 <= len(known) <= max(len(past) // 2, 2):
            raise DataError(
                f"The covariate {name!r} has {len(known):,} level(s) in {len(past):,} rows, so their effects cannot be "
                "estimated: leave it out."
            )
        if new := [each for each in cells.dropna().unique() if each not in known]:
            raise DataError(
                f"The covariate {name!r} is {new[0]!r}, a level that the data lack. {suggest(new[0], known)}"
            )
        for level in known.drop(past[name].mode()[0]):
            columns[f"{name}:{level}"] = (cells.astype(object) == level).astype(float).where(cells.notna())
    return pd.DataFrame(columns, frame.index)


def counts_rows(job: Job) -> bool:
    """Whether the model is one of the library's, which take one step a row whatever the times, if not in sub-steps."""
    name = job.get("model.name")
    own = (each.factory for each in registry().entries if each.name == name and each.source == "smcframe")
    return name is None or any(not hasattr(each, "max_substep") for each in own)


def _complete(ahead: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The rows before the first that lacks a covariate."""
    count = int(ahead.notna().all(axis=1).cummin().sum())
    if ahead.iloc[count:].notna().any(axis=None):
        lacking = ahead.columns[ahead.iloc[count].isna()][0]
        notes.append(f"A forecast must stop before {ahead.index[count]}, where {lacking} has no value.")
    return ahead.iloc[:count]


def _check_follows(past: pd.Index, ahead: pd.Index, name: str) -> None:
    """After evenly spaced data, a skipped period would put January's forecast under February's date."""
    if len(past) < 2 or not len(ahead) or isinstance(past, pd.RangeIndex) or isinstance(ahead, pd.RangeIndex):
        return
    times = past.append(ahead)
    gaps = np.diff(times.asi8 if hasattr(times, "asi8") else times.to_numpy())
    uneven = np.flatnonzero(~np.isclose(gaps, gaps[0], rtol=1e-3, atol=0))
    if len(uneven) and uneven[0] >= len(past) - 1:
        raise DataError(
            f"{name}: {times[uneven[0] + 1]} does not follow {times[uneven[0]]} at the spacing of the data. "
            "A forecast takes one step a row, so give the covariates of every step."
        )


def _loaded(path: str) -> tuple[str, bytes]:
    name, content = load(path)
    return name, content.encode() if isinstance(content, str) else content


def _columns(job: Job, name: str, content: bytes) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The observations, which by default are all the other numbers, and the covariates."""
    columns, covariates = listed(job.get("data.columns")), listed(job.get("data.covariates"))
    coded = () if columns else job.get("data.categorical")  # so that their codes are not taken for observations
    if columns or not covariates:
        frame = _read(job, name, content, [*columns, *covariates] or None, categorical=coded).select_dtypes(float)
        width = frame.shape[1] - len(covariates)
        return frame.iloc[:, :width], frame.iloc[:, width:]
    frame = _read(job, name, content, None, categorical=coded).select_dtypes(float)
    given = _read(job, name, content, covariates)
    rest = [each for each in frame if not any(frame[each].equals(given[other]) for other in given)]
    if not rest or not frame.index.equals(given.index):
        raise job.error("data.columns", f"Name the column of {name} to model, with --column.")
    return frame[rest], given


def _is_file(name: str) -> bool:
    return name != "-" and Path(name).is_file() and not name.startswith(("/dev/", "/proc/"))


def listed(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]


def _read(
    job: Job,
    name: str,
    content: bytes,
    columns: Sequence[str | int] | None,
    leave: tuple[str, ...] = (),
    categorical: Sequence[str | int] = (),
) -> pd.DataFrame:
    stream = io.BytesIO(content)
    stream.name = name
    options = {key: job.get(f"data.{key}") for key in READING if key in job.get("data") and key not in leave}
    with job.at("data") if job.source else contextlib.nullcontext():  # the reader's messages name their flags
        return read(stream, columns, categorical=categorical, **options)


def _future(job: Job, covariates: list[str], levels: pd.DataFrame, past: pd.Index) -> pd.DataFrame:
    if not (covariates or levels.shape[1]):
        raise job.error("forecast.file", "This file is for the future values of covariates, and the job has none.")
    name, content = _loaded(job.get("forecast.file"))
    frame = _read(job, name, content, covariates, ("time", "sheet", "header", "last_row"), list(levels))
    frame = pd.concat([frame[covariates], _indicators(frame[list(levels)], levels)], axis=1)
    if not isinstance(frame.index, pd.RangeIndex) and not isinstance(past, pd.RangeIndex):
        if isinstance(past, pd.PeriodIndex) and isinstance(frame.index, pd.DatetimeIndex):
            frame.index = frame.index.to_period(past.freq)  # a few dates may not show their period
        try:
            frame = frame[frame.index > past[-1]]
        except (TypeError, ValueError):
            raise DataError(f"{name} has times such as {frame.index[0]}, and the data such as {past[-1]}.") from None
        if not len(frame):
            raise DataError(f"{name} has no rows after {past[-1]}, where the data end.")
    return frame


def _filled(covariates: pd.DataFrame, allowed: np.ndarray, name: str, notes: list[str]) -> pd.DataFrame:
    """A model needs its covariates at every step, even one with no observation. The last value stands in."""
    for column, values in covariates.items():
        if len(gaps := covariates.index[values.isna() & ~allowed]) or values.isna().all():
            more = f", and at {len(gaps) - 1:,} later time(s)" if len(gaps) > 1 else ""
            raise DataError(
                f"{name}: the covariate {column!r} has no value at {[*gaps, values.index[0]][0]}{more}. Fill it in, "
                "or give --fill-covariates to carry the last value forward."
            )
        if count := values.isna().sum():
            where = "" if allowed.all() else ", in rows with no observation"
            notes.append(f"The last value of {column} was carried over {count:,} gap(s){where}.")
    return covariates.ffill().bfill()


def _start(job: Job, frame: pd.DataFrame) -> float | pd.Period | pd.Timestamp | None:
    t0 = job.get("data.t0")
    if t0 is None or isinstance(t0, int | float):
        return t0
    try:
        return pd.Period(t0, frame.index.freq) if isinstance(frame.index, pd.PeriodIndex) else pd.Timestamp(t0)
    except ValueError:
        raise job.error("data.t0", f"Give a number, or a date such as 2024-01-31, not {t0!r}.") from None
