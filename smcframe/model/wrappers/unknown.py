"""A parameter that lives in the state."""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from smcframe.distributions import Distribution, Noise, Normal
from smcframe.distributions.noise import Numbers, Values
from smcframe.errors import OptionError, UnknownNameError, suggest
from smcframe.model.step import Step
from smcframe.support.validation import among, is_number

_INVERSES: dict[str, Callable[[Numbers], Values]] = {
    "log10": lambda value: np.exp(math.log(10) * value),
    "log": np.exp,
    "logit": lambda value: 1 / (1 + np.exp(-value)),
}


def _prior(prior: Distribution | float) -> Distribution | float:
    if isinstance(prior, Distribution):
        return prior
    if not (is_number(prior) and math.isfinite(prior)):
        raise OptionError(
            f"Unknown's prior is {prior!r}: give a distribution from smcframe.distributions, such as "
            "Uniform(-8, -2), or the number at which a drifting parameter starts."
        )
    return float(prior)


def _transform(name: str | None) -> str | None:
    if callable(name):
        raise OptionError("Unknown's transform is a function: pass that to SelfOrganizing, as joint=.")
    if not among(name, (None, *_INVERSES)):
        raise UnknownNameError(f"Unknown has no transform {name!r}. {suggest(name, _INVERSES)}")
    return name


def _walk(walk: Distribution | float) -> Distribution | float:
    if isinstance(walk, Distribution):
        return walk
    if not (is_number(walk) and 0 <= walk < math.inf):
        raise OptionError(f"Unknown's walk is {walk!r}: give a standard deviation, 0 or more, or a distribution.")
    # No walk at all is a matter of structure. As an integer, it stays concrete when the floats are traced.
    return float(walk) if walk else 0


def _shrinkage(factor: float | None) -> float | None:
    if factor is not None and not (is_number(factor) and 0 < factor < 1):
        raise OptionError(f"Unknown's shrinkage is {factor!r}: give a number between 0 and 1, such as 0.99.")
    return None if factor is None else float(factor)


@attrs.frozen
class Unknown:
    """A parameter to estimate along with the state. All but `transform` speak of the transformed scale.

    Attributes:
        prior: its distribution at t = 0.
        transform: "log10", "log", "logit" or `None`.
        walk: 0 for a constant. For one that drifts, the standard deviation of a Gaussian random walk, or the
            distribution of a step.
        shrinkage: the factor a of Liu and West (2001), which keeps a constant from collapsing to a few
            values. At each step a value v becomes N(a v + (1 - a) mean, (1 - a^2) variance), so that the
            cloud keeps its mean and variance.
    """

    prior: Distribution | float = attrs.field(converter=_prior)
    transform: str | None = attrs.field(default=None, converter=_transform)
    walk: Distribution | float = attrs.field(default=0.0, converter=_walk)
    shrinkage: float | None = attrs.field(default=None, converter=_shrinkage)

    def __attrs_post_init__(self) -> None:
        if self.shrinkage is not None and self._walks:
            raise OptionError("Unknown has both a walk and shrinkage, which is for constants: give one of them.")

    @property
    def _walks(self) -> bool:
        return type(self.walk) is not int

    @property
    def constant(self) -> bool:
        """Whether a particle keeps its value for ever."""
        return not self._walks and self.shrinkage is None

    def component(self, path: str) -> str:
        """The name in the state of the parameter at `path`."""
        return path if self.transform is None else f"{self.transform}_{path}"

    def natural(self, value: Numbers) -> Values:
        """A transformed value, as the model takes it."""
        return value if self.transform is None else _INVERSES[self.transform](value)


def first_value(unknown: Unknown, step: Step) -> Values:
    """The transformed value at t = 0."""
    return step.draw(unknown.prior) if isinstance(unknown.prior, Distribution) else unknown.prior + np.zeros(step.size)


def next_value(unknown: Unknown, name: str, value: Numbers, step: Step, elapsed: float | None) -> Values:
    """The transformed value one step on. `elapsed` is the sub-step's length, or `None` in discrete time."""
    if unknown.shrinkage is None:
        return walked(unknown, value, step, elapsed, 1.0)
    mean, variance = step.moments[name]
    kept = unknown.shrinkage if elapsed is None else unknown.shrinkage**elapsed
    return step.draw(Normal(mean + kept * (value - mean), np.sqrt((1 - kept * kept) * variance)))


def walked(unknown: Unknown, value: Numbers, step: Step, elapsed: float | None, sign: float) -> Values:
    """The transformed value after one step of its random walk: forward in time if `sign` is 1, and back if -1."""
    if not unknown._walks:
        return value
    if isinstance(unknown.walk, Distribution):
        return step.draw(_Stepped(value, unknown.walk, sign))
    return step.draw(Normal(value, unknown.walk if elapsed is None else unknown.walk * np.sqrt(elapsed)))


@attrs.frozen(eq=False)
class _Stepped(Distribution):
    """`origin` plus or minus a draw of `increment`: one distribution, so the transition has a density."""

    origin: Numbers
    increment: Distribution
    sign: float

    @property
    def centre(self) -> Values:
        return self.origin + self.sign * self.increment.centre

    def sample(self, noise: Noise) -> Values:
        return self.origin + self.sign * self.increment.sample(noise)

    def log_prob(self, value: Numbers) -> Values:
        return self.increment.log_prob(self.sign * (value - self.origin))

    def log_cdf(self, value: Numbers) -> Values:
        tail = self.increment.log_cdf if self.sign > 0 else self.increment.log_sf
        return tail(self.sign * (value - self.origin))

    def log_sf(self, value: Numbers) -> Values:
        tail = self.increment.log_sf if self.sign > 0 else self.increment.log_cdf
        return tail(self.sign * (value - self.origin))
