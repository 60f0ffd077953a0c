"""Continuous distributions on an interval, a half-line or a circle."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe.distributions._checked import FINITE, Checked, Rule, choose, nan_unless, quiet, within
from smcframe.distributions.base import of_particle
from smcframe.distributions.noise import Noise


@attrs.frozen(eq=False)
class Uniform(Checked):
    """The uniform distribution between `low` and `high`."""

    _rules: ClassVar[Mapping[str, Rule]] = {"low": FINITE, "high": FINITE}
    low: Any = 0.0
    high: Any = 1.0

    @property
    def centre(self) -> Any:
        return 0.5 * (self.low + self.high)

    @quiet
    def sample(self, noise: Noise) -> Any:
        return self.low + self._width() * noise.uniform(self.value_shape[:-1])

    @quiet
    def log_prob(self, value: Any) -> Any:
        width = self._width()
        outside = ((value < self.low) | (value > self.high)) & (width >= 0)
        return within(outside, nan_unless((width > 0) & (value == value), -np.log(width)))

    @quiet
    def cdf(self, value: Any) -> Any:
        width = self._width()
        share = np.maximum(np.divide(value - self.low, width), 0.0)
        return choose((value >= self.high) & (width >= 0), 1.0, share)

    @quiet
    def log_sf(self, value: Any) -> Any:
        width = self._width()
        share = np.minimum(np.divide(self.high - value, width), 1.0)
        return within((value >= self.high) & (width >= 0), np.log(share))

    @quiet
    def quantile(self, probability: Any) -> Any:
        return self.low + self._width() * nan_unless((probability >= 0) & (probability <= 1), probability)

    def problem(self, particle: int) -> str | None:
        low, high = of_particle(self.low, particle), of_particle(self.high, particle)
        found = super().problem(particle)
        if found is None and (low >= high).any():
            return f"low is {low}, and must be below high, which is {high}"
        return found

    def _width(self) -> Any:
        width = self.high - self.low
        return nan_unless((width >= 0) & (width < np.inf), width)
