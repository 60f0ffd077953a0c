"""A whole that is shared out among a few categories: as counts, and as fractions."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import ClassVar

import attrs
import numpy as np

from smcframe.distributions.base import Shape, broadcast, of_particle, shape_of
from smcframe.distributions.categorical import divided, log_multinomial, probabilities_problem, probability_rows
from smcframe.distributions.checked import (
    COUNT,
    POSITIVE,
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
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.distributions.special import log_sum_exp
from smcframe.errors import ModelError
from smcframe.kernels.lazy import special

_SUM_TOLERANCE = 1e-6
_ABOVE_ZERO = 1e-300


@attrs.frozen(eq=False)
class Multinomial(Checked):
    """How many of `n` individuals fall in each category, with `probabilities` that add up to 1.

    They are a list, or have the shape `(k, 1)` or `(k, m)`. A value has a row for each category.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {"n": COUNT}
    discrete = True
    n: Numbers
    probabilities: np.ndarray = attrs.field(converter=as_column)

    @property
    def value_shape(self) -> Shape:
        return broadcast([shape_of(self.n), shape_of(self.probabilities)])

    @property
    @quiet
    def mean(self) -> Values:
        return self._checked(stack_rows([self.n * p for p in self._rows()]))

    @property
    @quiet
    def variance(self) -> Values:
        return self._checked(stack_rows([self.n * p * (1.0 - p) for p in self._rows()]))

    @property
    @quiet
    def centre(self) -> Values:
        """The means, rounded so that they add up to `n`."""
        totals = [np.rint(self.n * total) for total in itertools.accumulate(self._rows())]
        return stack_rows([after - before for before, after in itertools.pairwise([0.0, *totals])])

    @quiet
    def sample(self, noise: Noise) -> Values:
        rows = self._rows()
        n = self._checked(self.n + 0.0 * rows[0]) + np.zeros(noise.size)
        return stack_rows(divided(n, rows, noise))

    def log_prob(self, value: Numbers) -> Values:
        return self.total_log_prob(value)

    @quiet
    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        rows = self._rows()
        return log_multinomial(self.n, _rows_of_value(self, value, len(rows)), rows, 0.0, observed)

    @quiet
    def problem(self, particle: int) -> str | None:
        found = violation("n", of_particle(self.n, particle), COUNT)
        return found or probabilities_problem("probabilities", self.probabilities, particle)

    def _rows(self) -> list[Values]:
        if len(shape_of(self.n)) > 1:
            raise ModelError(f"Multinomial was given n of shape {shape_of(self.n)}: give one n for each particle.")
        return probability_rows(self.probabilities, "Multinomial")


@attrs.frozen(eq=False)
class Dirichlet(Checked):
    """Positive shares x that add up to 1, with density proportional to the product of x^(concentration - 1).

    `concentration` is a list, or has the shape `(k, 1)` or `(k, m)`. A value has a row for each share.
    """

    _rules: ClassVar[Mapping[str, Rule]] = {"concentration": POSITIVE}
    concentration: np.ndarray = attrs.field(converter=as_column)

    @property
    @quiet
    def mean(self) -> Values:
        rows, total = self._rows()
        return stack_rows([row / total for row in rows])

    @property
    @quiet
    def variance(self) -> Values:
        mean = self.mean
        return mean * (1.0 - mean) / (self._rows()[1] + 1.0)

    @quiet
    def sample(self, noise: Noise) -> Values:
        # A gamma variate is one of shape + 1 times U^(1 / shape). In logs, tiny shapes cannot give 0 / 0.
        rows, total = self._rows()
        logs = [np.log(noise.gamma(row + 1.0)) + np.log(noise.uniform()) / row for row in rows]
        whole = log_sum_exp(logs) + 0.0 * total
        return stack_rows([np.maximum(np.exp(each - whole), _ABOVE_ZERO) for each in logs])

    def log_prob(self, value: Numbers) -> Values:
        return self.total_log_prob(value)

    @quiet
    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        # The shares that were not seen add up to one share, whose concentration is the sum of theirs.
        rows, total = self._rows()
        shares = _rows_of_value(self, value, len(rows))
        seen = [True] * len(rows) if observed is None else rows_of(observed)
        triples = list(zip(rows, shares, seen, strict=True))
        terms = sum(choose(is_seen, _log_kernel(a, x), 0.0) for a, x, is_seen in triples)
        rest = 1.0 - sum(choose(is_seen, 1.0 * x, 0.0) for _, x, is_seen in triples)
        unseen = sum(choose(is_seen, 0.0, 1.0 * a) for a, _, is_seen in triples)
        last = choose(unseen > 0, _log_kernel(unseen, rest), choose(np.abs(rest) < _SUM_TOLERANCE, 0.0, -np.inf))
        return nan_unless(total == total, choose(last == -np.inf, -np.inf, special.gammaln(total) + terms + last))

    def _rows(self) -> tuple[list[Values], Values]:
        """Each concentration, and their sum, which is NaN for a particle that has an invalid one."""
        shape = shape_of(self.concentration)
        if len(shape) != 2 or shape[0] < 2:
            raise ModelError(
                f"Dirichlet was given a concentration of shape {shape}: give a list with one for each of two or more "
                "shares, or an array of shape (k, 1) or (k, m)."
            )
        rows = [1.0 * row for row in rows_of(self.concentration)]
        total = functools.reduce(np.add, rows)
        return rows, nan_unless((functools.reduce(np.minimum, rows) > 0) & (total < np.inf), total)


def _log_kernel(a: Numbers, x: Numbers) -> Values:
    """log(x^(a - 1) / Gamma(a)), where x may be 0, and is impossible below that."""
    return choose(x < 0, -np.inf, choose(a == 1, 0.0, (a - 1.0) * np.log(x))) - special.gammaln(a)


def _rows_of_value(distribution: Checked, value: Numbers, count: int) -> list[Values]:
    column = as_column(value)
    if shape_of(column)[:-1] != (count,):
        raise ModelError(
            f"{type(distribution).__name__} has {count} categories, and the value has shape {shape_of(column)}: give "
            "a row for each."
        )
    return rows_of(column)
