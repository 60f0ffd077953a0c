"""Which summaries a run makes, and the making of them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Sample
from smcframe.engine.summaries import densities, mixtures, moments
from smcframe.engine.summaries.circular import circular_moments, under
from smcframe.engine.summaries.marginals import described
from smcframe.engine.summaries.quantiles import quantiles
from smcframe.engine.table import Key
from smcframe.engine.weights import Weights
from smcframe.errors import OptionError, UnknownNameError, suggest
from smcframe.support.circle import near
from smcframe.support.validation import flag, fraction

SEVEN_POINTS = tuple(0.5 * math.erfc(-deviations / math.sqrt(2)) for deviations in range(-3, 4))
"""The median, and the probabilities of 1, 2 and 3 standard deviations either side of a normal's mean."""

Range = tuple[float, float] | None


def _probabilities(given: Any) -> tuple[float, ...]:
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(sorted({fraction("A quantile", each) for each in several}))


def _names(given: Any) -> tuple[str, ...] | None:
    if given is None or isinstance(given, str):
        return None if given is None else (given,)
    if not isinstance(given, Iterable):
        raise OptionError(f"components is {given!r}: give a list of names.")
    return tuple(dict.fromkeys(given))


def _ranges(given: Any) -> bool | dict[str, Range]:
    if not isinstance(given, Iterable):
        return flag("density", given)
    named = given if isinstance(given, Mapping) else dict.fromkeys(_names(given) or ())
    ranges: dict[str, Range] = dict.fromkeys(named)
    for name, ends in named.items():
        if ends is not None and ends is not True:
            pair = np.asarray(ends)
            if pair.shape != (2,) or pair.dtype.kind not in "iuf" or not -np.inf < pair[0] < pair[1] < np.inf:
                raise OptionError(f"The density's range for {name!r} is {ends!r}: give (low, high).")
            ranges[name] = (float(pair[0]), float(pair[1]))
    return ranges


def _is_flag(_: object, field: attrs.Attribute, value: Any) -> None:
    flag(field.name, value)


@attrs.frozen(kw_only=True)
class Summaries:
    """The options of `Pipeline.summaries`."""

    quantiles: tuple[float, ...] = attrs.field(default=SEVEN_POINTS, converter=_probabilities)
    components: tuple[str, ...] | None = attrs.field(default=None, converter=_names)
    covariance: bool = attrs.field(default=False, validator=_is_flag)
    density: bool | dict[str, Range] = attrs.field(default=False, converter=_ranges)
    predicted: bool = attrs.field(default=True, validator=_is_flag)
    filtered: bool = attrs.field(default=True, validator=_is_flag)
    residuals: bool = attrs.field(default=False, validator=_is_flag)

    @property
    def are_marginal(self) -> bool:
        """Whether they are means, deviations and quantiles alone."""
        return not (self.covariance or self.density or self.residuals)

    def chosen(self, available: Iterable[str]) -> tuple[str, ...]:
        """The names to summarise."""
        names = list(available)
        dense = self.density if isinstance(self.density, dict) else {}
        for name in (*(self.components or ()), *dense):
            if name not in names:
                raise UnknownNameError(f"There is no component {name!r} to summarise. {suggest(name, names)}")
        return tuple(name for name in names if self.components is None or name in (*self.components, *dense))


def summarise(
    samples: Mapping[str, Sample], names: Iterable[str], options: Summaries, angles: Collection[str] = ()
) -> dict[Key, np.ndarray]:
    """For the sample of each stage, one row of each summary of those `names` that it has.

    The statistics are `mean`, `std` and `quantile` (probabilities last); if asked for, `density` (points last)
    with its `range` and `mode`; and `(stage, "covariance")`, over the rows of all the names in order.
    The mean and the deviation of `angles` are circular, and the rest describe their values within pi of that mean.
    """
    record: dict[Key, np.ndarray] = {}
    names = list(names)
    circular = {
        (stage, name): _circular_moments(sample, name)
        for stage, sample in samples.items()
        for name in names
        if name in angles and name in sample.values
    }
    samples = {stage: _about_means(sample, stage, circular) for stage, sample in samples.items()}
    probabilities = np.array(options.quantiles)
    points = {
        (stage, name): (sample.values[name], sample.weights)
        for name in names  # the stages often have the same values, which are then still in cache
        for stage, sample in samples.items()
        if name in sample.values and not (sample.gaussian and name in sample.gaussian.names)
    }
    tables = dict(zip(points, described(list(points.values()), probabilities), strict=True))
    for stage, sample in samples.items():
        own_names, own_rows = [name for name in names if name in sample.values], _gaussian_rows(sample)
        for name in own_names:
            values, within = sample.values[name], None
            if sample.gaussian and name in own_rows:
                within = np.maximum(sample.gaussian.covariance[own_rows[name], own_rows[name]], 0.0)
                tables[stage, name] = _mixtures_described(
                    moments.as_rows(values), within, sample.weights, probabilities
                )
            table = tables[stage, name]
            own = np.hstack([circular[stage, name], table[:, 2:]]) if name in angles else table
            record |= statistics(stage, name, own.reshape(*values.shape[:-1], -1))
            if options.density is True or name in (options.density or ()):
                ends = options.density[name] if isinstance(options.density, dict) else None
                rows = moments.as_rows(near(values, sum(ends) / 2) if ends and name in angles else values)
                marginals = _marginals(rows, within, sample.weights, table[:, 0], table[:, 1])
                parts = zip(*(marginal.density(ends, values.dtype.kind != "f") for marginal in marginals), strict=True)
                for statistic, part in zip(("density", "range", "mode"), parts, strict=True):
                    record[stage, statistic, name] = np.reshape(part, values.shape[:-1] + np.shape(part[0]))
        if options.covariance and own_names:
            record[stage, "covariance"] = _covariance(sample, own_names, own_rows)
    return record


