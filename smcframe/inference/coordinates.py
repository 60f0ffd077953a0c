"""The parameters that users name, as the single numbers between bounds that a search or a chain moves.

A number is its own coordinate, and a vector has one for each element. Shares p1, ..., pk that add up to 1 have k - 1,
by stick breaking: each is the share that its element takes of what the earlier ones left, which lies in (0, 1). In a
panel, a specific parameter has its coordinates once for each series.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.errors import OptionError, UnknownNameError, suggest
from smcframe.inference.likelihood import Source, bare, made
from smcframe.pipeline.jobs.collection import own_name
from smcframe.pipeline.jobs.likelihoods import Values
from smcframe.pipeline.pipeline import Pipeline
from smcframe.support.validation import among, is_number

Key = str | tuple[str, ...]
SIMPLEX = "simplex"
_SUM_TOLERANCE = 1e-3


class Parameters(dict[str, Any]):
    """Values by name: a number, a vector, or for a specific parameter a mapping from the series' names to those.

    `flat` has each single number under its own name, such as `beta[2]` or `mu[London]`. Those names work here too.
    """

    flat: dict[str, Any]

    def __missing__(self, name: str) -> Any:
        return self.flat[name]


@attrs.frozen
class Group:
    """The parameters under one key of the bounds or the priors."""

    key: Key
    paths: tuple[str, ...]
    vector: type | None = None
    """The type of the vector whose elements they are, if they are one's."""
    simplex: bool = False
    shape: tuple[int, ...] = ()
    """That of the vector, if it is a column such as `(sites, 1)`, whose last axis stands for the particles."""

    @classmethod
    def of(cls, key: Any, value: Any, simplex: bool) -> Group:
        """`value` is one that the key may have, if any is known."""
        if isinstance(key, tuple) and key and all(isinstance(each, str) for each in key):
            group = cls(key, key, None, simplex)
        elif not isinstance(key, str):
            raise OptionError(f"{key!r} is not a parameter's name: give a name in text, or a tuple of names.")
        elif isinstance(value, np.ndarray) and value.shape[1:][-1:] == (1,) and _is_vector(value.ravel()):
            paths = (key + "".join(f"[{at}]" for at in place) for place in np.ndindex(value.shape))
            group = cls(key, tuple(paths), np.ndarray, simplex, value.shape)
        elif _is_vector(value):
            kind = type(value) if type(value) in (list, np.ndarray) else tuple
            group = cls(key, tuple(f"{key}[{at}]" for at in range(len(value))), kind, simplex)
        else:
            group = cls(key, (key,), None, simplex)
        if simplex and len(group.paths) < 2:
            raise OptionError(
                f"{key!r} cannot be a simplex, which needs two shares or more: name a vector, or a tuple of "
                "parameters. If a function makes the pipeline, give the vector in start=."
            )
        return group

    @property
    def names(self) -> tuple[str, ...]:
        """What the user calls its values."""
        return (str(self.key),) if self.vector else self.paths

    @property
    def coordinates(self) -> tuple[str, ...]:
        return (self.paths[0], *(f"share of {path}" for path in self.paths[1:-1])) if self.simplex else self.paths

    def bounds(self, given: Any) -> dict[str, Any]:
        """Those of each coordinate. Either end may be one value for all the elements, or a value for each."""
        if self.simplex or len(self.paths) == 1 or not (isinstance(given, tuple | list) and len(given) == 2):
            return dict.fromkeys(self.coordinates, (0, 1) if self.simplex else given)
        ends = [list(end) if np.ndim(end) == 1 else [end] * len(self.paths) for end in given]
        if any(len(end) != len(self.paths) for end in ends):
            raise OptionError(
                f"The bounds of {self.key!r} are {given!r}, and it has {len(self.paths)} elements: give (low, high), "
                "where each is None, a number, or a list with a number for each element."
            )
        return dict(zip(self.paths, zip(*ends, strict=True), strict=True))

    def values(self, coordinates: Values) -> list[Any]:
        """The value at each path. They may be arrays."""
        if all(path in coordinates for path in self.paths):
            return [coordinates[path] for path in self.paths]
        left, values = 1.0, []
        for name in self.coordinates:
            values.append(left * coordinates[name])
            left = left * (1.0 - coordinates[name])
        return [*values, left]

    def log_slope(self, coordinates: Values) -> float:
        """The log determinant of the derivative of `values`, with a simplex's last value left out."""
        names = self.coordinates if self.simplex else ()
        return sum((len(names) - at) * math.log1p(-coordinates[name]) for at, name in enumerate(names, 1))

    def named(self, values: Sequence[Any]) -> dict[str, Any]:
        if self.vector is None:
            return dict(zip(self.paths, values, strict=True))
        if self.shape:
            return {str(self.key): np.reshape(values, (*self.shape[:-1], -1))}
        return {str(self.key): np.array(values) if self.vector is np.ndarray else self.vector(values)}

    def at(self, values: Sequence[Any]) -> dict[str, Any]:
        """The coordinates of these values. A share of zero is raised a little, to lie inside the simplex."""
        if not self.simplex:
            return dict(zip(self.paths, values, strict=True))
        if not all(is_number(each) and each >= 0 for each in values):
            return {name: 1 / (len(self.paths) - at) for at, name in enumerate(self.coordinates)}
        shares = np.where(np.equal(values, 0), 1e-4 * (sum(values) or 1.0), values)
        return dict(zip(self.coordinates, (shares / np.cumsum(shares[::-1])[::-1]).tolist(), strict=False))

    def given(self, start: Values) -> dict[str, Any]:
        """The coordinates that a start gives, by the whole vector's name or by the elements' paths."""
        found = {path: start[path] for path in self.paths if path in start}
        if self.key in start and self.key not in self.paths:
            whole = start[self.key]  # type: ignore[index]
            if self.shape:
                whole = [whole] * len(self.paths) if is_number(whole) else np.ravel(whole)
            if not _is_vector(whole) or len(whole) != len(self.paths):
                raise OptionError(f"The start has {self.key}={whole!r}: give a list of {len(self.paths)} numbers.")
            found = dict(zip(self.paths, whole, strict=True)) | found
        if not (found and self.simplex):
            return found
        values = [found.get(path) for path in self.paths]
        if not all(is_number(each) and each > 0 for each in values) or abs(sum(values) - 1) > _SUM_TOLERANCE:  # type: ignore[operator, arg-type]
            raise OptionError(f"The start has {self.key}={values}: give every share, above 0 and adding up to 1.")
        return self.at(values)


