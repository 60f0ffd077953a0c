"""A job: all that a run is asked to do, as the plain values of a TOML file."""

from __future__ import annotations

import contextlib
import copy
import datetime
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import attrs

from smcframe.cli import toml
from smcframe.engine.registry import EXACT_METHODS, RESERVED_METHODS, registry
from smcframe.errors import DataError, OptionError, SmcError, suggest

FORMAT = 1
PARTS = ("proposal", "resampler", "smoother", "executor")
READING = (
    *("time", "missing", "separator", "decimal", "encoding", "sheet", "header", "last_row", "day_first"),
    *("skipped", "repeated"),
)
"""The keys of `[data]` that go to `smc.read` as they are."""

_TEXT, _FLAG, _NUMBER = ((str,), "text"), ((bool,), "true or false"), ((int, float), "a number")
_TABLE, _LIST, _ANY = ((dict,), "a table"), ((list,), "a list"), ((object,), "")
_NAMES = ((str, int, list), "a name, or a list of names")
_KEYS: dict[str, Any] = {
    "format": _NUMBER,
    "method": _TEXT,
    "suit": _FLAG,
    **dict.fromkeys(("particles", "block", "seed", "resample_below"), _NUMBER),
    "stream": _LIST,
    "compile": _FLAG,
    "device": _TEXT,
    "quasi_random": _FLAG,
    "keep": ((list, str), 'a list of steps, or "all"'),
    "observers": _LIST,
    "data": {
        "file": _TEXT,
        "columns": _NAMES,
        "covariates": _NAMES,
        "categorical": _NAMES,
        "holidays": _TEXT,
        **dict.fromkeys(READING, _ANY),
        "fill_covariates": _FLAG,
        "centres": _TABLE,
        "t0": ((int, float, str, datetime.date), "a number or a date"),
        "sha256": _TEXT,
    },
    "model": _TABLE,
    "wrappers": ((list,), "a list of tables, each headed [[wrappers]]"),
    **dict.fromkeys((*PARTS, "checkpoint", "summaries"), _TABLE),
    "set": _TABLE,
    "grid": {"bounds": _TABLE, "nodes": ((int, dict), "a number, or a table of them")},
    "fit": _TABLE,
    "forecast": {"steps": _NUMBER, "file": _TEXT},
    "backtest": {
        "horizon": _NUMBER,
        "origins": ((int, list), "a number or a list"),
        "refit": _NUMBER,
        "period": _NUMBER,
    },
    "out": {"folder": _TEXT, "overwrite": _FLAG, "plots": _FLAG, "write": _FLAG, "predictions": _FLAG},
}
_MAIN_KEY = {
    **dict.fromkeys(("model", *PARTS), "name"),
    "data": "file",
    "checkpoint": "folder",
    "out": "folder",
    "forecast": "steps",
}
"""`smoother = "fixed-lag"` is short for a table with this one key."""
_SINGULARS = {"column": "columns", "covariate": "covariates"}


class JobError(OptionError):
    """Its message names the key or the flag."""


