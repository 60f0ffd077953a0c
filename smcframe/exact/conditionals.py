"""An equation as one conditional distribution for each axis of the new state.

Arrays here have a dimension for each of the k old axes and then for each of the k new ones, of length 1 where
they do not vary. The common distributions' parameters are worked out at every node that they might depend on,
so a dimension along which they turn out to be constant is dropped with certainty.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.distributions import (
    Cauchy,
    Distribution,
    Laplace,
    Mixture,
    MultivariateNormal,
    Normal,
    PearsonVII,
    StudentT,
)
from smcframe.distributions.multivariate import cholesky_columns
from smcframe.errors import ModelError, UnsupportedError
from smcframe.exact.lattice import Cells, Lattice, reduced, varying
from smcframe.exact.weights import weights_of
from smcframe.graph import Factorization
from smcframe.model.signature import PREVIOUS

_LOCATION_FAMILIES = {Normal, Cauchy, Laplace, StudentT, PearsonVII}
Indices = Mapping[int, np.ndarray]
"""For some dimensions, each particle's node."""


@attrs.frozen(eq=False)
class LocationMixture:
    """A mixture of distributions that have a `loc`: for each, its class, its parameters and its `share`."""

    parts: list[tuple[type, dict[str, np.ndarray]]]

    @classmethod
    def normal(cls, loc: np.ndarray, scale: np.ndarray | None = None) -> LocationMixture:
        one = np.ones((1,) * loc.ndim)
        return cls([(Normal, {"share": one, "loc": reduced(loc), "scale": 0 * one if scale is None else scale})])

    @property
    def parents(self) -> set[int]:
        return {at for _, values in self.parts for array in values.values() for at in varying(array)}

    def distributions(
        self, indices: Indices, size: int
    ) -> Iterator[tuple[float | np.ndarray, Distribution, int | None]]:
        for kind, values in self.parts:
            own = {
                name: array[tuple(indices[at] if n > 1 else 0 for at, n in enumerate(array.shape))]
                for name, array in values.items()
            }
            yield own.pop("share"), kind(**own), None

    def moves(self, at: int, origins: np.ndarray) -> LocationMixture | None:
        """The distribution of the move from the old axis `at`, if it is the same from every node."""
        tolerance = 8 * np.finfo(float).eps * np.abs(origins).max()
        parts = [(kind, own | {"loc": reduced(own["loc"] - origins, tolerance)}) for kind, own in self.parts]
        return None if at in LocationMixture(parts).parents else LocationMixture(parts)

    def is_copy_of(self, origins: np.ndarray) -> bool:
        (kind, own), *others = self.parts
        return not others and kind is Normal and not own["scale"].any() and np.array_equal(own["loc"], origins)


@attrs.frozen(eq=False)
class GeneralConditional:
    """Any other distribution. The model is called again for each batch of nodes."""

    parents: set[int]
    call: Callable[[Indices, int], Distribution]
    row: int | None

    def distributions(
        self, indices: Indices, size: int
    ) -> Iterator[tuple[float | np.ndarray, Distribution, int | None]]:
        yield 1.0, self.call(indices, size), self.row


Conditional = LocationMixture | GeneralConditional