@attrs.frozen
class Coordinates:
    groups: tuple[Group, ...]
    specific: tuple[Group, ...] = ()
    series: tuple[Hashable, ...] = ()
    """The names of a panel's series."""

    @classmethod
    def of(cls, source: Source, bounds: Any, start: Any, specific: Any = ()) -> Coordinates:
        """A vector's length is that of the pipeline's own value. If a function makes the pipeline, it is `start`'s."""
        if not (isinstance(bounds, Mapping) and bounds):
            raise OptionError(f"The bounds are {bounds!r}: give them by name, such as {{'sigma': (0, None)}}.")
        groups = {}
        for key, given in bounds.items():
            if isinstance(given, str) and given != SIMPLEX:
                raise OptionError(f'The bounds of {key!r} are {given!r}: give (low, high), or "{SIMPLEX}".')
            value = start.get(key) if isinstance(start, Mapping) else None
            value = next(iter(value.values()), None) if isinstance(value, Mapping) else value
            value = source.get(key) if isinstance(source, Pipeline) and isinstance(key, str) else value
            groups[key] = Group.of(key, value, isinstance(given, str))
        paths = [path for group in groups.values() for path in group.paths]
        for path in (each for each in paths if paths.count(each) > 1):
            raise OptionError(f"{path!r} is named twice, alone or within a vector: name each parameter once.")
        keys = [specific] if isinstance(specific, str) or not isinstance(specific, Iterable) else list(specific)
        for key in (each for each in keys if not among(each, groups)):
            raise UnknownNameError(f"specific names {key!r}, which has no bounds. {suggest(key, groups)}")
        return cls(tuple(groups.values()), tuple(group for key, group in groups.items() if key in keys))

    @property
    def own(self) -> tuple[str, ...]:
        """The coordinates that each series has for itself."""
        return tuple(name for group in self.specific for name in group.coordinates)

    @property
    def local(self) -> tuple[str, ...]:
        """The coordinates that one series depends on."""
        return tuple(name for group in self.groups for name in group.coordinates)

    @property
    def every_path(self) -> list[str]:
        return [path for group in self.groups for path in group.paths]

    def plain(self) -> Coordinates:
        """The same with a coordinate for each share of a simplex, as for values that need not add up to 1."""
        groups, specific = (
            tuple(attrs.evolve(g, simplex=False) for g in each) for each in (self.groups, self.specific)
        )
        return Coordinates(groups, specific, self.series)

    def copies(self, name: str) -> list[str]:
        """A coordinate's name for each series if it is specific, and otherwise its one name."""
        return [own_name(name, each) for each in self.series] if name in self.own else [name]

    def places(self) -> np.ndarray:
        """`(series, local)`: where in a point each series has its coordinates. With nothing specific it has one row."""
        counts = np.array([len(self.copies(name)) for name in self.local])
        return np.cumsum(counts) - counts + np.minimum(np.arange(counts.max())[:, None], counts - 1)

    def bounds(self, given: Mapping[Any, Any]) -> dict[str, Any]:
        """Those of each local coordinate."""
        return {name: each for group in self.groups for name, each in group.bounds(given[group.key]).items()}

    def source(self, source: Source) -> Source:
        """What makes the pipeline from the local coordinates."""
        is_plain = isinstance(source, Pipeline) and source._recipe is None
        if any(group.simplex or group.shape or (group.vector and not is_plain) for group in self.groups):
            return Reparametrised(bare(source) if isinstance(source, Pipeline) else source, Coordinates(self.groups))
        return source

    def current(self, source: Source) -> dict[str, Any]:
        """The local coordinates of a pipeline's own values."""
        groups = self.groups if isinstance(source, Pipeline) else ()
        return {k: v for g in groups for k, v in g.at([_current(source, path) for path in g.paths]).items()}

    def given(self, start: Any, series: Hashable = None) -> dict[str, Any]:
        """The local coordinates that a start gives to one series. A value may be a mapping by series."""
        if not isinstance(start, Mapping):
            raise OptionError(f"A start is {start!r}: give values by name.")
        groups = {name: group for group in self.groups for name in (group.key, *group.paths)}
        own = {}
        for name, value in start.items():
            if name not in groups:
                raise UnknownNameError(f"The start names {name!r}, which is not fitted. {suggest(name, groups)}")
            if not (isinstance(value, Mapping) and groups[name] in self.specific):
                own[name] = value
                continue
            for other in (each for each in value if self.series and each not in self.series):
                raise UnknownNameError(f"The start of {name} names no series: {other!r}. {suggest(other, self.series)}")
            if series in value or (value and not self.series):
                own[name] = value[series] if self.series else next(iter(value.values()))
        return {name: value for group in self.groups for name, value in group.given(own).items()}

    def paths(self, values: Values) -> dict[str, Any]:
        """The value at each path, from the local coordinates. A column is given whole."""
        found: dict[str, Any] = {}
        for group in self.groups:
            own = group.values(values)
            found |= group.named(own) if group.shape else dict(zip(group.paths, own, strict=True))
        return found

    def flat(self, values: Values) -> dict[str, Any]:
        """The same from all the coordinates, with each specific path once for each series."""
        found: dict[str, Any] = {}
        for group in self.groups:
            for series, each in self._by_series(group, values).items():
                names = [own_name(path, series) if group in self.specific else path for path in group.paths]
                found |= dict(zip(names, each, strict=True))
        return found

    def named(self, values: Values) -> Parameters:
        """All the coordinates in the form in which users name them."""
        found = Parameters()
        found.flat = self.flat(values)
        for group in self.groups:
            each = {series: group.named(own) for series, own in self._by_series(group, values).items()}
            for name in group.names:
                found[name] = {k: v[name] for k, v in each.items()} if group in self.specific else each[None][name]
        return found

    def _by_series(self, group: Group, values: Values) -> dict[Hashable, list[Any]]:
        if group not in self.specific:
            return {None: group.values(values)}
        return {s: group.values({name: values[own_name(name, s)] for name in group.coordinates}) for s in self.series}


@attrs.frozen(eq=False)
class Reparametrised:
    """A function from the local coordinates to the pipeline, for a source that takes whole vectors or shares."""

    source: Source
    coordinates: Coordinates

    def __call__(self, values: Values, /) -> Pipeline | None:
        is_plain = isinstance(self.source, Pipeline) and self.source._recipe is None
        return made(self.source, self.coordinates.paths(values) if is_plain else dict(self.coordinates.named(values)))


def _is_vector(value: Any) -> bool:
    is_listed = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim == 1)
    return is_listed and len(value) > 0 and all(map(is_number, value))


def _current(pipeline: Any, name: str) -> Any:
    value = pipeline.get(name)
    if not (value is None or is_number(value)):
        raise OptionError(
            f"{name!r} is a {type(value).__name__}, and only a number or a vector of numbers can be fitted: name one "
            f"inside it, as in '{name}[0]' or '{name}.name'."
        )
    return value
