"""A job's data: the observations, their covariates, and those of the steps to forecast."""

from __future__ import annotations

import contextlib
import hashlib
import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs

from smcframe.cli._job import READING, Job
from smcframe.errors import DataError
from smcframe.reading import read
from smcframe.reading._source import load

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False)
class Data:
    y: pd.DataFrame
    covariates: pd.DataFrame | None
    ahead: pd.DataFrame
    """The rows after the last observation, with their covariates."""
    unobserved: int
    """How many of them the data file has."""
    t0: Any
    content: bytes | None
    """What was piped in, or else could not be read a second time."""
    sha256: str

    @property
    def keywords(self) -> dict[str, Any]:
        """What every call that takes the data is given besides."""
        return {"times": times_of(self.y), "t0": self.t0, "covariates": self.covariates}


def times_of(frame: pd.DataFrame) -> Any:
    """A column of numeric times governs `step.time` and `step.dt`, as one of dates does."""
    import pandas as pd

    index = frame.index
    return index.to_numpy() if pd.api.types.is_numeric_dtype(index) and not isinstance(index, pd.RangeIndex) else None


def data_of(job: Job) -> Data:
    import pandas as pd

    if job.get("data.file") is None:
        raise job.error("data.file", "Name the data file.")
    name, content = load(job.get("data.file"))
    content = content.encode() if isinstance(content, str) else content
    columns, covariates = _listed(job.get("data.columns")), _listed(job.get("data.covariates"))
    frame = _read(job, name, content, [*columns, *covariates] if columns else None)
    if not columns and covariates:
        extra = _read(job, name, content, covariates)
        rest = [each for each in frame if not any(frame[each].equals(extra[other]) for other in extra)]
        frame = pd.concat([frame[rest], extra], axis=1)
    width = frame.shape[1] - len(covariates)
    if not width:
        raise job.error("data.covariates", f"{name} has no column of numbers left to observe.")
    last = frame.iloc[:, :width].notna().any(axis=1).to_numpy().nonzero()[0]
    if not len(last):
        raise DataError(f"{name} has no observations.")
    past, ahead = frame.iloc[: last[-1] + 1], frame.iloc[last[-1] + 1 :, width:]
    if job.get("forecast.file"):
        ahead = _future(job, list(frame.columns[width:]), past.index)
    return Data(
        y=past.iloc[:, :width],
        covariates=_complete(past.iloc[:, width:], name) if covariates else None,
        ahead=ahead.iloc[: int(ahead.notna().all(axis=1).cummin().sum())],
        unobserved=len(frame) - len(past),
        t0=_start(job, frame),
        content=None if _is_file(job.get("data.file")) else content,
        sha256=hashlib.sha256(content).hexdigest(),
    )


def _is_file(name: str) -> bool:
    return name != "-" and Path(name).is_file() and not name.startswith(("/dev/", "/proc/"))


def _listed(given: Any) -> list[Any]:
    return [] if given is None else given if isinstance(given, list) else [given]


def _read(job: Job, name: str, content: bytes, columns: Any, leave: tuple[str, ...] = ()) -> pd.DataFrame:
    stream = io.BytesIO(content)
    stream.name = name
    options = {key: job.get(f"data.{key}") for key in READING if key in job.get("data") and key not in leave}
    with job.at("data") if job.source else contextlib.nullcontext():  # the reader's messages name their flags
        return read(stream, columns, **options)


def _future(job: Job, covariates: list[str], past: pd.Index) -> pd.DataFrame:
    import pandas as pd

    if not covariates:
        raise job.error("forecast.file", "This file is for the future values of covariates, and the job has none.")
    name, content = load(job.get("forecast.file"))
    content = content.encode() if isinstance(content, str) else content
    frame = _read(job, name, content, covariates, leave=("time", "sheet", "header", "last_row"))
    if not isinstance(frame.index, pd.RangeIndex) and not isinstance(past, pd.RangeIndex):
        if isinstance(past, pd.PeriodIndex) and isinstance(frame.index, pd.DatetimeIndex):
            frame.index = frame.index.to_period(past.freq)  # a few dates may not show their period
        try:
            frame = frame[frame.index > past[-1]]
        except TypeError:
            raise DataError(f"{name} has times such as {frame.index[0]}, and the data such as {past[-1]}.") from None
        if not len(frame):
            raise DataError(f"{name} has no rows after {past[-1]}, where the data end.")
    return _complete(frame, name)


def _complete(covariates: pd.DataFrame, name: str) -> pd.DataFrame:
    for column in covariates:
        if len(gaps := covariates.index[covariates[column].isna()]):
            more = f", and at {len(gaps) - 1:,} later time(s)" if len(gaps) > 1 else ""
            raise DataError(
                f"{name}: the covariate {column!r} has no value at {gaps[0]}{more}. Only observations may be "
                "missing, so fill it in."
            )
    return covariates


def _start(job: Job, frame: pd.DataFrame) -> Any:
    import pandas as pd

    t0 = job.get("data.t0")
    if t0 is None or isinstance(t0, int | float):
        return t0
    try:
        return pd.Period(t0, frame.index.freq) if isinstance(frame.index, pd.PeriodIndex) else pd.Timestamp(t0)
    except ValueError:
        raise job.error("data.t0", f"Give a number, or a date such as 2024-01-31, not {t0!r}.") from None