class EquationReader:
    """Turns `initial` or `transition`, at one moment, into a conditional distribution for each new axis."""

    def __init__(self, equation: Factorization, lattice: Lattice, moment: Moment) -> None:
        self.lattice = lattice
        self.count = len(lattice.axes)
        self.sizes = lattice.shape * 2
        self._equation = equation
        self._moment = moment
        self._numbers = {(axis.name, axis.row): at for at, axis in enumerate(lattice.axes)}
        self._sites = {
            site: [at for name, row in places for at in self._axes(name, row)]
            for site, (_, places) in equation._draws.items()
        }

    def nodes(self, dimension: int) -> np.ndarray:
        nodes = self.lattice.axes[dimension % self.count].cells.nodes
        return nodes.reshape(self.shape({dimension})).astype(np.float64)

    def shape(self, dimensions: Collection[int]) -> tuple[int, ...]:
        return tuple(size if at in dimensions else 1 for at, size in enumerate(self.sizes))

    def indices(self, dimensions: list[int], flat: np.ndarray) -> Indices:
        """The nodes with the given numbers, among all the combinations of some dimensions."""
        found = np.unravel_index(flat, [self.sizes[at] for at in dimensions]) if dimensions else ()
        return dict(zip(dimensions, found, strict=True))

    def conditionals(self) -> dict[int, Conditional]:
        """The conditional distribution of each new axis, by its number."""
        found: dict[int, Conditional] = {}
        for site, axes in sorted(self._sites.items()):
            found |= self._read(axes, site, found)
        drawn = set(found)
        for name in self._equation.laws:
            if axes := [at for at in self._axes(name) if at not in drawn]:
                found |= self._read(axes, name, drawn)
        for at, axis in enumerate(self.lattice.axes):
            if at not in found:
                source = self._numbers[axis.name.removeprefix(PREVIOUS), axis.row]
                found[at] = LocationMixture.normal(self.nodes(source if self._moment.t else source + self.count))
        return found

    def weights(self, at: int, conditional: Conditional, indices: Indices, size: int, cells: Cells) -> Any:
        """The masses of the new axis `at` in `cells`, given some nodes of its parents. See `weights_of`."""
        total = None
        for share, distribution, row in conditional.distributions(indices, size):
            weights = weights_of(distribution, row, size, cells)
            if not np.all(share == 1.0):
                weights *= np.reshape(np.where(share >= 0, share, np.nan), (-1, 1))
            faulty = np.flatnonzero(~np.isfinite(weights.sum(axis=1)))
            if len(faulty):
                raise self._fault(at, distribution, indices, faulty.item(0))
            total = weights if total is None else total + weights
        return total

    def _axes(self, name: str, row: int | None = None) -> list[int]:
        return list(self.lattice.of([name])) if row is None else [self._numbers[name, row]]

    def _call(self, key: int | str, indices: Indices, size: int) -> Any:
        """The distribution of a `step.draw` by its number, or what is returned for a component."""
        old = self.lattice.state(indices, size) if self._moment.t else {}
        new = self.lattice.state({at - self.count: each for at, each in indices.items()}, size)
        replay, given, step = self._equation._replayed(new, old, self._moment)
        if isinstance(key, int):
            return replay.drawn[key][0]
        if isinstance(given[key], Distribution):
            return given[key]
        return replay._spread(key, given[key], self.lattice.forms[key], step)

    def _read(self, axes: list[int], key: int | str, drawn: Collection[int]) -> dict[int, Conditional]:
        lattice = self.lattice
        laws = self._equation.laws
        names = {lattice.axes[at].name for at in axes}
        used = lattice.of(names.union(*(laws[name].given for name in names)))
        parents = [
            *lattice.of(set().union(*(laws[name].depends_on for name in names))),
            *(self.count + at for at in used if at in drawn),
        ]
        shape = self.shape(parents)
        size = math.prod(shape)
        lattice.require(size * (4 + 3 * self.count), f"the equation of {lattice.axes[axes[0]].label!r}")
        source = self._call(key, self.indices(parents, np.arange(size)), size)

        def spread(values: Any, row: int) -> np.ndarray:
            rows = np.atleast_2d(np.asarray(values, np.float64))
            own = rows[min(row, len(rows) - 1)]
            return reduced(own.reshape(shape if len(own) == size else (1,) * len(shape)))

        if not isinstance(source, Distribution):
            return {at: LocationMixture.normal(spread(source, lattice.axes[at].row or 0)) for at in axes}
        if isinstance(source, MultivariateNormal):
            return self._normal_rows(source, axes, spread)
        if parts := _located_parts(source, len(axes)):
            return {
                at: LocationMixture([(kind, {n: spread(a, row) for n, a in own.items()}) for kind, own in parts])
                for row, at in enumerate(axes)
            }
        self._require_independent_rows(source, axes)
        call = functools.partial(self._call, key)
        vector = len(source.value_shape) == 2
        return {at: GeneralConditional(set(parents), call, row if vector else None) for row, at in enumerate(axes)}

    def _normal_rows(
        self, source: MultivariateNormal, axes: list[int], spread: Callable[[Any, int], np.ndarray]
    ) -> dict[int, Conditional]:
        """Each row given those before it, by the Cholesky factor."""
        columns = cholesky_columns(source._cov())
        found: dict[int, Conditional] = {}
        standard: list[Callable[[], np.ndarray]] = []
        for row, at in enumerate(axes):
            loc, scale = spread(source.mean, row), spread(columns[row], 0)
            for earlier, value in enumerate(standard):
                slope = spread(columns[earlier], row - earlier)
                if slope.any():
                    shape = self.shape({*range(self.count), *(self.count + each for each in axes[:row])})
                    self.lattice.require(3 * math.prod(shape), "correlated noise")
                    loc = loc + slope * value()
            found[at] = LocationMixture.normal(loc, scale)
            standard.append(functools.partial(_standardised, self.nodes(self.count + at), loc, scale))
        return found

    def _require_independent_rows(self, source: Distribution, axes: list[int]) -> None:
        if len(axes) > 1 and np.ndim(source.log_prob(np.zeros((len(axes), 1)))) < 2:
            raise UnsupportedError(
                f"In {self._equation._place}, {self.lattice.axes[axes[0]].name!r} has a joint "
                f"{type(source).__name__}, which a grid cannot take apart: draw its rows one after another "
                "with step.draw, or use a Pipeline."
            )

    def _fault(self, at: int, distribution: Distribution, indices: Indices, particle: int) -> ModelError:
        axes = self.lattice.axes * 2
        node = ", ".join(f"{axes[d].label}={axes[d].cells.nodes[own[particle]]:g}" for d, own in indices.items())
        where = f", at the node {node}" if node else ""
        return ModelError(
            f"{self._equation._place} gave no distribution for {axes[at].label!r} at {self._moment}{where}: "
            f"{distribution.problem(particle) or 'its probabilities are NaN'}. The model must hold at every "
            "node within the bounds."
        )


def _standardised(values: np.ndarray, loc: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.where(scale > 0, (values - loc) / scale, 0.0)


def _located_parts(source: Distribution, rows: int) -> list[tuple[type, dict[str, Any]]]:
    """The parts of a `LocationMixture`, or none if `source` is not one."""
    shared: Any = [(1.0, source)]
    if type(source) is Mixture and rows == 1:
        shared = list(zip(source.weights, source.components, strict=True))
    if any(type(part) not in _LOCATION_FAMILIES for _, part in shared):
        return []
    return [(type(part), {"share": share, **attrs.asdict(part, recurse=False)}) for share, part in shared]
