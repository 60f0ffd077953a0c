"""The summaries of one stage, by component."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.table import Key
from smcframe.errors import NotKeptError, OptionError, UnknownNameError, suggest
from smcframe.support.validation import among, fraction

_REMEDIES = {"quantile": "quantiles=[...]", "density": "density=True", "mode": "density=True"}


@attrs.frozen(eq=False, repr=False)
class Summary:
    """Arrays with time first, one row an observation. A vector's rows come next. A single step's have no time.

    A name may be left out if there is only one, `"x[0]"` names a row of a vector, and `"x[2][5]"` a point of a field.
    """

    stage: str
    columns: Mapping[Key, np.ndarray]
    """By statistic and name."""
    probabilities: tuple[float, ...]
    """The probabilities of the quantiles that were kept."""
    single: bool = False
    """Whether this is one step, as the online filter gives."""
    _later: Callable[[Summary, str, list[float]], np.ndarray | None] | None = None
    """Gives a name's quantiles that were not kept, if it can."""

    @classmethod
    def of(
        cls,
        stage: str,
        columns: Mapping[Key, np.ndarray],
        probabilities: tuple[float, ...],
        row: int | None = None,
        later: Callable[[Summary, str, list[float]], np.ndarray | None] | None = None,
    ) -> Summary:
        """Picks a stage's columns from a run's, or one row of them."""
        own = {key[1:]: a if row is None else a[row] for key, a in columns.items() if key[0] == stage}
        return cls(stage, own, probabilities, row is not None, later)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(key[1] for key in self.columns if key[0] == "mean")

    def mean(self, name: str | None = None) -> np.ndarray:
        return self._get("mean", name)

    def std(self, name: str | None = None) -> np.ndarray:
        return self._get("std", name)

    def variance(self, name: str | None = None) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.std(name) ** 2

    def median(self, name: str | None = None) -> np.ndarray:
        return self.quantile(name, 0.5)

    def quantile(self, name: str | None = None, probability: Any = None) -> np.ndarray:
        """One quantile. A list of probabilities, or none for all that were kept, adds a last axis.

        A probability may be rounded: 0.1587, 0.159 and 0.16 all name the point one deviation below the median.
        An exact result gives any quantile, whether or not it was kept.
        """
        if probability is None:
            return self._get("quantile", name)
        several = np.iterable(probability) and not isinstance(probability, str)
        wanted = [fraction("The probability", each) for each in (probability if several else [probability])]
        try:
            found = self._get("quantile", name)[..., [self._position(each) for each in wanted]]
        except NotKeptError:
            if (later := self._later and self._later(self, name or self.names[0], wanted)) is None:
                raise
            found = later
        return found if several else found[..., 0][()]

    def density(self, name: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The points, and the marginal density at them, along the last axis."""
        heights, ends = self._get("density", name), self._get("range", name)
        return np.linspace(ends[..., 0], ends[..., 1], heights.shape[-1], axis=-1), heights

    def mode(self, name: str | None = None) -> np.ndarray:
        """The peak of the marginal density."""
        return self._get("mode", name)

    def covariance(self, name: str | None = None, other: str | None = None) -> np.ndarray:
        """The covariance of one name's rows, of two names, or with no name, of the rows of all `names` in order."""
        if ("covariance",) not in self.columns:
            raise NotKeptError("Covariances were not kept: run with .summaries(covariance=True).")
        matrix = self.columns["covariance",]
        if name is None:
            return matrix
        return matrix[..., self._rows(name), self._rows(name if other is None else other)][()]

    def _locate(self, name: str | None) -> tuple[str, tuple[int, ...]]:
        """A component, and the place in it that the name picks."""
        names = self.names
        if name is None and len(names) != 1:
            raise OptionError(f"Name the component. {suggest('', names)}")
        if name is None or among(name, names):
            return name or names[0], ()
        whole, place = str(name), tuple[int, ...]()
        while whole not in names and (found := re.fullmatch(r"(.*)\[(\d+)\]", whole, re.DOTALL)):
            whole, place = found[1], (int(found[2]), *place)
        shape = self._shape(whole) if whole in names else ()
        if 0 < len(place) <= len(shape) and all(at < size for at, size in zip(place, shape, strict=False)):
            return whole, place
        raise UnknownNameError(f"There is no {self.stage} summary of {name!r}. {suggest(name, names)}")

    def _shape(self, name: str) -> tuple[int, ...]:
        return np.shape(self.columns["mean", name])[0 if self.single else 1 :]

    def _get(self, statistic: str, name: str | None) -> np.ndarray:
        if type(name) is str and (statistic, name) in self.columns:
            return self.columns[statistic, name]
        name, place = self._locate(name)
        if (statistic, name) not in self.columns:
            raise NotKeptError(f"No {statistic} of {name!r} was kept: run with .summaries({_REMEDIES[statistic]}).")
        values = self.columns[statistic, name]
        return values[place] if self.single else np.moveaxis(values, 0, len(place))[place]

    def _rows(self, name: str) -> int | slice:
        name, place = self._locate(name)
        first = sum(math.prod(self._shape(each)) for each in self.names[: self.names.index(name)])
        rows = first + np.arange(math.prod(self._shape(name))).reshape(self._shape(name))[place]
        return slice(rows.min(), rows.max() + 1) if rows.ndim else int(rows)

    def _position(self, wanted: float) -> int:
        kept = np.array(self.probabilities)
        position = int(np.argmin(np.abs(kept - wanted)))
        if abs(kept[position] - wanted) > 0.04 * min(wanted, 1 - wanted, 0.04) + 1e-12:
            raise NotKeptError(
                f"The quantile {wanted:g} was not kept, only {', '.join(f'{each:.4g}' for each in kept)}: "
                f"run with .summaries(quantiles=[{wanted:g}, ...])."
            )
        return position

    def __repr__(self) -> str:
        return f"Summary({self.stage!r}, names={list(self.names)})"


def scalars(name: str, values: np.ndarray, trailing: int = 0) -> Iterator[tuple[str, np.ndarray]]:
    """A column for each row of a vector, named `x[0]`. The last `trailing` axes stay."""
    for place in np.ndindex(values.shape[1 : values.ndim - trailing]):
        yield name + "".join(f"[{each}]" for each in place), values[(slice(None), *place)]
