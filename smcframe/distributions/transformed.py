"""A function of a random variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from smcframe.distributions.base import Distribution, Shape, broadcast, shape_of, sum_rows
from smcframe.distributions.checked import Checked, choose, draw_rows, quiet, with_rows, within
from smcframe.distributions.noise import Noise
from smcframe.errors import ModelError, UnsupportedError


@attrs.frozen(eq=False)
class Transformed(Checked):
    """y = forward(w), where w is drawn from `base`: Kitagawa's observation y = H(x, w).

    The functions close over the state. `forward` is strictly monotone and acts on each row alone. A density
    also needs `inverse(y)`, which gives w, and `log_jacobian(y)`, which gives log abs(dw / dy).
    """

    base: Distribution
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any] | None = None
    log_jacobian: Callable[[Any], Any] | None = None

    @property
    @quiet
    def value_shape(self) -> Shape:
        shape = self._base.value_shape
        return broadcast([shape, shape_of(self.forward(np.ones(shape)[()]))])

    @property
    def centre(self) -> Any:
        return self.forward(self._base.centre)

    @quiet
    def sample(self, noise: Noise) -> Any:
        return 1.0 * self.forward(draw_rows(self.base, noise, self.value_shape))

    @quiet
    def log_prob(self, value: Any) -> Any:
        source, stretch = self._source(value), self._stretch(value)
        terms = self.base.log_prob(source)
        if len(shape_of(terms)) < len(shape_of(source)) == 2:  # one term for all rows
            stretch = sum_rows(with_rows(stretch, source.shape))
        return within(terms == -np.inf, terms + stretch)

    def total_log_prob(self, value: Any, observed: Any = None) -> Any:
        if observed is None:
            return super().total_log_prob(value)
        with np.errstate(all="ignore"):
            total = self.base.total_log_prob(np.where(observed, self._source(value), 0.0), observed)
            return within(total == -np.inf, total + sum_rows(np.where(observed, self._stretch(value), 0.0)))

    @quiet
    def log_cdf(self, value: Any) -> Any:
        source = self._source(value)
        return choose(self._rises(), self.base.log_cdf(source), self.base.log_sf(source))

    @quiet
    def log_sf(self, value: Any) -> Any:
        source = self._source(value)
        return choose(self._rises(), self.base.log_sf(source), self.base.log_cdf(source))

    @quiet
    def quantile(self, probability: Any) -> Any:
        return self._tail_quantile(np.log(probability), np.log1p(-probability))

    def problem(self, particle: int) -> str | None:
        if found := self._base.problem(particle):
            return f"in base, {found}"
        return None

    def _tail_quantile(self, log_lower: Any, log_upper: Any) -> Any:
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

    def _rises(self) -> Any:
        return self.forward(self._base.quantile(0.99)) >= self.forward(self.base.quantile(0.01))

    def _source(self, value: Any) -> Any:
        if self._base.discrete:
            raise UnsupportedError("Transformed has no density when its base is discrete: score the counts themselves.")
        if not callable(self.inverse):
            raise UnsupportedError("Transformed has no density without inverse: give the function from y to w.")
        return self.inverse(value)

    def _stretch(self, value: Any) -> Any:
        if not callable(self.log_jacobian):
            raise UnsupportedError(
                "Transformed has no density without log_jacobian: give the function from y to log abs(dw / dy)."
            )
        return self.log_jacobian(value)
