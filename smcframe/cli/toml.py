"""The text of a job file, as editors save it, and the paths within it."""

from __future__ import annotations

import codecs
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from smcframe.errors import OptionError, StorageError, suggest

MOST_BYTES = 2**20
DEEPEST = 32
CODE = re.compile(r"(?P<file>.+\.py):(?P<name>[^\W\d][\w.]*)")
"""How a job names something in a user's own file."""

_PATHS = {("data", "file"), ("forecast", "file"), ("checkpoint", "folder"), ("out", "folder")}
# The parser's time grows with the square of a dotted key's length.
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){{{DEEPEST}}}""")
_HINTS = {
    r"[\u201c\u201d\u2018\u2019]": 'use straight quotes, "like these"',
    r"^```": "remove the fence round the text",
    r"\u00a0": "it has a no-break space: type an ordinary one",
    r'"[^"]*\\': "write a path with / or between single quotes",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*-?\d+,\d": "write a number with a decimal point, and no thousands marks",
    r"=\s*-?\.\d": "write a 0 before the decimal point",
    r"""=\s*\[?\s*(?!true|false|inf|nan)[^\s\d"'\[{+-]""": "put text between quotes",
    r"^\s*[\w.]+\s*:": "write key = value",
}


def load(path: Path) -> dict[str, Any]:
    text = _text(path)
    try:
        if _LONG_KEY.search(text):
            raise RecursionError
        table = tomllib.loads(text)
        check_depth(table)
    except RecursionError:
        raise OptionError(f"{path} is past the limit of {DEEPEST} levels of nesting.") from None
    except ValueError as error:
        raise OptionError(_located(path, text, str(error))) from None
    return table


def check_depth(value: Any, depth: int = 0) -> None:
    if depth > DEEPEST:
        raise RecursionError
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        check_depth(each, depth + 1)


def _text(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            content = stream.read(MOST_BYTES + 1)
    except FileNotFoundError:
        near = sorted(each.name for each in path.parent.glob("*.toml"))
        raise StorageError(f"There is no job file {path}. {suggest(path.name, near) if near else ''}".strip()) from None
    except OSError as error:
        raise StorageError(f"{path} cannot be read: {error.strerror}.") from None
    if len(content) > MOST_BYTES:
        raise OptionError(
            f"{path} is past the limit of {MOST_BYTES:,} bytes for a job: keep a large array in a file of its own, "
            'and give it as { array = "values.npy" }.'
        )
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise OptionError(f"{path}, line {line}: this is not UTF-8, which TOML requires: save it so.") from None
    if "\0" in text:
        raise OptionError(f"{path} is not UTF-8 text, which TOML requires: save it so.")
    return re.sub(r"\r\n?", "\n", text).rstrip("\x1a")


def _located(path: Path, text: str, complaint: str) -> str:
    lines = text.rstrip("\n").split("\n")
    number = min(int(found[1]), len(lines)) if (found := re.search(r"at line (\d+)", complaint)) else len(lines)
    line = lines[number - 1].strip()[:200]
    hints = (f": {hint}" for symptom, hint in _HINTS.items() if re.search(symptom, line))
    return f"{path}, line {number}: `{line}` is not valid TOML ({complaint.partition(' (at ')[0]}){next(hints, '')}."


def dumps(table: Mapping[str, Any], folder: Path) -> str:
    """The text of a job file that is to be kept in `folder`."""
    import tomli_w

    return tomli_w.dumps(_with_paths(table, lambda path: _relative(path, folder)), indent=2)


def rooted(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A file's paths start from its own folder. These start from the current one."""
    return _with_paths(table, lambda path: _shortened(folder / Path(path).expanduser()))


def _shortened(path: Path) -> str:
    plain = os.path.normpath(path)
    return plain if Path(plain).resolve() == path.resolve() else str(path)


def _relative(path: str, folder: Path) -> str:
    """Relative if the two are near, so that they can be moved together."""
    target, start = Path(path).parent.resolve() / Path(path).name, folder.resolve()
    near = any(target.is_relative_to(each) for each in [start, *start.parents[:-1][:3]])
    return Path(os.path.relpath(target, start) if near else target).as_posix()


def _with_paths(value: Any, change: Callable[[str], str], keys: tuple[str, ...] = ()) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_paths(each, change, (*keys, key)) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_with_paths(each, change, keys) for each in value]
    if not isinstance(value, str) or value == "-":
        return value
    if keys in _PATHS or keys[-1] == "array":
        return change(value)
    code = CODE.fullmatch(value)
    return f"{change(code['file'])}:{code['name']}" if code else value
