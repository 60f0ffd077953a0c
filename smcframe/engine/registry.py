"""Parts by name. Built-in parts and third parties' come in by the same entry points."""

from __future__ import annotations

import inspect
import re
import sys
import threading
import typing
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import Any

import attrs
import pluggy

from smcframe.distributions import Distribution
from smcframe.engine import hookspecs
from smcframe.engine.interfaces import Proposal, Resampler, Smoother
from smcframe.engine.method import Method
from smcframe.engine.parallel import Executor
from smcframe.errors import OptionError, PluginError, SmcError, UnknownNameError, suggest, warn
from smcframe.model.base import Model
from smcframe.model.parameters import bind, lookup, parameters

KINDS: dict[str, type] = {
    "model": Model,
    "proposal": Proposal,
    "method": Method,
    "resampler": Resampler,
    "smoother": Smoother,
    "executor": Executor,
    "distribution": Distribution,
}
EXACT_METHODS = ("kalman", "extended-kalman", "unscented-kalman", "grid")
RESERVED_METHODS = ("auto", "particles", *EXACT_METHODS)


@attrs.frozen
class Entry:
    """A registered part."""

    kind: str
    name: str
    factory: Callable[..., Any]
    source: str
    """The distribution that it came from. `source:name` picks it when another has the same name."""
    version: str

    @property
    def options(self) -> dict[str, Any]:
        """Each option's default, or `inspect.Parameter.empty` for one that must be given."""
        return options_of(self.factory)


class Registry:
    """The plugins and their parts. A broken plugin is named in `problems`, and harms no other."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.problems: dict[str, str] = {}
        self.manager = pluggy.PluginManager("smcframe")
        self.manager.add_hookspecs(hookspecs)
        self.manager.add_hookspecs(sys.modules[__name__])
        self._origin = ("__main__", "")

    def add(self, name: str, part: Callable[..., Any]) -> None:
        """Registers a class, or a function that is annotated to return one. Its base class gives its kind."""
        if not isinstance(name, str) or not name or ":" in name:
            raise PluginError(f"{name!r} cannot name a part: use text with no colon, such as 'my-resampler'.")
        made = part if isinstance(part, type) or not callable(part) else typing.get_type_hints(part).get("return")
        kinds = [kind for kind, base in KINDS.items() if isinstance(made, type) and issubclass(made, base)]
        if not kinds:
            raise PluginError(
                f"{part!r}, added as {name!r}, is not a part: add a subclass of one of "
                f"{', '.join(base.__name__ for base in KINDS.values())} (the class, not an instance)."
            )
        entry = Entry("method" if "method" in kinds else kinds[0], name, part, *self._origin)
        if entry.kind == "method" and name in RESERVED_METHODS:
            raise PluginError(f"{name!r} cannot name a method, since the command's --method has that value already.")
        # Adding a name again from the same source, as a notebook's cell does, replaces it.
        self.entries = [each for each in self.entries if attrs.evolve(each, factory=part) != entry] + [entry]

    def register(self, plugin: object, source: str | None = None, version: str = "") -> None:
        """Takes in a module or an object with hooks. If it is at fault, nothing of it stays."""
        entries = self.entries
        origin = self._origin
        self._origin = (source or getattr(plugin, "__name__", type(plugin).__name__), version)
        if self.manager.is_registered(plugin):
            self.manager.unregister(plugin)
        try:
            self.manager.register(plugin, f"{self._origin[0]} ({id(plugin):x})")
            self.manager.check_pending()
            others = self.manager.get_plugins() - {plugin}
            self.manager.subset_hook_caller("smcframe_register", others)(registry=self)
        except BaseException as error:
            self.entries = entries
            if self.manager.is_registered(plugin):
                self.manager.unregister(plugin)
            if isinstance(error, pluggy.PluginValidationError):
                raise PluginError(str(error)) from None
            raise
        finally:
            self._origin = origin

    def unregister(self, plugin: object) -> None:
        """Stops calling a plugin's hooks."""
        self.manager.unregister(plugin)

    def load_entry_points(self) -> None:
        """pluggy's own loader stops at the first broken plugin without naming it, and has no fixed order."""
        for source, version, point in self._installed():
            try:
                plugin = point.load()
                self.register(plugin, source, version)
                if not self.manager.get_hookcallers(plugin):
                    self.unregister(plugin)
                    raise PluginError("it has no hooks: mark smcframe_register with @smc.hookimpl.")
            except (Exception, SystemExit) as error:
                self.problems[f"{source} ({point.value})"] = f"{type(error).__name__}: {error}"

    def _installed(self) -> list[tuple[str, str, metadata.EntryPoint]]:
        """smcframe's own come first, since a plugin may use them by name as it is imported.

        `metadata.entry_points` would raise if any distribution at all had a damaged list.
        """
        found: dict[str, list[tuple[str, str, metadata.EntryPoint]]] = {}
        for distribution in metadata.distributions():
            listing = ""
            try:
                if "[smcframe]" in (listing := distribution.read_text("entry_points.txt") or ""):
                    name = _normalised(distribution.name)
                    points = distribution.entry_points.select(group="smcframe")
                    found.setdefault(name, [(name, distribution.version, point) for point in points])
            except Exception as error:
                if listing:
                    place = getattr(distribution, "_path", distribution)
                    self.problems[f"at {place}"] = f"its metadata cannot be read ({type(error).__name__}: {error})"
        return sorted(
            (each for group in found.values() for each in group),
            key=lambda each: (each[0] != "smcframe", each[0], each[2].name),
        )

    def find(self, kind: str, name: str) -> Entry:
        """The part of this kind called `name`, or `source:name`."""
        source, colon, bare = name.rpartition(":")
        named = [each for each in self.entries if each.name == bare]
        named = [each for each in named if not colon or _normalised(each.source) == _normalised(source)]
        found = [each for each in named if each.kind == kind]
        if len(found) == 1:
            return found[0]
        if found:
            choices = " or ".join(repr(f"{each.source}:{each.name}") for each in found)
            raise PluginError(f"Several plugins have a {kind} called {name!r}: pick one, as {choices}.")
        other = f" That is the name of a {named[0].kind}." if named else ""
        broken = "".join(f" The plugin {each} failed to load: {why}" for each, why in self.problems.items())
        hint = suggest(name, sorted({each.name for each in self.entries if each.kind == kind}))
        raise UnknownNameError(f"There is no {kind} called {name!r}.{other} {hint}{broken}")

    def name_of(self, part: object) -> str | None:
        """The first name under which a part's own class is registered. Stored settings hold this one."""
        return next((each.name for each in self.entries if each.factory is type(part)), None)