@attrs.frozen
class Job:
    table: dict[str, Any] = attrs.Factory(dict)
    source: Path | None = None
    """The file that it was read from."""
    flags: dict[str, str] = attrs.Factory(dict)
    """The flag that gave each dotted key."""

    @classmethod
    def read(cls, path: Path) -> Job:
        table = toml.load(path)
        if isinstance(table.get("format"), int | float) and table["format"] > FORMAT:
            raise JobError(f"{path} has format {table['format']}, and this smcframe reads {FORMAT}: upgrade it.")
        for key in _MAIN_KEY.keys() & table.keys():
            table[key] = table[key] if isinstance(table[key], dict | list) else {_MAIN_KEY[key]: table[key]}
        if isinstance(method := table.get("method"), dict) and isinstance(table.setdefault("set", {}), dict):
            table["method"] = method.pop("name", method)
            table["set"] |= {f"method.{key}": value for key, value in method.items()}
        for singular, plural in _SINGULARS.items():
            if isinstance(data := table.get("data"), dict) and singular in data and plural not in data:
                data[plural] = data.pop(singular)
        cls(table, path).check()
        return cls(toml.rooted(table, path.parent), path)

    def get(self, key: str, default: Any = None) -> Any:
        """The value of `key`, or of `table.key`."""
        first, _, rest = key.partition(".")
        return self.table.get(first, {}).get(rest, default) if rest else self.table.get(first, default)

    def but(self, changes: Mapping[str, Any], flag: str | None = None) -> Job:
        """With new values, by `key` or `table.key`. None removes one."""
        table = copy.deepcopy(self.table)
        for key, value in changes.items():
            first, _, rest = key.partition(".")
            holder = table if not rest else table.get(first, {}) if value is None else table.setdefault(first, {})
            if value is None:
                holder.pop(rest or first, None)
            else:
                holder[rest or first] = value
        flagged = {key: flag for key, value in changes.items() if flag and value is not None}
        return Job(table, self.source, self.flags | flagged)

    @property
    def names_a_method(self) -> bool:
        """Whether its `method` is a part, such as etkf. That one's options are in `[set]`, as `method.radius`."""
        return self.get("method", "auto") not in RESERVED_METHODS

    @property
    def has_particles(self) -> bool:
        """Once the method is settled: whether a pipeline runs it."""
        return self.get("method") not in EXACT_METHODS

    def canonical(self) -> Job:
        """With the proposal under the name that stored files hold, so that two jobs can be compared."""
        return self.but({"proposal.name": "system-noise"}) if self.get("proposal.name") == "bootstrap" else self

    def ordered(self) -> dict[str, Any]:
        return {"format": FORMAT} | {key: self.table[key] for key in _KEYS if key in self.table}

    def check(self) -> None:
        """Refuses an unknown key, and a value of the wrong kind. A part checks its own options as it is made."""
        self._check(self.table, _KEYS, "")
        if self.names_a_method and ":" not in (name := self.get("method")):
            known = [*RESERVED_METHODS, *(each.name for each in registry().entries if each.kind == "method")]
            if name not in known:
                raise self.error("method", f"There is no method {name!r}. {suggest(name, known)}")

    def _check(self, table: Mapping[str, Any], keys: Mapping[str, Any], prefix: str) -> None:
        for key, value in table.items():
            if key not in keys:
                raise self.error(prefix + key, f"There is no such key. {_home(key) or suggest(key, keys)}")
            kinds, wanted = _TABLE if isinstance(keys[key], dict) else keys[key]
            if not isinstance(value, kinds) or (isinstance(value, bool) and int in kinds):
                raise self.error(prefix + key, f"Give {wanted}, not {value!r:.80}.")
            if isinstance(value, str) and key in ("file", "folder") and not re.fullmatch(r"[^\x00-\x1f]+", value):
                hint = " In TOML, a path with \\ goes between single quotes." * bool(value)
                raise self.error(prefix + key, f"Give a path, not {value!r}.{hint}")
            if isinstance(keys[key], dict):
                self._check(value, keys[key], f"{key}.")

    def error(self, key: str, message: str) -> JobError:
        flag = self.flags.get(key) or self.flags.get(f"{key}.{_MAIN_KEY.get(key)}") or self.flags.get(key.split(".")[0])
        place = flag or (f"{self.source}, key {key}" if self.source else None)
        return JobError(f"{place}: {message}" if place else message)

    @contextlib.contextmanager
    def at(self, key: str) -> Iterator[None]:
        """Puts the key, or its flag, before the message of a refusal. Of a table's keys, it finds the one at fault."""
        try:
            yield
        except SmcError as error:
            if isinstance(error, JobError | DataError | OSError | ImportError | SystemExit):
                raise
            table = self.get(key)
            fact = re.split(r" Did you mean| Choose from|: give ", str(error))[0]
            inner = [each for each in table if each != "name" and _mentions(fact, each)] if type(table) is dict else []
            inner = ["name"] if " called " in fact and type(table) is dict and "name" in table else inner
            if len(inner) == 1:
                key = f"{key}.{inner[0]}"
            misplaced = len(inner) == 1 and " has no " in fact and _home(inner[0])
            raise self.error(key, f"{fact} {misplaced}" if misplaced else str(error)) from error


def _mentions(message: str, key: str) -> bool:
    return bool(re.search(rf"(?<![\w-]){re.escape(key)}(?![\w-])", message))


def _home(key: str) -> str | None:
    """TOML puts a key in whichever table was opened last."""
    if key in _KEYS:
        return f"In a job file, {key} belongs at the top, above the first [table]."
    tables = [name for name, keys in _KEYS.items() if isinstance(keys, dict) and _SINGULARS.get(key, key) in keys]
    return f"In a job file, {key} belongs under [{tables[0]}]." if tables else None
