"""From the plain values of a job to Python's: distributions, arrays, and what a user's own file holds."""

from __future__ import annotations

import ast
import functools
import hashlib
import importlib
import re
import sys
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe import distributions
from smcframe.cli.console import users_line
from smcframe.cli.toml import CODE
from smcframe.engine.registry import build, registry
from smcframe.errors import ModelError, OptionError, SmcError, UnknownNameError, suggest

_DISTRIBUTIONS = {
    name: getattr(distributions, name) for name in distributions.__all__ if name not in ("Distribution", "Noise")
}
_CALL = re.compile(r"\s*([A-Z]\w*)\(.*\)\s*", re.DOTALL)
_USERS = "_smcframe_user_"
MARKS = ("class", "function", "array", "none", "text")
"""A table with one of these keys stands for a single value."""


def decoded(value: Any) -> Any:
    """The value that a job's text, list or table stands for."""
    if isinstance(value, list):
        return [decoded(each) for each in value]
    if isinstance(value, str):
        return distribution(value) if _CALL.fullmatch(value) else value
    if not isinstance(value, Mapping):
        return value
    if "class" in value:
        options = {key: decoded(each) for key, each in value.items() if key != "class"}
        return build(named(value["class"]), str(value["class"]), options)
    match list(value.items()):
        case [("function", name)]:
            return named(name)
        case [("array", given)]:
            return _array(given)
        case [("none", True)]:
            return None
        case [("text", str(text))]:
            return text
    return {key: decoded(each) for key, each in value.items()}


def encoded(value: Any) -> Any:
    """What `decoded` turns back into a value that a model's `suited_to` gave."""
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": value.tolist()}
    if isinstance(value, np.ndarray | np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [encoded(each) for each in value]
    if isinstance(value, Mapping):
        return {str(key): encoded(each) for key, each in value.items()}
    if isinstance(value, str):
        return {"text": value} if _CALL.fullmatch(value) else value
    if value is None or isinstance(value, int | float):
        return {"none": True} if value is None else value
    if not attrs.has(kind := type(value)):
        raise OptionError(f"suited_to gave {value!r:.80}, which a job file cannot hold: return numbers and lists.")
    home = getattr(sys.modules[kind.__module__], "__file__", "") if _USERS in kind.__module__ else kind.__module__
    name = kind.__name__ if getattr(distributions, kind.__name__, None) is kind else f"{home}:{kind.__qualname__}"
    return {"class": name} | {
        each.alias: encoded(getattr(value, each.name)) for each in attrs.fields(kind) if each.init
    }


def distribution(text: str) -> Any:
    """One written as in Python, such as `Uniform(-8, -2)`. The text is parsed, and never run."""
    try:
        return _literal(ast.parse(text.strip(), mode="eval").body)
    except SmcError:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError) as error:
        reason = f" ({error})" if isinstance(error, TypeError) else ""
        raise OptionError(f"{text!r:.80} is not a distribution{reason}: write one as in Normal(0, 1.5).") from None


def _literal(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        keywords = {str(each.arg): _literal(each.value) for each in node.keywords}
        return _distribution_class(node.func.id)(*map(_literal, node.args), **keywords)
    if isinstance(node, ast.List | ast.Tuple):
        return [_literal(each) for each in node.elts]
    return float(ast.unparse(node)) if ast.unparse(node) in ("inf", "-inf") else ast.literal_eval(node)


def _distribution_class(name: str) -> Any:
    """A built-in one; or else a plugin's, by its registered name or its class's."""
    entries = [each for each in registry().entries if each.kind == "distribution"]
    known = {key: each.factory for each in entries for key in (each.name, each.factory.__name__)} | _DISTRIBUTIONS
    if name not in known:
        raise UnknownNameError(f"There is no distribution {name!r}. {suggest(name, known)}")
    return known[name]


def _array(given: Any) -> np.ndarray:
    try:
        array = np.load(given, allow_pickle=False) if isinstance(given, str) else np.array(given)
    except (OSError, ValueError, EOFError) as error:
        raise OptionError(f"The array {given!r:.80} cannot be read: {error}") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise OptionError(f"The array {given!r:.80} is not one of numbers: give lists of them, or a .npy file.")
    return array


def named(name: Any) -> Any:
    """What `file.py:Name`, `package.module:Name` or a distribution's name refers to."""
    if not isinstance(name, str) or (":" not in name and not name.replace("-", "_").isidentifier()):
        raise OptionError(f"{name!r} does not say what to use: write it as in my_model.py:MyModel.")
    if ":" not in name:
        return _distribution_class(name)
    where, _, attribute = name.rpartition(":")
    module = _from_file(Path(where)) if CODE.fullmatch(name) else _installed(where)
    try:
        return functools.reduce(getattr, attribute.split("."), module)
    except AttributeError:
        own = [key for key, each in vars(module).items() if getattr(each, "__module__", None) == module.__name__]
        raise UnknownNameError(f"{where} has nothing called {attribute!r}. {suggest(attribute, own)}") from None


def _installed(name: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except (ImportError, ValueError, TypeError) as error:
        raise OptionError(f"{name!r} cannot be imported ({error}): for a file, write {name}.py.") from None


def _from_file(path: Path) -> types.ModuleType:
    if not path.is_file():
        near = sorted(each.name for each in path.parent.glob("*.py"))
        raise OptionError(f"There is no file {path}. {suggest(path.name, near) if near else ''}".strip())
    return _executed(path.resolve(), path.read_bytes())


@functools.cache
def _executed(path: Path, source: bytes) -> types.ModuleType:
    """The file as a module, which can import its neighbours as a script can."""
    # A name of its own, lest a file called `random.py` take the place of another module.
    name = f"{_USERS}{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise CodeError(f"{error.filename}, line {error.lineno}: {type(error).__name__}: {error.msg}.") from error
    except Exception as error:
        raise CodeError(f"{users_line(error) or path}: {type(error).__name__}: {error}") from error
    return module


class CodeError(ModelError, ImportError):
    """A user's file failed as it was loaded."""