def statistics(stage: str, name: str, table: np.ndarray) -> dict[Key, np.ndarray]:
    """Names the parts of a table whose last axis holds a mean, a deviation and any quantiles."""
    named: dict[Key, np.ndarray] = {(stage, "mean", name): table[..., 0], (stage, "std", name): table[..., 1]}
    if table.shape[-1] > 2:
        named[stage, "quantile", name] = table[..., 2:]
    return named


def _circular_moments(sample: Sample, name: str) -> np.ndarray:
    own = _gaussian_rows(sample).get(name)
    variances = np.maximum(sample.gaussian.covariance[own, own], 0.0) if sample.gaussian and own is not None else None
    return circular_moments(moments.as_rows(sample.values[name]), under(sample.weights), variances)


def _about_means(sample: Sample, stage: str, circular: Mapping[tuple[str, str], np.ndarray]) -> Sample:
    """The sample, with each of its angles brought within pi of its mean."""
    turned = {
        key: near(values, table[:, 0].reshape(*values.shape[:-1], 1))
        for (own, name), table in circular.items()
        for key in (name, "~drawn." + name)
        if own == stage and (values := sample.values.get(key)) is not None
    }
    return attrs.evolve(sample, values={**sample.values, **turned}) if turned else sample


def _mixtures_described(
    rows: np.ndarray, within: np.ndarray, weights: Weights, probabilities: np.ndarray
) -> np.ndarray:
    """As `described`, where each particle holds a normal distribution with the variance `within`."""
    means, variances = moments.mean_and_variance(rows, weights)
    stds = np.sqrt(variances + moments.mean(within, weights))
    marginals = _marginals(rows, within, weights, means, stds)
    found = [marginal.quantiles(probabilities) if len(probabilities) else () for marginal in marginals]
    return np.column_stack([means, stds, found])


def _marginals(
    rows: np.ndarray, within: np.ndarray | None, weights: Weights, means: np.ndarray, stds: np.ndarray
) -> list[_Marginal]:
    return [
        _Marginal(rows[row], None if within is None else within[row], weights, means.item(row), stds.item(row))
        for row in range(len(rows))
    ]


@attrs.define
class _Marginal:
    values: np.ndarray
    variances: np.ndarray | None
    weights: Weights
    mean: float
    std: float

    def quantiles(self, probabilities: np.ndarray) -> np.ndarray:
        if self.variances is None:
            return quantiles(self.values, self.weights, probabilities, self.mean, self.std)
        return mixtures.quantiles(self.values, self.variances, self.weights, probabilities, self.mean, self.std)

    def density(self, ends: Range, integer: bool) -> tuple[np.ndarray, tuple[float, float], float]:
        landmarks = self.quantiles(densities.LANDMARKS)
        width = densities.bandwidth(landmarks, self.std, self.weights.ess)
        low, high = ends or densities.natural_range(landmarks, width)
        if self.variances is None:
            heights = densities.density(self.values, self.weights, low, high, width)
        else:
            points = np.linspace(low, high, densities.POINTS)
            heights = mixtures.density(self.values, self.variances, self.weights, points)
        mode = densities.mode(heights, low, high)
        return heights, (low, high), float(round(mode)) if integer else mode


def _gaussian_rows(sample: Sample) -> dict[str, np.ndarray]:
    """Each Gaussian value's rows of the particles' own covariance."""
    rows, first = {}, 0
    for name in sample.gaussian.names if sample.gaussian else ():
        count = math.prod(sample.values[name].shape[:-1])
        rows[name], first = np.arange(first, first + count), first + count
    return rows


def _covariance(sample: Sample, names: list[str], own_rows: dict[str, np.ndarray]) -> np.ndarray:
    parts = [moments.as_rows(sample.values[name]) for name in names]
    matrix = moments.covariance(np.concatenate(parts), sample.weights)
    if sample.gaussian:
        within = sample.gaussian.covariance
        mean = moments.mean(within, sample.weights).reshape(within.shape[:2])
        own = np.concatenate([own_rows.get(n, np.full(len(p), -1)) for n, p in zip(names, parts, strict=True)])
        places = np.flatnonzero(own >= 0)
        matrix[np.ix_(places, places)] += mean[np.ix_(own[places], own[places])]
        # A value that is not linear in the Gaussian ones comes from a draw of them, and covaries with that draw.
        if any(name.startswith("~drawn.") for name in sample.values):
            drawn = [moments.as_rows(sample.values.get("~drawn." + n, sample.values[n])) for n in names]
            mixed = (own >= 0)[:, None] != (own >= 0)
            matrix = np.where(mixed, moments.covariance(np.concatenate(drawn), sample.weights), matrix)
    return matrix
