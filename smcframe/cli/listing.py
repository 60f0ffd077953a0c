"""`smcframe list`: the registered parts, and the plugins that are broken."""

from __future__ import annotations

import argparse
import inspect
import warnings
from typing import Any

import attrs

from smcframe import parameters
from smcframe.cli.console import Console, wrapped
from smcframe.engine.registry import KINDS, Entry, registry
from smcframe.engine.settings import plain
from smcframe.errors import UnknownNameError, suggest


def command(options: argparse.Namespace, console: Console) -> None:
    with warnings.catch_warnings(action="ignore"):  # they are listed below
        found = registry()
    entries = sorted(found.entries, key=lambda entry: (list(KINDS).index(entry.kind), entry.name, entry.source))
    wanted = options.what
    named = [each for each in entries if wanted in (each.name, f"{each.source}:{each.name}")]
    chosen = named or [each for each in entries if wanted in (None, each.kind, f"{each.kind}s")]
    if wanted and not chosen:
        known = dict.fromkeys([*(f"{each.kind}s" for each in entries), *(each.name for each in entries)])
        raise UnknownNameError(f"There is no kind or part called {wanted!r}. {suggest(wanted, known)}")
    lines = []
    for kind in dict.fromkeys(each.kind for each in chosen):
        lines += [f"{kind}s", *(_described(each, bool(named)) for each in chosen if each.kind == kind), ""]
    if found.problems:
        lines += ["broken plugins", *(f"  {name}: {reason}" for name, reason in found.problems.items()), ""]
    if not named:
        lines.append("`smcframe list NAME` says more of one.")
    console.report("\n".join(lines).rstrip(), {"parts": [_facts(each) for each in chosen], "broken": found.problems})


def _described(entry: Entry, fully: bool) -> str:
    paragraphs = (inspect.getdoc(entry.factory) or "").split("\n\n")
    lines = [f"  {entry.name}  ({f'{entry.source} {entry.version}'.strip()})"]
    if fully:
        lines += [f"      {line}".rstrip() for line in "\n\n".join(paragraphs).splitlines()] + [""]
    elif paragraphs[0]:
        lines.append(wrapped(paragraphs[0], " " * 6, " " * 6))
    lists = {"options": entry.options, "parameters": _parameters(entry) if fully else {}}
    for title, values in lists.items():
        if values:
            text = ", ".join(name + _default(value) for name, value in values.items())
            lines.append(wrapped(text, f"      {title}: ", " " * 8))
    return "\n".join(lines)


def _parameters(entry: Entry) -> dict[str, Any]:
    """The numbers that `--set` reaches by a path."""
    if entry.kind != "model" or inspect.Parameter.empty in entry.options.values():
        return {}
    return {path: value for path, value in parameters(entry.factory()).items() if path not in entry.options}


def _default(value: Any) -> str:
    if value is inspect.Parameter.empty:
        return " (required)"
    if isinstance(value, bool):
        return f"={str(value).lower()}"
    return f"={value}" if isinstance(value, int | float | str) else ""


def _facts(entry: Entry) -> dict[str, Any]:
    required = [name for name, value in entry.options.items() if value is inspect.Parameter.empty]
    defaults = {k: None if k in required or v is attrs.NOTHING else plain(v) for k, v in entry.options.items()}
    return {
        "kind": entry.kind,
        "name": entry.name,
        "source": entry.source,
        "version": entry.version,
        "description": " ".join((inspect.getdoc(entry.factory) or "").split("\n\n")[0].split()),
        "options": defaults,
        "required": required,
    }
