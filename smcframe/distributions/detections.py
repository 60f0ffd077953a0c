"""A set of detections, of which at most one is the target's and the rest are clutter (Bar-Shalom and Tse, 1975)."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe.data.scans import ScanForm, scan_row, scan_rows
from smcframe.distributions.base import Distribution, Shape, broadcast, joint_log_prob, shape_of
from smcframe.distributions.checked import (
    NOT_NEGATIVE,
    PROBABILITY,
    Checked,
    Rule,
    as_column,
    choose,
    nan_unless,
    quiet,
    rows_of,
    stack_rows,
)
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import log_sum_exp
from smcframe.errors import ModelError
from smcframe.kernels.lazy import special
from smcframe.support.validation import as_whole

Parts = tuple[Distribution, ...]
"""The independent parts of one detection, such as its range and its bearing. A part may be a vector."""


def _parts(given: Any) -> Parts:
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not parts or not all(isinstance(each, Distribution) and not each.discrete for each in parts):
        raise ModelError(
            f"Detections was given {given!r} as its target or clutter: give a continuous distribution, or a list with "
            "one for each coordinate."
        )
    return parts


@attrs.frozen(eq=False)
class Detections(Checked):
    """One scan of a sensor: the target with some `probability`, and a Poisson number of false alarms, in any order.

    A detection of the target is drawn from `target`, and each false alarm from `clutter`. Each is a distribution, or a
    list with one for each coordinate. `rate` is the mean number of false alarms. For n detections z, with g the density
    of `target` and k that of `clutter` times `rate`, the density is

        exp(-rate) / n! * ((1 - probability) prod(k(z)) + probability sum_j g(z[j]) prod_{i != j} k(z[i])).

    A value is a vector: n, the coordinates of each detection in turn, and zeros for the rest of the room for `most`.
    `row` and `rows` make such data. A draw that would have more detections than that is cut to `most`.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {"rate": NOT_NEGATIVE, "probability": PROBABILITY}
    target: Parts = attrs.field(converter=_parts)
    clutter: Parts = attrs.field(converter=_parts)
    rate: Numbers
    probability: Numbers = 1.0
    most: int = attrs.field(default=16, converter=as_whole("most"), kw_only=True)  # type: ignore[misc]

    @staticmethod
    def row(points: Any) -> np.ndarray:
        """One scan as data, from a list of numbers or of points. It may be empty, and None stands for no scan."""
        return scan_row(points)

    @staticmethod
    def rows(scans: Iterable[Any]) -> np.ndarray:
        """A series of scans as data, each as `row` takes it."""
        return scan_rows(scans)

    @property
    def value_shape(self) -> Shape:
        shapes = [shape_of(each)[-1:] for each in (*self.target, *self.clutter, self.rate, self.probability)]
        return (1 + self.most * self._form.size, *broadcast([(1,), *shapes]))

    @property
    def centre(self) -> Values:
        """The target's own, alone."""
        point = [row for each in self.target for row in _rows(each.centre)]
        return stack_rows([1.0, *point, *[0.0] * ((self.most - 1) * len(point))])

    @quiet
    def sample(self, noise: Noise) -> Values:
        is_seen = noise.uniform() < self.probability
        count = np.minimum(noise.poisson(self.rate) + np.where(is_seen, 1.0, 0.0), self.most)
        place = np.where(is_seen, np.floor(noise.uniform() * count), -1.0)
        own, rows = _point(self.target, noise), [count]
        for at in range(self.most):
            pairs = zip(own, _point(self.clutter, noise), strict=True)
            rows += [np.where(at < count, np.where(place == at, true, false), 0.0) for true, false in pairs]
        return self._checked(np.stack(rows))

    def log_prob(self, value: Numbers) -> Values:
        return self.total_log_prob(value)

    @quiet
    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        value, size = as_column(value), self._form.size
        rows = rows_of(value)
        count, log_rate = rows[0], np.log(self.rate)
        # Machine code has a term for every place. Plain numbers tell how many are in use.
        places = int(np.clip(np.nan_to_num(count).max(), 0, self.most)) if type(value) is np.ndarray else self.most
        points = [rows[1 + at * size : 1 + (at + 1) * size] for at in range(places)]
        false = [choose(at < count, log_rate + _log_density(self.clutter, z), 0.0) for at, z in enumerate(points)]
        # Sums from either end leave one out with no subtraction, so a detection may lie where no clutter can.
        before = list(itertools.accumulate(false, initial=0.0))
        after = list(itertools.accumulate(reversed(false), initial=0.0))[::-1]
        terms = [np.log1p(-self.probability) + before[-1]]
        for at, z in enumerate(points):
            others = np.log(self.probability) + before[at] + after[at + 1]
            terms.append(choose(at < count, others + _log_density(self.target, z), -np.inf))
        total = log_sum_exp(terms) - (self.rate + special.gammaln(count + 1.0))
        total = choose((count >= 0) & (count <= self.most) & (np.floor(count) == count), total, -np.inf)
        if observed is not None:  # only what follows the last detection may be missing
            unused = np.arange(len(rows))[:, None] > count * size
            total = nan_unless(np.sum(np.where(observed | unused, 0.0, 1.0), axis=0)[0] == 0, total)
        return self._checked(total)

    def problem(self, particle: int) -> str | None:
        for name in ("target", "clutter"):
            for part in getattr(self, name):
                if found := part.problem(particle):
                    return f"in {name}, {found}"
        return Checked.problem(self, particle)

    @property
    def _form(self) -> ScanForm:
        target, clutter = (sum(map(_width, parts)) for parts in (self.target, self.clutter))
        if target != clutter:
            raise ModelError(
                f"Detections has a target of {target} coordinate(s), and clutter of {clutter}: give them the same."
            )
        return ScanForm(self.most, target)


def _width(part: Distribution) -> int:
    return (part.value_shape[:-1] or (1,))[0]


def _rows(value: Values) -> list[Values]:
    return rows_of(value) if len(shape_of(value)) > 1 else [value]


def _point(parts: Parts, noise: Noise) -> list[Values]:
    return [row for each in parts for row in _rows(each.sample(noise))]


def _log_density(parts: Parts, point: list[Values]) -> Values:
    total: Values = 0.0
    rest = iter(point)
    for each in parts:
        own = list(itertools.islice(rest, _width(each)))
        total = total + (joint_log_prob(each, stack_rows(own)) if each.value_shape[:-1] else each.log_prob(own[0]))
    return total
