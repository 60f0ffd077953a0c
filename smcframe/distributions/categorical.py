"""Choices among a few alternatives: of one individual, and of all who are in a compartment."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe.distributions.base import Shape, of_particle, shape_of, sum_rows
from smcframe.distributions.checked import (
    COUNT,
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
    violation,
)
from smcframe.distributions.counts import Poisson
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import log_poisson
from smcframe.errors import ModelError

_SUM_TOLERANCE = 1e-6


def probability_rows(vector: np.ndarray, owner: str) -> list[Values]:
    """The rows of a vector of probabilities, or NaN for a particle where they are not that."""
    if len(shape_of(vector)) != 2 or not vector.shape[0]:
        raise ModelError(
            f"{owner} was given probabilities of shape {shape_of(vector)}: give a list with one for each "
            "alternative, or an array of shape (k, 1) or (k, m)."
        )
    rows = rows_of(vector)
    total = functools.reduce(np.add, rows)
    valid = (np.abs(total - 1.0) < _SUM_TOLERANCE) & (functools.reduce(np.minimum, rows) >= 0)
    total = nan_unless(valid, total)
    return [row / total for row in rows]


def probabilities_problem(name: str, vector: np.ndarray, particle: int) -> str | None:
    own = of_particle(vector, particle)
    found = violation(name, own, NOT_NEGATIVE)
    if found is None and not abs(own.sum() - 1) < _SUM_TOLERANCE:
        return f"{name} add up to {own.sum():.9g} along the first axis, and must add up to 1"
    return found


def index_at(probabilities: Sequence[Numbers], level: Numbers) -> Values:
    """The first index at which the running sum reaches `level`. A probability of 0 is never picked."""
    index = 0.0 * (probabilities[0] + level)
    before = probabilities[0]
    for position, p in enumerate(probabilities[1:], 1):
        index = choose(((before < level) | (before == 0)) & (p > 0), float(position), index)
        before = before + p
    return index


def divided(n: Numbers, weights: Sequence[Numbers], noise: Noise) -> list[Values]:
    """`n` individuals, each given to a category with a chance in proportion to its weight."""
    remaining = list(itertools.accumulate(reversed(weights)))[::-1]
    counts = []
    for weight, total in zip(weights[:-1], remaining, strict=False):
        counts.append(noise.binomial(n, choose(total > 0, weight / total, 0.0)))
        n = n - counts[-1]
    return [*counts, n]


def log_multinomial(
    n: Numbers, counts: Sequence[Numbers], chances: Sequence[Numbers], rest: Numbers, observed: np.ndarray | None
) -> Values:
    """The log probability of these counts, when the others of `n` fall in a category whose chance is `rest`.

    It is that of independent Poisson counts, given their sum. A category that was not seen joins the rest.
    """
    if observed is not None:
        seen = [choose(row, 1.0, 0.0) for row in rows_of(observed)]
        rest = rest + sum(chance * (1.0 - row) for chance, row in zip(chances, seen, strict=True))
        chances, counts = ([a * b for a, b in zip(each, seen, strict=True)] for each in (chances, counts))
    n = nan_unless(COUNT.holds(n), 1.0 * n)
    pairs = zip([*counts, n - sum(counts)], [*chances, rest], strict=True)
    return sum(Poisson(n * chance).log_prob(count) for count, chance in pairs) - log_poisson(n, n)


def pick(index: Numbers, options: Sequence[Numbers]) -> Values:
    """Each particle's option, or NaN if its index is none of theirs."""
    picked: Numbers = np.nan
    for position, option in enumerate(options):
        picked = choose(index == position, option, picked)
    return picked


@attrs.frozen(eq=False)
class Categorical(Checked):
    """One of 0, ..., k - 1, with `probabilities` that add up to 1: a list, `(k, 1)` or `(k, m)`."""

    discrete = True
    probabilities: np.ndarray = attrs.field(converter=as_column)

    @property
    def value_shape(self) -> Shape:
        return shape_of(self._rows()[0])

    @property
    def mean(self) -> Values:
        return sum(k * p for k, p in enumerate(self._rows()))

    @property
    def variance(self) -> Values:
        mean = self.mean
        return sum(np.square(k - mean) * p for k, p in enumerate(self._rows()))

    @property
    def centre(self) -> Values:
        """The likeliest category: their numbers are only labels."""
        probabilities = self._rows()
        index, largest = 0.0 * probabilities[0], probabilities[0]
        for k, p in enumerate(probabilities[1:], 1):
            index, largest = choose(p > largest, float(k), index), np.maximum(p, largest)
        return index

    @quiet
    def sample(self, noise: Noise) -> Values:
        return index_at(self._rows(), noise.uniform())

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        return np.log(self._total(value, np.equal))

    @quiet
    def cdf(self, value: Numbers) -> Values:
        return np.minimum(self._total(value, np.less_equal), 1.0)

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        return np.log(np.minimum(self._total(value, np.greater), 1.0))

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        return nan_unless(PROBABILITY.holds(probability), index_at(self._rows(), probability))

    def problem(self, particle: int) -> str | None:
        return probabilities_problem("probabilities", self.probabilities, particle)

    def _rows(self) -> list[Values]:
        return probability_rows(self.probabilities, "Categorical")

    def _total(self, value: Numbers, compare: np.ufunc) -> Values:
        """The probability of the categories that stand in this relation to `value`."""
        total = sum(p * choose(compare(k, value), 1.0, 0.0) for k, p in enumerate(self._rows()))
        return nan_unless(value == value, total)


