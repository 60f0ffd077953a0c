"""Turns a sheet of a workbook into the same grid of text that a CSV file gives."""

from __future__ import annotations

import datetime
import html
import io
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

import python_calamine

from smcframe.data.readers.grid import Grid, Row, make_grid
from smcframe.data.readers.limits import check_limit
from smcframe.data.readers.options import Options, listing, setting
from smcframe.errors import DataError, SmcError, UnknownNameError, suggest, warn

_PLACE = rb'<(?:\w+:)?c (?=[^>]*?\br="([A-Z]+)(\d+)")'
_LETTERS = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+)[^>]*(?<!/)>')
_LAST_CELL = re.compile(rb".*" + _PLACE + rb"[^>]*(?<!/)>", re.DOTALL)
_ERROR = re.compile(_PLACE + rb'[^>]*\bt="e"[^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>([^<]*)')
_UNSAVED = re.compile(_PLACE + rb'(?![^>]*t="str")[^>]*><f[^>]*>([^<]*)</f>(?:<v ?/>|<v></v>)?</c>')

_Faults = dict[tuple[int, int], str]  # by row and column, from 0


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def open_sheet(name: str, content: bytes, options: Options) -> Grid:
    try:
        archive = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
        if archive:
            check_limit(f"{name}, unpacked,", "bytes", sum(each.file_size for each in archive.infolist()))
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        shown = (python_calamine.SheetVisibleEnum.Visible, python_calamine.SheetTypeEnum.WorkSheet)
        visible = [each.name for each in book.sheets_metadata if (each.visible, each.typ) == shown]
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


def _first_table(
    name: str,
    book: python_calamine.CalamineWorkbook,
    archive: zipfile.ZipFile | None,
    titles: list[str],
    options: Options,
) -> Grid:
    """The first sheet with the columns asked for, else with a table of numbers, else with anything."""
    wanted = {each.casefold() for each in options.names}
    best: dict[tuple[bool, bool], Grid] = {}  # the first of each rank
    filled = []
    for title in titles:
        place = f"{name}, sheet {title!r}" if len(book.sheet_names) > 1 else name
        faults = _survey(place, _xml(archive, title) if archive else b"")
        sheet = book.get_sheet_by_name(title)
        if sheet.start is None:
            continue
        grid = make_grid(place, None, _batches(sheet, faults, options.decimal or "."))
        rows = [grid.row(index) for index in range(min(len(grid), 200))]
        numeric = sum(any(re.fullmatch(r"-?[\d.,]+", cell) for cell in row) for row in rows)
        rank = (wanted <= {cell.casefold() for row in rows for cell in row}, numeric >= 3)
        best.setdefault(rank, grid)
        if all(rank):
            filled.append(title)
    if not best:
        raise DataError(f"{name} is empty: check that it was saved or exported in full")
    if len(filled) > 1:
        others = listing(map(repr, filled[1:]))
        warn(f"{best[max(best)].name} was read, but {others} may hold the table too: choose with {setting('sheet')}")
    return best[max(best)]


def _batches(sheet: python_calamine.CalamineSheet, faults: _Faults, decimal: str) -> Iterator[list[Row]]:
    rows = sheet.to_python(skip_empty_area=False)
    for (index, position), text in faults.items():
        rows.extend([] for _ in range(index + 1 - len(rows)))
        rows[index].extend([""] * (position + 1 - len(rows[index])))
        rows[index][position] = text
    for start in range(0, len(rows), 500):
        batch = enumerate(rows[start : start + 500], start + 1)
        yield [(number, [_text(value, decimal) for value in row]) for number, row in batch]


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


def _survey(place: str, xml: bytes) -> _Faults:
    """Two things that calamine leaves undone for an xlsx sheet.

    It takes memory for the whole rectangle round the cells, however few they are, so that is measured first.
    And it gives errors such as #DIV/0!, and formulas never calculated, as empty cells, so they are sought.
    """
    if last := _LAST_CELL.match(xml):
        height, width = int(last[2]), 1 + max(map(_position, {each[1] for each in _LETTERS.finditer(xml)}))
        check_limit(f"{place}, with {height:,} rows of {width:,} columns,", "cells", height * width)
    return {
        (int(number) - 1, _position(letters)): prefix + html.unescape(text.decode())
        for pattern, sign, prefix in ((_ERROR, b't="e"', ""), (_UNSAVED, b"</f>", "="))
        for letters, number, text in (pattern.findall(xml) if sign in xml else ())
    }


def _xml(archive: zipfile.ZipFile, title: str) -> bytes:
    """A sheet as it is stored, if this is an xlsx workbook."""
    if "xl/workbook.xml" not in archive.namelist():
        return b""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(each for each in sheets if each.get("name") == title)
    target = next(targets[value] for key, value in sheet.items() if key.endswith("}id"))
    return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")


def _position(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1
