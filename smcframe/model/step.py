"""What a model's methods are given: the state, and the step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn, Protocol

import numpy as np

from smcframe.data.covariate import CovariatesAt
from smcframe.data.moment import Moment, ReadOnlyDict
from smcframe.distributions import Distribution
from smcframe.distributions.noise import Noise
from smcframe.errors import ModelError, UnknownNameError, suggest
from smcframe.model.rng import Batch, generator

_MOVES = ("transition", "backward", "guide")


class Components(ReadOnlyDict):
    """The state as a model sees it."""

    __slots__ = ()

    def __missing__(self, name: str) -> NoReturn:
        raise UnknownNameError(f"The state has no component {name!r}. {suggest(name, self)}")


class Caller(Protocol):
    """What a `Step` asks of whoever calls the model with it. `Dynamics` is one."""

    model: Any
    moments: tuple[str, ...]

    def draw(self, distribution: Distribution, step: Step) -> Any: ...

    def record_use(self, feature: str) -> None: ...

    def previous(self, step: Step) -> Mapping[str, Any]: ...

    def previous_y(self, step: Step) -> Any: ...


class Step:
    """Where and when a model's method is called.

    Attributes:
        t: 1 at the first observation, and 0 in `initial`.
        time: the time at the end of this step or sub-step.
        dt: the time that it covers.
        size: the number of particles in this batch.
    """

    __slots__ = (
        "_batch", "_dynamics", "_method", "_moment", "_noise", "_rng", "_state",
        "dt", "size", "t", "time",
    )  # fmt: skip

    def __init__(self, dynamics: Caller, method: str, state: Mapping[str, Any], moment: Moment, batch: Batch) -> None:
        self.t = moment.t
        self.time = moment.time
        self.dt = moment.dt
        self.size = batch.size
        self._dynamics = dynamics
        self._method = method
        self._state = state
        self._moment = moment
        self._batch = batch
        self._noise: Noise | None = None
        self._rng: np.random.Generator | None = None

    @property
    def start(self) -> float:
        """The time at which this step or sub-step begins. In `initial` it is t0, as `time` is."""
        if self._method == "initial":
            return self.time
        start = self.time - self.dt
        # Rounding must not put it just before a whole time, where `start >= 10` or `floor(start)` would be a step late.
        error = np.rint(start) - start
        return start + error * (abs(error) <= 1e-15 * abs(self.time) + 1e-9 * self.dt)

    @property
    def covariates(self) -> Mapping[str, Any]:
        """By name, the row of observation `t`, or in `initial` the first row.

        A `Covariate` is instead read at `start` in a transition, and elsewhere at `time`.
        """
        row, grids = self._moment.covariates, self._moment.grids
        return CovariatesAt(row, grids, self.start if self._method in _MOVES else self.time) if grids else row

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
            self._dynamics.record_use("rng")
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
