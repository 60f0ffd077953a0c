"""An observation with several axes, as the columns of the data see it."""

from __future__ import annotations

import math

import attrs
import numpy as np

from smcframe.distributions.base import Distribution, Shape
from smcframe.distributions.noise import Noise, Numbers, Values


@attrs.frozen(eq=False)
class Flattened(Distribution):
    """A distribution of values of shape `(*axes, m)`, as one of a vector. The last of the axes varies fastest."""

    field: Distribution
    axes: Shape

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return self.field.discrete

    @property
    def value_shape(self) -> Shape:
        return math.prod(self.axes), (self.field.value_shape or (1,))[-1]

    @property
    def mean(self) -> Values:
        return self._flat(self.field.mean)

    @property
    def variance(self) -> Values:
        return self._flat(self.field.variance)

    @property
    def centre(self) -> Values:
        return self._flat(self.field.centre)

    def sample(self, noise: Noise) -> Values:
        return self._flat(self.field.sample(noise))

    def log_prob(self, value: Numbers) -> Values:
        terms = self.field.log_prob(np.reshape(value, (*self.axes, -1)))
        return self._flat(terms) if np.ndim(terms) > 1 else terms

    def cdf(self, value: Numbers) -> Values:
        return self._flat(self.field.cdf(np.reshape(value, (*self.axes, -1))))

    def problem(self, particle: int) -> str | None:
        return self.field.problem(particle)

    def _flat(self, values: Numbers) -> np.ndarray:
        size = (np.shape(values) or (1,))[-1]
        return np.broadcast_to(values, (*self.axes, size)).reshape(-1, size)
