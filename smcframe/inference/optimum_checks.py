"""Whether the point at which a fit ended is a maximum at all.

A top at a bound, where the likelihood has a finite limit, is one. A likelihood that grows without limit has none, and
neither has one that goes on rising, or stays level, as a parameter goes to infinity.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import attrs
import numpy as np

from smcframe.inference.coordinates import Coordinates
from smcframe.inference.filters import changed
from smcframe.inference.likelihood import shown
from smcframe.inference.problem import Objective
from smcframe.pipeline.jobs.collection import Panel, members
from smcframe.pipeline.jobs.likelihoods import Values
from smcframe.pipeline.pipeline import Pipeline

_STRIDE = 2.0
"""Of a probe, in a log or a logit."""
_RUNS = 3
_NUDGES = (1e-14, 1e-13)
"""Shares of the data's size that no measurement resolves. Both take a value off a limit or off the whole numbers."""
_REMEDY = "Look for data that the model predicts exactly, such as a constant series, and fix or bound the parameter."


def has_maximum(objective: Objective, point: np.ndarray, converged: bool, is_short: bool = False) -> bool:
    """Warns if there is none, and of each parameter that has no effect.

    From a point that `is_short` of a better one, a likelihood that does not fall is only to be expected.
    """
    probe = _Probe(objective, point)
    coordinates = objective.problem.coordinates
    idle = [name for name in _probed(coordinates) if probe.is_idle(coordinates.copies(name))]
    for name in idle:
        objective.job.warn(f"{name} has no effect on the likelihood, so its estimate means nothing: leave it out.")
    doubt = probe.unbounded(converged) or (None if is_short else probe.endless(idle))
    if doubt:
        objective.job.warn(doubt)
    return doubt is None


def _probed(coordinates: Coordinates) -> list[str]:
    """Probing each site's own coordinates one by one would cost the square of the number of sites."""
    return [name for group in coordinates.groups if not group.shape for name in group.coordinates]


