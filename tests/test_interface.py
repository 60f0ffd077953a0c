"""Holds the public interface: the reference's modules, the registered parts and the command's flags.

`interface.txt` has a line for each name. Run this file to record additions. A line may be removed or changed only if
every program that was written against it still works.
"""

import ast
import importlib
import inspect
import re
import textwrap
from pathlib import Path

from smcframe.cli import arguments
from smcframe.parts import registry

RECORD = Path(__file__).with_name("interface.txt")
PAGES = sorted((Path(__file__).parents[1] / "docs" / "reference").glob("*.rst"))
MODULES = {
    name: left_out.split(", ")
    for page in PAGES
    for name, left_out in re.findall(r"automodule:: (\S+)(?:\s+:exclude-members: (.*))?", page.read_text())
}
CLASSES = {
    name: left_out.split(", ")
    for page in PAGES
    for name, left_out in re.findall(r"autoclass:: (\S+)\s+:exclude-members: (.*)", page.read_text())
}
"""Those with a list of their own, since a module's list would hide the same names in its other classes."""
CONSTRUCTED = re.compile(
    r"smcframe_models|smcframe\.(distributions\.(?!Noise)|proposals|methods|resamplers|smoothers|executors)"
    r"|.*\.(Pipeline|Sites|Analysis|SelfOrganizing|Switch|Switching|Unknown|Checkpoint|Collection|IteratedFiltering"
    r"|Cloud|Estimate|Gaussian|Sample|Team)$"
)
"""The classes that users call. The others are made for them."""


def is_plain(value):
    return all(map(is_plain, value)) if type(value) is tuple else isinstance(value, int | float | str | None)


def signature(function):
    """Without annotations, and with plain defaults alone, whose text is the same under every version of Python."""
    parameters = [
        each.replace(
            annotation=each.empty, default=each.default if each.default is each.empty or is_plain(each.default) else ...
        )
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...")


def is_ours(thing):
    return thing.__module__.startswith("smcframe")


def attributes(kind):
    """What its instances hold and the class need not: the annotated fields, and all that a method assigns to self."""
    found = set()
    for base in filter(is_ours, kind.__mro__):
        found |= inspect.get_annotations(base).keys()
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                found |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return found


def members(kind, public):
    """Those that it does not have from a public base class."""
    own = {name: each for base in reversed(kind.__mro__) if is_ours(base) for name, each in vars(base).items()}
    inherited = {name for base in kind.__mro__[1:] if base in public for name in dir(base)}
    held = attributes(kind).difference(*(attributes(base) for base in kind.__mro__[1:] if base in public))
    own = dict.fromkeys(held) | own
    for name in sorted(name for name in own.keys() - inherited if not name.startswith("_")):
        abstract = " abstract" * (name in getattr(kind, "__abstractmethods__", ()))
        is_method = inspect.isfunction(own[name]) or isinstance(own[name], classmethod | staticmethod)
        yield name, (signature(getattr(kind, name)) if is_method else "") + abstract


def names():
    modules = list(map(importlib.import_module, MODULES))
    public = [getattr(module, name) for module in modules for name in module.__all__]
    for module in modules:
        for name in module.__all__:
            path = f"{module.__name__}.{name}"
            value = getattr(module, name)
            left_out = CLASSES.get(path, MODULES[module.__name__])
            if inspect.isfunction(value):
                yield path + signature(value)
            elif name in left_out or not (inspect.isclass(value) and is_ours(value)):
                yield path
            else:
                constructed = CONSTRUCTED.match(path) and not inspect.isabstract(value)
                yield path + (signature(value) if constructed else "")
                bases = (base for base in value.__mro__[1:] if base in public or issubclass(base, BaseException))
                yield from (f"{path} is a {base.__name__}" for base in bases)
                yield from (f"{path}.{each}{form}" for each, form in members(value, public) if each not in left_out)


def interface():
    parts = [f"{e.kind} {e.name}{signature(e.factory)}" for e in registry().entries if e.source == "smcframe"]
    commands = arguments._parser()[1]
    flags = [f"command {name} {flag}" for name, each in commands.items() for flag in each._option_string_actions]
    return sorted([*names(), *parts, *flags])


def test_nothing_that_was_promised_has_gone_or_changed():
    assert sorted(set(RECORD.read_text().splitlines()) - set(interface())) == []


def test_nothing_is_public_by_accident():
    assert sorted(set(interface()) - set(RECORD.read_text().splitlines())) == []


def test_fields_and_attributes_of_instances_are_seen():
    taught = ["Context.share", "Context.dynamics", "Share.total", "Team.communicator"]
    assert {f"smcframe.parts.{each}" for each in taught} | {"smcframe.inference.Posterior.draws"} <= set(interface())
    assert "smcframe.parts.Context.backend" not in interface()


if __name__ == "__main__":
    RECORD.write_text("\n".join(interface()) + "\n")
