"""Turns a sheet of a workbook into the same grid of text that a CSV file gives."""

from __future__ import annotations

import datetime
import html
import io
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from smcframe.errors import DataError, SmcError, UnknownNameError, suggest, warn
from smcframe.reading._grid import Array, Grid, batched, make_grid
from smcframe.reading._limits import check_limit
from smcframe.reading._options import Options, listing, setting

_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_ERROR = re.compile(rb'<c ([^>]*\bt="e"[^>]*)>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)')
_UNSAVED = re.compile(rb'<c ((?![^>]*t="str")[^>]*)><f[^>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')

_Faults = dict[int, dict[int, str]]  # by row from 1, then column from 0


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def open_sheet(name: str, content: bytes, options: Options) -> Grid:
    import python_calamine

    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive:
            check_limit(f"{name}, unpacked,", "bytes", sum(each.file_size for each in archive.infolist()))
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        visible = [
            each.name
            for each in book.sheets_metadata
            if each.visible == python_calamine.SheetVisibleEnum.Visible
            and each.typ == python_calamine.SheetTypeEnum.WorkSheet
        ]
        titles = visible if options.sheet is None else [_title(name, book.sheet_names, options.sheet)]
        return _first_table(name, book, archive, titles, options)
    except SmcError:
        raise
    except python_calamine.PasswordError:
        raise DataError(f"{name} has a password: save a copy without one") from None
    except Exception as error:  # zip, zlib, XML and calamine each have their own for a damaged file
        raise DataError(
            f"{name} is damaged, or an archive that is no workbook ({error}): "
            "unpack it, or save it again as xlsx or CSV"
        ) from error


def _title(name: str, titles: list[str], wanted: str | int) -> str:
    for title in titles:
        if title.strip().casefold() == str(wanted).strip().casefold():
            return title
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise UnknownNameError(f"{name} has no sheet {wanted!r}. {suggest(wanted, titles)}")


def _first_table(name: str, book: Any, archive: zipfile.ZipFile | None, titles: list[str], options: Options) -> Grid:
    """The first sheet with the columns asked for, else with a table of numbers, else with anything."""
    wanted = {each.casefold() for each in options.names}
    best, best_rank, filled = None, (False, False), []
    for title in titles:
        place = f"{name}, sheet {title!r}" if len(book.sheet_names) > 1 else name
        faults = _survey(place, archive, title) if archive else {}
        sheet = book.get_sheet_by_name(title)
        if sheet.start is None:
            continue
        grid = make_grid(place, None, _batches(sheet, faults, options.decimal or "."))
        rows = [grid.row(index) for index in range(min(len(grid), 200))]
        numeric = sum(any(re.fullmatch(r"-?[\d.,]+", cell) for cell in row) for row in rows)
        rank = (wanted <= {cell.casefold() for row in rows for cell in row}, numeric >= 3)
        filled += [title] if rank[0] and rank[1] else []
        if best is None or rank > best_rank:
            best, best_rank = grid, rank
    if best is None:
        raise DataError(f"{name} is empty: check that it was saved or exported in full")
    if len(filled) > 1:
        warn(
            f"{best.name} was read, but {listing(map(repr, filled[1:]), len(filled) - 1)} "
            f"may hold the table too: choose with {setting('sheet')}"
        )
    return best


def _batches(sheet: Any, faults: _Faults, decimal: str) -> Iterator[tuple[Array, list[list[str]]]]:
    done = 0
    for batch in batched(sheet.to_python(skip_empty_area=False)):
        rows = [[_text(value, decimal) for value in row] for row in batch]
        for number, row in enumerate(rows, done + 1):
            for position, text in faults.get(number, {}).items():
                row.extend([""] * (position + 1 - len(row)))
                row[position] = text
        yield np.arange(done + 1, done + 1 + len(rows)), rows
        done += len(rows)


def _text(value: object, decimal: str) -> str:
    """Text that reads back as exactly this value."""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # With a fourth decimal, 1.234 cannot be taken for thousands.
        return (text + "0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{int(minutes // 60)}:{int(minutes % 60):02}:{seconds:09.6f}"
    return str(value).replace("\0", "")


def _survey(place: str, archive: zipfile.ZipFile, title: str) -> _Faults:
    """Two things that calamine leaves undone for an xlsx sheet.

    It takes memory for the whole rectangle round the cells, however few they are, so that is measured first.
    And it gives errors such as #DIV/0!, and formulas never calculated, as empty cells, so they are sought.
    """
    part = _part(archive, title)
    faults: _Faults = {}
    if part is None:
        return faults
    height = width = 0
    with archive.open(part) as file:
        for piece in _whole_rows(file):
            if cells := _CELL.findall(piece):
                letters, numbers = zip(*cells, strict=True)
                width = max(width, *(_position(each) + 1 for each in set(letters)))
                height = max(height, *map(int, set(numbers)))
                check_limit(f"{place}, with {height:,} rows of {width:,} columns,", "cells", height * width)
            for pattern, sign, prefix in ((_ERROR, b't="e"', ""), (_UNSAVED, b"</f>", "=")):
                for attributes, text in pattern.findall(piece) if sign in piece else ():
                    if cell := re.search(rb'\br="([A-Z]+)(\d+)"', attributes):
                        row = faults.setdefault(int(cell[2]), {})
                        row[_position(cell[1])] = prefix + html.unescape(text.decode())
    return faults


def _part(archive: zipfile.ZipFile, title: str) -> str | None:
    """The XML file that holds a sheet, if this is an xlsx workbook."""
    if "xl/workbook.xml" not in archive.namelist():
        return None
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        if sheet.get("name") == title:
            target = next(targets[value] for key, value in sheet.items() if key.endswith("}id"))
            return target[1:] if target.startswith("/") else f"xl/{target}"
    return None


def _whole_rows(file: IO[bytes]) -> Iterator[bytes]:
    rest = b""
    while piece := file.read(2**22):
        done, end, rest = (rest + piece).rpartition(b"row>")
        yield done + end
    yield rest


def _position(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1
