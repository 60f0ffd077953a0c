"""A function of a random variable."""

from __future__ import annotations

from collections.abc import Callable

import attrs
import numpy as np

from smcframe.distributions.base import Distribution, Shape, broadcast, shape_of, sum_rows
from smcframe.distributions.checked import Checked, choose, draw_rows, impossible_where, quiet, with_rows
from smcframe.distributions.noise import Noise, Numbers, Values
from smcframe.errors import ModelError, UnsupportedError


@attrs.frozen(eq=False)
class Transformed(Checked):
    """y = forward(w), where w is drawn from `base`: Kitagawa's observation y = H(x, w).

    The functions close over the state. `forward` is strictly monotone and acts on each row alone. A density
    also needs `inverse(y)`, which gives w, and `log_jacobian(y)`, which gives log abs(dw / dy).
    """

    base: Distribution
    forward: Callable[[Numbers], Numbers]
    inverse: Callable[[Numbers], Numbers] | None = None
    log_jacobian: Callable[[Numbers], Numbers] | None = None

    @property
    @quiet
    def value_shape(self) -> Shape:
        shape = self._base.value_shape
        return broadcast([shape, shape_of(self.forward(np.ones(shape)[()]))])

    @property
    def centre(self) -> Values:
        return self.forward(self._base.centre)

    @quiet
    def sample(self, noise: Noise) -> Values:
        return 1.0 * self.forward(draw_rows(self.base, noise, self.value_shape))

    @quiet
    def log_prob(self, value: Numbers) -> Values:
        source = self._inverse(value)
        log_jacobian = self._log_jacobian(value)
        terms = self.base.log_prob(source)
        if len(shape_of(terms)) < len(shape_of(source)) == 2:  # one term for all rows
            log_jacobian = sum_rows(with_rows(log_jacobian, source.shape))
        return impossible_where(terms == -np.inf, terms + log_jacobian)

    def total_log_prob(self, value: Numbers, observed: np.ndarray | None = None) -> Values:
        if observed is None:
            return super().total_log_prob(value)
        with np.errstate(all="ignore"):
            total = self.base.total_log_prob(np.where(observed, self._inverse(value), 0.0), observed)
            return impossible_where(
                total == -np.inf, total + sum_rows(np.where(observed, self._log_jacobian(value), 0.0))
            )

    @quiet
    def log_cdf(self, value: Numbers) -> Values:
        source = self._inverse(value)
        return choose(self._rises(), self.base.log_cdf(source), self.base.log_sf(source))

    @quiet
    def log_sf(self, value: Numbers) -> Values:
        source = self._inverse(value)
        return choose(self._rises(), self.base.log_sf(source), self.base.log_cdf(source))

    @quiet
    def quantile(self, probability: Numbers) -> Values:
        return self._tail_quantile(np.log(probability), np.log1p(-probability))

    def problem(self, particle: int) -> str | None:
        found = self._base.problem(particle)
        return f"in base, {found}" if found else None

    def _tail_quantile(self, log_lower: Numbers, log_upper: Numbers) -> Values:
        rises = self._rises()
        tails = choose(rises, log_lower, log_upper), choose(rises, log_upper, log_lower)
        return self.forward(self.base._tail_quantile(*tails))

    @property
    def _base(self) -> Distribution:
        if not isinstance(self.base, Distribution) or not callable(self.forward):
            raise ModelError(
                f"Transformed was given {type(self.base).__name__} and {type(self.forward).__name__}: "
                "give a distribution, then a function of its draws."
            )
        return self.base

    def _rises(self) -> Values:
        return self.forward(self._base.quantile(0.99)) >= self.forward(self.base.quantile(0.01))

    def _inverse(self, value: Numbers) -> Values:
        if self._base.discrete:
            raise UnsupportedError("Transformed has no density when its base is discrete: score the counts themselves.")
        if not callable(self.inverse):
            raise UnsupportedError("Transformed has no density without inverse: give the function from y to w.")
        return self.inverse(value)

    def _log_jacobian(self, value: Numbers) -> Values:
        if not callable(self.log_jacobian):
            raise UnsupportedError(
                "Transformed has no density without log_jacobian: give the function from y to log abs(dw / dy)."
            )
        return self.log_jacobian(value)
