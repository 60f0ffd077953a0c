"""CSV that a spreadsheet opens without running anything, and JSON that any parser takes."""

from __future__ import annotations

import csv
import json
import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smcframe.engine.parallel import Writer
from smcframe.errors import StorageError
from smcframe.support.paths import checked_path, write_atomically
from smcframe.support.validation import flag

if TYPE_CHECKING:
    import pandas as pd

Target = str | os.PathLike[str] | None
_FORMULA_MARKS = ("=", "+", "-", "@")


def _escape_formula(cell: object) -> object:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe. Numbers stay numbers."""
    if isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_MARKS) or cell.startswith(("\t", "\r"))):
        return "'" + cell
    return cell


def csv_text(frame: pd.DataFrame, *, index: bool = True) -> str:
    """Any frame, with its index as the first columns."""
    import pandas as pd

    if index:
        names = [name or "time" for name in frame.index.names]
        frame = frame.rename_axis(names).reset_index(allow_duplicates=True)
    cells = [column.map(_escape_formula) if _has_text(column) else column for _, column in frame.items()]
    safe = pd.concat(cells, axis=1, ignore_index=True).set_axis(
        [_escape_formula(str(name)) for name in frame.columns], axis=1
    )
    text = safe.to_csv(index=False, lineterminator="\n")
    # Some spreadsheets split at these too, and the rest of a name would then begin a cell.
    if any(mark in text for mark in ";\t\r"):
        text = safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_ALL)
    return text


def _has_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OUT" and any(isinstance(cell, str) for cell in column)


def json_text(value: Any) -> str:
    """NaN and the infinities become null, and dates become text."""
    return json.dumps(_strict(value), allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f":
            return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
        return value.tolist() if value.dtype.kind in "biu" else _strict(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)


def delivered(text: str, path: Target, overwrite: bool, writer: Writer | None = None) -> str | None:
    """The text if there is no path. Otherwise the file is written whole or not at all, by one process."""
    if path is None:
        return text
    if writer is None:
        _write(text, path, overwrite)
    else:
        writer(path, lambda: _write(text, path, overwrite))
    return None


def _write(text: str, path: str | os.PathLike[str], overwrite: bool) -> None:
    from smcframe.result.io import files

    target = checked_path(path)
    overwrite = flag("overwrite", overwrite)
    # Without the mark, Excel reads UTF-8 as a legacy code page. JSON is always ASCII.
    content = text.encode("ascii" if text.isascii() else "utf-8-sig", "replace")
    with files.writing(target):
        if target.is_dir():
            raise StorageError(f"{target} is a folder: give a file's name.")
        if target.exists() and not target.is_file():  # a pipe or a device must not be replaced
            target.write_bytes(content)
            return
        if target.exists() and not overwrite:
            if target.read_bytes() == content:
                return
            raise StorageError(f"{target} exists: choose another name, or pass overwrite=True to replace it.")
        target.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target, content)
