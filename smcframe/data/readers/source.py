"""From a path, standard input or an open file to bytes, and from bytes to text."""

from __future__ import annotations

import gzip
import io
import itertools
import os
import re
import sys
import zlib
from pathlib import Path
from typing import IO, Any

from smcframe.data.readers.limits import LIMITS, check_limit
from smcframe.data.readers.options import Options, setting
from smcframe.errors import DataError, OptionError, StorageError, suggest, warn

Source = str | os.PathLike[str] | IO[Any]

_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "euc_jp"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850", "mac_roman"),
    *("cp852", "cp866", "koi8_r", "iso8859_2", "iso8859_5", "iso8859_7", "iso8859_15"),
)
_OTHER_FORMATS = {b"%PDF": "a PDF document", b"PAR1": "a Parquet file", b"\x1f\x8b": "a gzip file inside another"}


def load(source: Source) -> tuple[str, bytes | str]:
    """The source's name for messages, and all that it holds."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise StorageError("nothing is piped to standard input: pipe a table in, or name a file")
        name = "standard input"
        content = _drain(getattr(sys.stdin, "buffer", sys.stdin), name)
    elif isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        with _opened(name) as file:
            content = _drain(file, name)
    elif hasattr(source, "read"):
        name = source.name if isinstance(getattr(source, "name", None), str) else "the file"
        content = _drain(source, name)
    else:
        raise OptionError(f"read takes a path, '-' or an open file, not {type(source).__name__}")
    if isinstance(content, bytes) and content.startswith(b"\x1f\x8b"):
        content = _drain(gzip.GzipFile(fileobj=io.BytesIO(content)), name)
    for start, kind in _OTHER_FORMATS.items():
        if content[: len(start)] == start:
            raise DataError(f"{name} is {kind}: save the table as CSV or xlsx")
    return name, content


def _opened(name: str) -> IO[bytes]:
    if "\n" in name or "://" in name:
        raise StorageError(f"{name[:60]!r} is not a path: save the table as a file, or pass an open file")
    path = Path(os.path.expanduser(name))  # noqa: PTH111 - Path's own raises on a name such as ~$book.xlsx
    try:
        check_limit(name, "bytes", path.stat().st_size)
        return path.open("rb")
    except FileNotFoundError:
        others = [each.name for each in itertools.islice(path.parent.glob("*"), 2000)]
        hint = suggest(path.name, others).partition("Choose from")[0] if others else ""
        raise StorageError(f"{name} does not exist. {hint}".strip()) from None
    except OSError as error:
        raise StorageError(f"{name} cannot be read: {error.strerror}") from error


def _drain(file: IO[Any] | gzip.GzipFile, name: str) -> bytes | str:
    """Read in pieces, so that an endless stream meets the limit."""
    pieces: list[Any] = []
    try:
        while sum(map(len, pieces)) <= LIMITS["bytes"] and (piece := file.read(2**22)):
            pieces.append(piece)
    except UnicodeError as error:
        raise DataError(f"{name} was opened in the wrong encoding: open it with 'rb' ({error})") from error
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise StorageError(f"{name} cannot be read: {error}") from error
    check_limit(name, "bytes", sum(map(len, pieces)))
    return pieces[0][:0].join(pieces) if pieces else ""


def decode(name: str, content: bytes | str, options: Options) -> str:
    """The text, with every line ended by a line feed alone."""
    text = content if isinstance(content, str) else _text(name, content, options)
    text = re.sub(r"\0(?<!\0\0)\0*+(?![^,;\t|\r\n\"])", "", text)  # zeros that pad a cell, or the end of the file
    if "\0" in text:
        raise DataError(
            f"{name} is neither text nor a workbook: unpack it, save the table as CSV or xlsx, "
            f"or name its encoding with {setting('encoding')}"
        )
    text = text.replace("\ufeff", "").rstrip("\x1a")  # DOS programs end a file with that character
    if re.match(r"\s*(<[!?]|<html|<table|\{\s*\"|\[\s*[\[{])", text[:1000], re.IGNORECASE):
        raise DataError(f"{name} is a web page, XML or JSON, not a table: save the table as CSV or xlsx")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _text(name: str, content: bytes, options: Options) -> str:
    if options.encoding:
        try:
            return content.decode(options.encoding)
        except LookupError:
            raise OptionError(
                f"{setting('encoding')} takes a name such as 'cp1252', not {options.encoding!r}"
            ) from None
        except UnicodeError as error:
            row = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(f"{name}, row {row} is not {options.encoding} text: check {setting('encoding')}") from None
    if content.isascii() and b"\0" not in content:
        return content.decode()
    from bs4 import UnicodeDammit

    head = content[: 2**16]
    wanted = [each.casefold() for each in options.names if not each.isascii()]
    pages = [
        page
        for page in _CODE_PAGES
        if wanted and all(each in head.decode(page, "ignore").casefold() for each in wanted)
    ]
    # UTF-8 would accept the zero bytes of UTF-16, and Windows-1252 the unbroken runs of other alphabets.
    western = [] if re.search(rb"[\x80-\xff]{3}", head) else ["cp1252"]
    likely = [] if re.search(rb"\0[^\0]\0", head) else ["utf-8", *pages, *western]
    decoded = UnicodeDammit(content, user_encodings=likely)
    if likely and (page := decoded.original_encoding) and page not in likely and not page.startswith("utf"):
        warn(f"{name} is not Unicode, and was read as {page}: if names look wrong, give {setting('encoding')}")
    return decoded.unicode_markup or ""
