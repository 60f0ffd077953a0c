"""From a path, standard input or an open file to bytes, and from bytes to text."""

from __future__ import annotations

import codecs
import gzip
import io
import itertools
import os
import re
import sys
import zlib
from pathlib import Path
from typing import IO, Any

from smcframe.errors import DataError, OptionError, StorageError, suggest, warn
from smcframe.reading._limits import check_limit
from smcframe.reading._options import Options, setting

_BYTE_ORDER_MARKS = {  # UTF-32's begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "euc_jp"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874", "cp850", "mac_roman"),
)
_OTHER_FORMATS = {
    b"%PDF": "a PDF document",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"\x1f\x8b": "a gzip file inside another",
    b"BZh9": "a bzip2 file",
    b"\xfd7zXZ": "an xz file",
}


def load(source: Any) -> tuple[str, bytes | str]:
    """The source's name for messages, and all that it holds."""
    if isinstance(source, str) and source == "-":
        name, content = "standard input", _standard_input()
    elif isinstance(source, str | os.PathLike):
        name = os.fsdecode(source)
        content = _file(name)
    elif hasattr(source, "read"):
        name = source.name if isinstance(getattr(source, "name", None), str) else "the file"
        content = _drain(source, name)
    else:
        raise OptionError(f"read takes a path, '-' or an open file, not {type(source).__name__}")
    if isinstance(content, bytes) and content.startswith(b"\x1f\x8b"):
        content = _drain(gzip.GzipFile(fileobj=io.BytesIO(content)), name)
    return name, content


def _standard_input() -> bytes | str:
    if sys.stdin is None or sys.stdin.isatty():
        raise StorageError("nothing is piped to standard input: pipe a table in, or name a file")
    return _drain(getattr(sys.stdin, "buffer", sys.stdin), "standard input")


def _file(name: str) -> bytes | str:
    if "\n" in name or "://" in name:
        raise StorageError(f"{name[:60]!r} is not a path: save the table as a file, or pass an open file")
    path = Path(os.path.expanduser(name))  # noqa: PTH111 - Path's own raises on a name such as ~$book.xlsx
    try:
        check_limit(name, "bytes", path.stat().st_size)
        file = path.open("rb")
    except FileNotFoundError:
        raise StorageError(f"{name} does not exist. {_near_files(path)}".strip()) from None
    except OSError as error:
        raise StorageError(f"{name} cannot be read: {error.strerror}") from error
    with file:
        return _drain(file, name)


def _near_files(path: Path) -> str:
    try:
        names = [each.name for each in itertools.islice(path.parent.iterdir(), 2000)]
    except OSError:
        return ""
    return suggest(path.name, names).partition("Choose from")[0] if names else ""


def _drain(file: IO[Any] | gzip.GzipFile, name: str) -> bytes | str:
    """Read in pieces, so that an endless stream meets the limit."""
    pieces: list[Any] = []
    size = 0
    try:
        while piece := file.read(2**22):
            size += len(piece)
            check_limit(name, "bytes", size)
            pieces.append(piece)
    except DataError:
        raise
    except UnicodeError as error:
        raise DataError(f"{name} was opened in the wrong encoding: open it with 'rb' ({error})") from error
    except (OSError, ValueError, EOFError, zlib.error) as error:
        raise StorageError(f"{name} cannot be read: {error}") from error
    return pieces[0][:0].join(pieces) if pieces else b""


def decode(name: str, content: bytes | str, options: Options) -> str:
    """The text, with every line ended by a line feed alone."""
    if isinstance(content, bytes):
        for start, kind in _OTHER_FORMATS.items():
            if content.startswith(start):
                raise DataError(f"{name} is {kind}: save the table as CSV or xlsx")
        encoding = options.encoding or _unicode_encoding(name, content) or _code_page(name, content, options)
        raw = content
        try:
            content = raw.decode(encoding)
        except UnicodeError as error:
            row = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise DataError(
                f"{name}, row {row} is not {encoding} text: name its encoding with {setting('encoding')}"
            ) from None
    text = content.replace("\ufeff", "").rstrip("\x1a")  # DOS programs end a file with that character
    if "\0" in text:
        raise _not_text(name)
    if re.match(r"\s*(<[!?]|<html|<table|\{\s*\"|\[\s*[\[{])", text[:1000], re.IGNORECASE):
        raise DataError(f"{name} is a web page, XML or JSON, not a table: save the table as CSV or xlsx")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _not_text(name: str) -> DataError:
    return DataError(
        f"{name} is neither text nor a workbook: save the table as CSV or xlsx, "
        f"or name its encoding with {setting('encoding')}"
    )


def _unicode_encoding(name: str, content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:  # a table is mostly digits, and half of each digit is a zero byte
        return "utf-16-be" if even > odd else "utf-16-le"
    if even or odd:
        raise _not_text(name)
    return "utf-8" if content.isascii() or _decoded(content, "utf-8") else None


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return ""


def _code_page(name: str, content: bytes, options: Options) -> str:
    """Guess from the lines that are not ASCII, since the digits around them would drown the evidence."""
    lines = (line for line in io.BytesIO(content) if not line.isascii())
    sample = b"".join(itertools.islice(lines, 200))
    wanted = [each.casefold() for each in options.names if not each.isascii()]
    for page in _CODE_PAGES if wanted else ():
        if all(each in _decoded(sample, page).casefold() for each in wanted):
            return page
    # Western text has its accents in ones and twos, which are too few for statistics.
    western = _decoded(sample, "cp1252")
    if western and not re.search(r"[^\x00-\x7f]{3}|[\u0192\u02c6\u02dc\u2039\u201a]", western):
        return "cp1252"

    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=list(_CODE_PAGES)).best()
    page = best.encoding if best else "latin-1"
    warn(f"{name} is not Unicode, and was read as {page}: if names look wrong, give {setting('encoding')}")
    return page
