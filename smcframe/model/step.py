"""What a model's methods are given: the state, and the step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import attrs
import numpy as np

from smcframe.distributions import Distribution
from smcframe.errors import ModelError, UnknownNameError, suggest
from smcframe.model.rng import Batch, generator

if TYPE_CHECKING:
    from smcframe.distributions.noise import Noise
    from smcframe.model.dynamics import Dynamics


class _ReadOnly(dict[str, Any]):
    __slots__ = ()

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        raise ValueError("the mapping is read-only")

    __setitem__ = __delitem__ = __ior__ = pop = popitem = clear = update = setdefault = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return type(self), (dict(self),)


class Components(_ReadOnly):
    """The state as a model sees it."""

    __slots__ = ()

    def __missing__(self, name: str) -> NoReturn:
        raise UnknownNameError(f"The state has no component {name!r}. {suggest(name, self)}")


class Covariates(_ReadOnly):
    """One row of the covariates."""

    __slots__ = ()

    def __missing__(self, name: str) -> NoReturn:
        remedy = suggest(name, self) if self else f"Pass it as covariates={{{name!r}: ...}}, a row a step."
        raise UnknownNameError(f"The model reads the covariate {name!r}, which was not given. {remedy}")


@attrs.define(eq=False)
class Moment:
    """All that is known of step `t` and is the same for every particle."""

    t: int
    time: float
    dt: float
    y: np.ndarray
    """The observed row, NaN where missing."""
    present: int
    """How many values of the row are not missing."""
    covariates: Mapping[str, Any]
    after_missing: bool = False
    """Whether the row before this one was wholly missing."""
    label: Any = None
    moments: Mapping[str, Any] | None = None
    """The mean and variance, in the cloud before, of the components that the model names in `moments`."""

    def __str__(self) -> str:
        says_more = self.label is not None and str(self.label) != str(self.t)
        return f"step {self.t} ({self.label})" if says_more else f"step {self.t}"


class Step:
    """Where and when a model's method is called.

    Attributes:
        t: 1 at the first observation, and 0 in `initial`.
        time: the time at the end of this step or sub-step.
        dt: the time that it covers.
        size: the number of particles in this batch.
        covariates: the row of observation `t`, by name. `initial` gets the first row.
    """

    __slots__ = (
        "_batch", "_dynamics", "_method", "_moment", "_noise", "_rng", "_state",
        "covariates", "dt", "size", "t", "time",
    )  # fmt: skip

    def __init__(self, dynamics: Dynamics, method: str, state: Mapping[str, Any], moment: Moment, batch: Batch) -> None:
        self.t = moment.t
        self.time = moment.time
        self.dt = moment.dt
        self.size = batch.size
        self.covariates = moment.covariates
        self._dynamics = dynamics
        self._method = method
        self._state = state
        self._moment = moment
        self._batch = batch
        self._noise: Noise | None = None
        self._rng: np.random.Generator | None = None

    def draw(self, distribution: Distribution) -> Any:
        """One draw a particle, for a value that this step goes on to use."""
        if not isinstance(distribution, Distribution):
            raise ModelError(
                f"{self._place()} passed {type(distribution).__name__} to step.draw: "
                "pass a distribution from smcframe.distributions."
            )
        return self._dynamics.draw(distribution, self)

    @property
    def rng(self) -> np.random.Generator:
        """A NumPy generator that the seed governs, for outside simulators."""
        if self._rng is None:
            self._dynamics.notice("rng")
            self._rng = generator(self._batch.randomness.key(self._method), self.t, self._batch.start)
        return self._rng

    @property
    def previous(self) -> Mapping[str, Any]:
        """The state before the transition."""
        return self._dynamics.previous(self)

    @property
    def previous_y(self) -> Any:
        """The last observation, for each particle. Where it is missing, it is drawn from the model."""
        return self._dynamics.previous_y(self)

    @property
    def moments(self) -> Mapping[str, Any]:
        """For each component named in the model's `moments`: its mean and variance in the last filtered cloud.

        Where there is no cloud, as in a simulation, each particle is its own mean.
        """
        if self._moment.moments is not None:
            return self._moment.moments
        return Components({name: (self._state[name], 0.0) for name in self._dynamics.moments})

    def _own_noise(self) -> Noise:
        if self._noise is None:
            self._noise = self._batch.noise(self._method, self.t)
        return self._noise

    def _place(self) -> str:
        return f"{type(self._dynamics.model).__name__}.{self._method}"

    def __repr__(self) -> str:
        return f"Step(t={self.t}, time={self.time}, dt={self.dt}, size={self.size})"