def _as_rates(rates: Any, distribution: Any) -> Any:
    """A list's exits go on an axis of their own, before that of any compartments."""
    if not (isinstance(rates, list | tuple) or hasattr(rates, "columns")):
        return rates
    column = as_column(rates)
    return column[:, None] if len(shape_of(distribution.n)) == 2 == len(shape_of(column)) else column


@attrs.frozen(eq=False)
class EulerMultinomial(Checked):
    """How many of `n` individuals leave by each of several competing exits, in a time `dt`.

    Each leaves with probability 1 - exp(-sum(rates) dt), and takes an exit in proportion to its rate. `rates`
    is a list, or has shape `(k, 1)` or `(k, m)`; a value has a row for each exit, and none for those who
    stay. A single rate, not in a list, gives a single count.

    For d compartments, such as ages or towns, `n` has the shape `(d, m)` or `(d, 1)`. Each rate is then one for all of
    them, or a vector with one for each, and a value has the shape `(k, d, m)`, or `(d, m)` for a single rate.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {"n": COUNT, "rates": NOT_NEGATIVE, "dt": NOT_NEGATIVE}
    discrete = True
    n: Numbers
    rates: Values = attrs.field(converter=attrs.Converter(_as_rates, takes_self=True))  # type: ignore[misc]
    dt: Numbers

    @property
    @quiet
    def mean(self) -> Values:
        return self._value([self.n * chance for chance in self._chances()[0]])

    @property
    @quiet
    def variance(self) -> Values:
        chances, stay = self._chances()  # 1 - chance would round to nothing where nearly all leave by one exit
        return self._value([self.n * own * sum(chances[:k] + chances[k + 1 :], stay) for k, own in enumerate(chances)])

    @property
    @quiet
    def centre(self) -> Values:
        """The means, rounded so that no more than `n` leave."""
        totals = [np.rint(self.n * total) for total in itertools.accumulate(self._chances()[0])]
        return self._value([after - before for before, after in itertools.pairwise([0.0, *totals])])

    @quiet
    def sample(self, noise: Noise) -> Values:
        rates = self._rates()
        leaving = noise.binomial(self.n, -np.expm1(-self._hazard(rates)))
        return self._value(divided(leaving, rates, noise))

    def log_prob(self, value: Numbers) -> Values:
        return self.total_log_prob(value)

    @quiet
    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        chances, stay = self._chances()
        counts = self._counts(value, len(chances))
        if not self._has_compartments:
            return log_multinomial(self.n, counts, chances, stay, observed)
        terms = log_multinomial(self.n, counts, chances, stay, None)
        return sum_rows(terms if observed is None else np.where(observed, terms, 0.0))

    @property
    def _has_compartments(self) -> bool:
        return len(shape_of(self.n)) == 2 or len(shape_of(self.rates)) == 3

    @property
    def _is_vector(self) -> bool:
        """Whether the rates have an axis of exits."""
        return len(shape_of(self.rates)) > 1 + self._has_compartments

    def _rates(self) -> list[Values]:
        n, rates, dt = shapes = [shape_of(each) for each in (self.n, self.rates, self.dt)]
        lengths = {shape[-2] for shape in (n, rates) if len(shape) > 1} - {1} if self._has_compartments else ()
        if len(n) > 2 or len(rates) > 3 or len(dt) > 1 or rates[:1] == (0,) or len(lengths) > 1:
            raise ModelError(
                f"EulerMultinomial was given n, rates and dt of shapes {shapes}: give one dt, and a list with a rate "
                "for each exit. If n is a vector of compartments, a rate may be a vector of the same length."
            )
        if not self._is_vector:
            return [self.rates]
        return [self.rates[at] for at in range(rates[0])] if self._has_compartments else rows_of(self.rates)

    def _hazard(self, rates: list[Numbers]) -> Values:
        hazard = functools.reduce(np.add, rates) * self.dt
        return nan_unless((functools.reduce(np.minimum, rates, self.dt) >= 0) & (hazard < np.inf), hazard)

    def _chances(self) -> tuple[list[Values], Values]:
        """The probability of each exit, and that of staying."""
        rates = self._rates()
        hazard = self._hazard(rates)
        time_at_risk = self.dt * choose(hazard == 0, 1.0, np.divide(-np.expm1(-hazard), hazard))
        return [rate * time_at_risk for rate in rates], np.exp(-hazard)

    def _counts(self, value: Numbers, exits: int) -> list[Values]:
        if not self._is_vector:
            return [value]
        value = as_column(value)
        if shape_of(value)[:1] != (exits,) or len(shape_of(value)) != 2 + self._has_compartments:
            raise ModelError(
                f"EulerMultinomial has {exits} exit(s), and the value has shape {shape_of(value)}: "
                "give a row for each exit."
            )
        return [value[at] for at in range(exits)] if self._has_compartments else rows_of(value)

    def _value(self, rows: list[Numbers]) -> Values:
        return stack_rows(rows) if self._is_vector else rows[0]
