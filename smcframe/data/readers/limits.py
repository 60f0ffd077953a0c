"""How large a data file may be. Each limit is checked before the memory that it guards is taken."""

from __future__ import annotations

from smcframe.errors import DataError

LIMITS = {
    "bytes": 2**30,  # also of what a workbook or a gzip file unpacks to
    "cells": 50_000_000,
    "columns": 16_384,  # as many as a spreadsheet has
    "characters in a line": 1_000_000,
    "rows above or below the table": 10_000,
}


def check_limit(place: str, what: str, count: int) -> None:
    if count > LIMITS[what]:
        raise DataError(
            f"{place} is past the limit of {LIMITS[what]:,} {what}: "
            "save only the rows and columns that you need, or pass an array from Python"
        )
