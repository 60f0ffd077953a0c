"""The proposal interface: how particles move from one observation to the next."""

from __future__ import annotations

import abc
import copy
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Arrays, Cloud, Parents, Sample
from smcframe.engine.context import Context
from smcframe.engine.weights import Weights, weigh
from smcframe.errors import PluginError
from smcframe.kernels.lazy import checks
from smcframe.model.rng import Batch

if TYPE_CHECKING:
    from smcframe.engine.smoother import Smoother

P = TypeVar("P", bound="Proposal")


class Proposal(abc.ABC):
    """Moves and weighs the particles. `move` is enough; the other methods have defaults that are always valid.

    A proposal may carry arrays of its own, under names that begin with `~`. They are resampled, sent and
    checkpointed with the components.
    """

    __slots__ = ()

    offspring: int = 1
    """How many moves each resampled particle makes. The cloud is this many times the particles asked for."""

    resamples_always: bool = False
    """Whether it resamples at every step, whatever `resample_below` says."""

    is_transition: bool = False
    """Whether `move` is the model's own transition, weighed by its own observation density."""

    def prepare(self, context: Context) -> Proposal:
        """The proposal ready for one run. Raise `UnsupportedError` here if the model lacks something."""
        return self

    def adapt(self, smoother: Smoother, context: Context) -> Smoother:
        """The smoother to use with this proposal. Raise `UnsupportedError` if it is not valid."""
        return smoother

    def footprint(self, context: Context) -> float:
        """The numbers in its own arrays, for each particle."""
        return 0

    def initial(self, moment: Moment, batch: Batch, context: Context) -> Arrays:
        """Draws x0 for one block."""
        return context.dynamics.initial(moment, batch)

    def look_ahead(self, cloud: Cloud, moment: Moment, context: Context) -> np.ndarray | None:
        """Finite logs of factors that tilt the resampling. The engine divides them out again."""
        return None

    @abc.abstractmethod
    def move(self, x: Arrays, moment: Moment, batch: Batch, context: Context) -> tuple[Arrays, np.ndarray]:
        """For one block: new arrays, and the log of (transition times observation over proposal) densities."""

    def propagate(self, parents: Parents, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        """Moves all of this worker's particles. Override it only if particles must meet one another."""

        def move_block(part: slice, batch: Batch) -> Arrays:
            arrays, log_weights = self.move(parents.part(part), moment, batch, context)
            if not self.is_transition:
                log_weights = self._checked(arrays, log_weights, parents, moment, batch)
            return {**arrays, "": parents.weighted(log_weights, part)}

        arrays = context.share.map(move_block, context.randomness)
        return arrays, weigh(arrays.pop(""), context.share)

    def filtered(self, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        """The state at `moment` given the data up to it."""
        return context.sample(cloud.arrays, cloud.weights, moment)

    def observed(self, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        """The observation at `moment` given the cloud, for forecasts."""
        return Sample(context.map(context.dynamics.observe, cloud.arrays, moment), cloud.weights)

    def prior(self, before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> tuple[Arrays, Weights]:
        """Points drawn from the state at `moment` given the earlier data, by the model's own transition."""
        return context.map(context.dynamics.transition, before.arrays, moment, "predicted"), before.weights

    def predicted(self, before: Cloud, cloud: Cloud, moment: Moment, context: Context) -> Sample:
        """The state at `moment` given the earlier data."""
        return context.sample(*self.prior(before, cloud, moment, context), moment)

    def residuals(self, before: Cloud, moment: Moment, context: Context) -> Mapping[int, float]:
        """By column, any one-step residuals that it knows better than the points of `prior` would tell."""
        return {}

    def notes(self, cloud: Cloud, context: Context) -> Mapping[str, Any]:
        """Numbers for the cloud's row of `result.diagnostics`, the same on every worker."""
        return {}

    def review(self, result: Any) -> Mapping[str, Any] | None:
        """Warns of anything in the finished result that may mislead, and gives named diagnostics."""
        return None

    def _checked(
        self, arrays: Arrays, log_weights: np.ndarray, parents: Parents, moment: Moment, batch: Batch
    ) -> np.ndarray:
        expected = {name: (*array.shape[:-1], batch.size) for name, array in parents.sources[0].arrays.items()}
        found = {name: np.shape(array) for name, array in arrays.items()}
        if found != expected or np.shape(log_weights) != (batch.size,):
            raise PluginError(
                f"{type(self).__name__}.move gave the shapes {found} and {np.shape(log_weights)} at {moment}: "
                f"expected {expected}, and a log-weight for each particle."
            )
        log_weights = np.ascontiguousarray(log_weights, np.float64)
        if checks.any_nan_or_positive_infinity(log_weights):
            particle = int(np.argmin(log_weights < np.inf))
            raise PluginError(
                f"{type(self).__name__}.move gave the log-weight {log_weights[particle]} at {moment} for particle "
                f"{batch.start + particle}: a proposal's density must be positive wherever it draws."
            )
        return log_weights


def derived_field() -> Any:
    """An attrs field that is no option: it holds what `prepare` derives from the model."""
    return attrs.field(default=None, init=False, eq=False, repr=False)


def holding(proposal: P, **derived: Any) -> P:
    """A copy of a frozen proposal, with values for its derived fields."""
    prepared = copy.copy(proposal)
    for name, value in derived.items():
        object.__setattr__(prepared, name, value)
    return prepared
