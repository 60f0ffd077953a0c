"""A part under test, and the checks that every kind shares."""

from __future__ import annotations

import abc
import contextlib
import json
import pickle
import random
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe import Model, Result, bind, parameters
from smcframe.engine.registry import build, resolve
from smcframe.engine.settings import plain
from smcframe.errors import OptionError, SmcError
from smcframe.executors import serialization
from smcframe.support.validation import as_whole
from smcframe.testing.outcomes import ConformanceError, require

DATA = ("y", "times", "t0", "covariates")
BATCH = 23
"""The particles in a short use of a model or a distribution: more than a vector is likely to have rows."""


def _model(given: Model | str | None) -> Model | None:
    return None if given is None else resolve("model", given, {})


def _support(given: Any) -> tuple[float, float] | None:
    if given is not None and not (np.shape(given) == (2,) and given[0] < given[1]):
        raise OptionError(f"support is {given!r}: give (low, high). Either may be infinite.")
    return None if given is None else (float(given[0]), float(given[1]))


@attrs.frozen(kw_only=True, eq=False)
class Options:
    """Those of `check`."""

    model: Model | None = attrs.field(default=None, converter=_model)
    y: Any = None
    times: Any = None
    t0: Any = None
    covariates: Any = None
    particles: int = attrs.field(default=1000, converter=as_whole("particles", 100))  # type: ignore[misc]
    support: tuple[float, float] | None = attrs.field(default=None, converter=_support)
    effort: int = attrs.field(default=1, converter=as_whole("effort"))  # type: ignore[misc]
    seed: int = attrs.field(default=0, converter=as_whole("seed", 0))  # type: ignore[misc]
    expected_failures: Mapping[str, str] = attrs.Factory(dict)


class Subject(abc.ABC):
    """Each of `names` is a method that checks one thing. Making a subject runs nothing."""

    names: tuple[str, ...]
    takes: ClassVar[tuple[str, ...]] = ()
    """The options that matter to this kind, besides those that all take."""

    def __init__(self, part: Any, given: Options) -> None:
        self.part = part
        self.given = given

    @abc.abstractmethod
    def numbers(self, part: Any, seed: int) -> Mapping[Any, Any]:
        """All that a short use of the part, or of a copy, gives."""

    def refuse_other_options(self, names: Iterable[str]) -> None:
        for name in set(names) - {*self.takes, "effort", "seed", "expected_failures"}:
            raise OptionError(f"The checks of {type(self.part).__name__} have no use for {name}=: leave it out.")

    def seeding(self) -> None:
        before = _global_generators()
        first = self.numbers(self.part, self.given.seed)
        advice = "Draw only from the generator, noise or batch that it is given."
        require(_global_generators() == before, f"It draws from np.random or random, which no seed governs. {advice}")
        require_same(first, self.numbers(self.part, self.given.seed), "in two uses with one seed", advice)

    def purity(self) -> None:
        with unchanged(self.part, "The part", "A part holds nothing that evolves, or a run could not be resumed."):
            self.numbers(self.part, self.given.seed)

    def pickling(self) -> None:
        try:
            copy = serialization.loads(serialization.dumps(self.part))
        except Exception as error:
            raise ConformanceError(f"It cannot be sent to a worker: {error.__cause__ or error}.") from error
        found, expected = (self.numbers(each, self.given.seed) for each in (copy, self.part))
        require_same(found, expected, "between the part and a pickled copy", "Workers get such a copy.")

    def options(self) -> None:
        """A search sets options by their paths, and a saved result names its parts by their options in JSON."""
        advice = "Declare options as the fields of an @attrs.frozen class, whose converters accept what they give."
        stored = plain(self.part)
        try:
            copies = [bind(self.part, parameters(self.part))]
            if _is_data(stored["options"]):
                copies.append(build(type(self.part), "It", json.loads(json.dumps(stored["options"]))))
        except SmcError as error:
            raise ConformanceError(f"It cannot be made again from its own options. {error} {advice}") from error
        for copy in copies:
            require(plain(copy) == stored, f"Made again, its options {stored} became {plain(copy)}. {advice}")
        found, expected = (self.numbers(each, self.given.seed) for each in (copies[-1], self.part))
        require_same(found, expected, "between the part and one made from its recorded options", advice)


def _is_data(value: Any) -> bool:
    """Whether `plain` kept all of a value. It only describes functions, objects, large arrays and infinities."""
    if isinstance(value, dict):
        return not value.keys() & {"class", "function", "sha256"} and all(map(_is_data, value.values()))
    return all(map(_is_data, value)) if isinstance(value, list) else value not in ("inf", "-inf", "nan")


def _global_generators() -> bytes:
    return pickle.dumps((np.random.get_bit_generator().state, random.getstate()))  # type: ignore[attr-defined]


def records(result: Result) -> dict[Any, Any]:
    return {**result.columns, **result.extras, ("log likelihood",): result.log_likelihood}


def require_same(first: Mapping[Any, Any], second: Mapping[Any, Any], when: str, advice: str) -> None:
    for key in [*first, *second]:
        if (
            key not in first
            or key not in second
            or _contents(np.asarray(first[key])) != _contents(np.asarray(second[key]))
        ):
            raise ConformanceError(f"{' '.join(key) if isinstance(key, tuple) else key!r} differs {when}. {advice}")


@contextlib.contextmanager
def unchanged(value: Any, what: str, advice: str) -> Iterator[None]:
    before = dict(snapshot(value))
    yield
    require_unchanged(before, value, what, advice)


def require_unchanged(before: Mapping[str, Any], value: Any, what: str, advice: str) -> None:
    after = dict(snapshot(value))
    for path, contents in before.items():  # a new attribute is a cached property
        require(after.get(path) == contents, f"{what} changed{path and f' at {path}'}. {advice}")


def snapshot(value: Any, path: str = "", above: tuple[int, ...] = ()) -> Iterator[tuple[str, Any]]:
    """The contents of everything that a value holds, by path."""
    if id(value) in above or len(above) > 8:
        return
    inside: Iterable[tuple[str, Any]] = ()
    if isinstance(value, np.ndarray | np.generic | float):
        yield path, _contents(np.asarray(value))
    elif value is None or isinstance(value, int | str | bytes):
        yield path, value
    elif isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
        yield path, pickle.dumps(value)
    elif isinstance(value, Mapping | list | tuple | set):
        yield path, len(value)
        pairs = value.items() if isinstance(value, Mapping) else enumerate(value)
        inside = ((f"[{key!r}]", each) for key, each in pairs)
    elif attrs.has(type(value)):
        inside = ((f".{each.name}", getattr(value, each.name, None)) for each in attrs.fields(type(value)) if each.init)
    elif not above or not callable(value):
        inside = ((f".{name}", each) for name, each in getattr(value, "__dict__", {}).items())
    for step, each in inside:
        yield from snapshot(each, path + step, (*above, id(value)))


def _contents(array: np.ndarray) -> tuple[Any, ...]:
    return array.shape, array.dtype.str, repr(array.tolist()) if array.dtype.kind == "O" else array.tobytes()