@hookspecs.hookspec
def smcframe_register(registry: Registry) -> None:
    """Adds named parts, with `registry.add(name, part)`."""


def _normalised(source: str) -> str:
    """As installers compare the names of distributions."""
    return re.sub(r"[-_.]+", "-", source).lower()


_loading = threading.RLock()
_registry: Registry | None = None


def registry() -> Registry:
    """The registry of this process. The installed plugins are loaded at the first call."""
    global _registry
    with _loading:
        if _registry is None:
            _registry = Registry()  # before they load, since a plugin may ask for it
            try:
                _registry.load_entry_points()
            except BaseException:
                _registry = None
                raise
            # Only now, or a warning that is turned into an error would cost the plugins that come later.
            for name, reason in _registry.problems.items():
                warn(f"The plugin {name} is broken, and was left out: {reason}")
        return _registry


def options_of(factory: object) -> dict[str, Any]:
    """Each option's default. A part that is already made has none."""
    arguments = inspect.signature(factory).parameters.values() if callable(factory) else ()
    return {each.name: each.default for each in arguments if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)}


def build(factory: Callable[..., Any], name: str, options: Mapping[str, Any]) -> Any:
    """Calls a class or function with the options that it takes, and binds the rest as parameters' paths."""
    known = options_of(factory)
    takes_any = len(known) < len(inspect.signature(factory).parameters)
    direct = {key: value for key, value in options.items() if key in known or (takes_any and key.isidentifier())}
    paths = {key: value for key, value in options.items() if key not in direct}
    if inspect.isabstract(factory):
        lacking = " and ".join(sorted(getattr(factory, "__abstractmethods__", ())))
        raise OptionError(f"{name} is incomplete: define {lacking} in it.")
    made = None
    try:
        for key, default in known.items():
            if default is inspect.Parameter.empty and key not in direct and not paths:
                raise OptionError(f"{name} needs the option {key}=.")
        return bind(made := factory(**direct), paths)
    except (UnknownNameError, TypeError, ValueError) as error:
        unknown = [key for key in paths if key.isidentifier() and not _has_path(made, key)]
        if isinstance(error, UnknownNameError | TypeError) and unknown:
            hint = suggest(unknown[0], {**known, **parameters(made)})
            raise OptionError(f"{name} has no option {unknown[0]!r}. {hint}") from None
        if isinstance(error, SmcError):
            raise
        given = ", ".join(f"{key}={value!r}" for key, value in direct.items())
        raise OptionError(f"{name} refuses {given}: {error}") from error


def _has_path(part: Any, path: str) -> bool:
    try:
        lookup(part, path)
    except UnknownNameError:
        return False
    return True


def resolve(kind: str, part: Any, options: Mapping[str, Any]) -> Any:
    """A part from a registered name, a class or an instance, with options."""
    base = KINDS[kind]
    if isinstance(part, str):
        return build(registry().find(kind, part).factory, f"The {kind} {part!r}", options)
    if isinstance(part, type) and issubclass(part, base):
        return build(part, part.__name__, options)
    if isinstance(part, base):
        return bind(part, options)
    raise OptionError(
        f"{part!r} is not a {kind}: give a registered name, or an instance of a subclass of smc.{base.__name__}."
    )