class _Probe:
    """The likelihood about a point, with the same random numbers everywhere."""

    def __init__(self, objective: Objective, point: np.ndarray) -> None:
        self._objective, self._scales = objective, objective.transforms.by_name
        self._best, self._start = objective.transforms.constrain(point), objective.problem.starts[0]
        self._point = objective.transforms.unconstrain(self._best)  # a search may have gone on beyond the last float
        # A parameter with no bound is probed in steps of its own size.
        bounded, units = np.array([(each.bounded, each.unit) for each in self._scales.values()]).T
        self._units = np.where(bounded, 1 / units, np.maximum(abs(self._point), 1))
        self._travel = (self._point - objective.transforms.unconstrain(self._start)) * np.where(bounded, units, 1)
        # Probing each series' own coordinates one by one would cost the square of the number of series.
        self._is_shared = np.isin(list(self._scales), _probed(objective.problem.coordinates))
        (runs,) = self._runs([self._best])
        self._first, self._top = runs[0], float(np.median(runs))
        self._noise = float(np.ptp(runs)) if np.isfinite(runs).all() else math.inf

    def is_idle(self, names: list[str]) -> bool:
        scale = self._scales[names[0]]
        others = map(scale.constrain, (scale.unconstrain(self._start[names[0]]) + 1, -1.3, 60.0))
        runs = (self._runs([self._best | dict.fromkeys(names, float(each))], 1).item() for each in others)
        return math.isfinite(self._first) and all(each == self._first for each in runs)

    def unbounded(self, converged: bool) -> str | None:
        """The likelihood grows without limit, or did until rounding or the particles' spacing stopped it."""
        moved = np.where(abs(self._travel) > 2, np.sign(self._travel), 0.0)
        axes = np.eye(len(moved))[self._is_shared]
        ways = [*axes, *-axes, *([moved] if np.count_nonzero(moved) > 1 else [])]
        for way in self._followed(ways, (1, 3, 6), 1 + 2 * self._noise):
            return f"The likelihood has no maximum: it is still rising {self._along(way)}. {_REMEDY}"
        # A probability is at most 1, so counts are never taken for this.
        is_stalled = not (converged and self._objective.target.exact) and self._top > 0 and self._has_constant_column()
        if self._rests_on_rounding() or (
            is_stalled and moved.any() and self._heights([-3 * moved])[0] < self._top - 1 - self._noise
        ):
            names = [name for name, far in zip(self._scales, moved, strict=True) if far] or self._scales
            return (
                "The likelihood has no maximum: the model predicts the data exactly, and the fit merely stopped at "
                f"{shown({name: self._best[name] for name in names})}. {_REMEDY}"
            )
        return None

    def endless(self, idle: list[str]) -> str | None:
        """The likelihood never falls on the way to infinity."""
        limits = np.array([[each.low, each.high] for each in self._scales.values()])
        free = np.isinf(limits) & np.array([[name not in idle] for name in self._scales]) & self._is_shared[:, None]
        axes = np.eye(len(limits))
        # Coefficients that separate the data run off together, in proportion.
        together = np.where(free.all(axis=1), self._point / self._units, 0.0)
        ways = [*axes[free[:, 1]], *-axes[free[:, 0]], *([together] if np.count_nonzero(together) > 1 else [])]
        ways = sorted((way for way in ways if way @ self._travel > 0), key=lambda way: -way @ self._travel)
        for way in self._followed(ways if self._noise < 2 else [], (1, 3, 6, 24), -1e-3 - self._noise / 2):
            within = ", as far as the Monte Carlo error shows" if self._noise else ""
            return (
                f"The likelihood has no maximum: it does not fall {self._along(way)}{within}, so the estimate is "
                "only where the fit stopped. Bound the parameter, or use the simpler model that is its limit."
            )
        return None

    def _followed(self, ways: list[np.ndarray], strides: tuple[int, ...], gain: float) -> list[np.ndarray]:
        """The directions in which the log-likelihood gains more than `gain` from each number of strides to the next.

        One that fails is followed no further, since a model may be very slow at absurd values.
        """
        if not self._objective.target.exact and ways:  # most fall so steeply that a single run shows it
            is_near = self._heights(ways, 1) >= self._top - 10 - 5 * self._noise
            ways = list(itertools.compress(ways, is_near))
        levels = np.full(len(ways), self._top)
        for count in strides:
            heights = self._heights([way * count for way in ways])
            kept = heights > levels + gain
            ways, levels = list(itertools.compress(ways, kept)), heights[kept]
        return ways

    def _heights(self, ways: Sequence[np.ndarray], count: int = _RUNS) -> np.ndarray:
        points = [self._objective.transforms.constrain(self._point + _STRIDE * self._units * way) for way in ways]
        return np.median(self._runs(points, count), axis=1) if points else np.empty(0)

    def _runs(self, points: Sequence[Values], count: int = _RUNS, nudge: float = 0.0) -> np.ndarray:
        count, target = 1 if self._objective.target.exact else count, self._objective.target
        if nudge:
            data = target.data
            nudged = {name: attrs.evolve(s, values=_nudged(s.values, nudge)) for name, _, s in members(data)}
            if isinstance(data, Panel):
                nudged = Panel(nudged, data.known, data.shared, data.specific)
            source = changed(target.source, _untwisted)
            target = attrs.evolve(target, source=source, data=nudged if isinstance(data, dict) else nudged[None])
        items = [(each, ("probe", n)) for each in points for n in range(count)]
        return self._objective.probed(target, items).reshape(-1, count)

    def _rests_on_rounding(self) -> bool:
        near, far = (self._runs([self._best], 1, nudge).item() for nudge in _NUDGES)
        steps = sum(len(series) for _, _, series in members(self._objective.target.data))
        return far > -math.inf and near - far > steps + 10 * self._noise

    def _has_constant_column(self) -> bool:
        columns = (column for _, _, series in members(self._objective.target.data) for column in series.values.T)
        return any(len(present := each[each == each]) > 1 and not np.ptp(present) for each in columns)

    def _along(self, way: np.ndarray) -> str:
        return "as " + " and ".join(
            f"{name} goes from {self._best[name]:.3g} to {scale.high if sign > 0 else scale.low:g}"
            for (name, scale), sign in zip(self._scales.items(), way, strict=True)
            if sign
        )


def _untwisted(pipeline: Pipeline) -> Pipeline:
    """Nudged counts are impossible, and a twist that was fitted to them would warn that it does not help."""
    return pipeline.proposal("bootstrap") if pipeline.plan.proposal._sees_ahead else pipeline


def _nudged(values: np.ndarray, share: float) -> np.ndarray:
    sizes = np.fmax.reduce(np.abs(values), axis=0, initial=0.0)
    return values + share * np.where(sizes > 0, sizes, 1.0) * np.random.default_rng(0).uniform(0.5, 2, values.shape)
