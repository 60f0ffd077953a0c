"""A model run far ahead of the data, where some particles may pass the largest float or the largest integer."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.distributions import Distribution
from smcframe.errors import warn
from smcframe.model.base import Model
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch
from smcframe.model.signature import Component, Signature
from smcframe.model.step import Step

_FAR = 1e300
"""A sampler may overflow from a parameter of this size on."""
_WHOLE = 2.0**63
_FACTOR = 2**31
"""Whole numbers from this size on are given to the model as floats, whose products cannot wrap."""
_REPLAYED = 8


class Overflowing(Dynamics):
    """Lets a value overflow to infinity, or to the NaN that follows from it, and a count go on as a float.

    NaN or infinity from any other cause is still a `ModelError`. NumPy's floating-point flags tell the two apart.
    A count's type depends on the batch, so the whole cloud must be one batch.
    """

    def __init__(self, model: Model, signature: Signature) -> None:
        super().__init__(model, signature)
        self.overflows: dict[str, Moment] = {}
        """When each value first overflowed."""

    def transition(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        return self._run(Dynamics.transition, x, moment, batch)

    def observe(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        return self._run(Dynamics.observe, x, moment, batch)

    def derived(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        return self._run(Dynamics.derived, x, moment, batch)

    def draw(self, distribution: Distribution, step: Step) -> np.ndarray:
        value = np.asarray(self._guarded(distribution.sample, step, step._own_noise()))
        value = self._finite("step.draw", value, distribution, step)
        return value.astype(np.int64) if distribution.discrete and np.all(np.abs(value) < _FACTOR) else value

    def to_array(self, name: str, source: Any, component: Component, step: Step) -> np.ndarray:
        value = super().to_array(name, source, Component(component.rows), step)
        if np.all(np.abs(value) < (_WHOLE if component.integer else np.inf)):
            return super().to_array(name, value, component, step)
        self.overflows.setdefault(name, step._moment)
        return value

    def _view(self, state: Mapping[str, Any], prefix: str) -> Any:
        large = {name: a.astype(float) for name, a in state.items() if a.dtype.kind == "i" and abs(a).max() >= _FACTOR}
        return super()._view({**state, **large}, prefix)

    def _finite(self, what: str, value: np.ndarray, source: Any, step: Step) -> np.ndarray:
        """A draw that is NaN because a parameter has overflowed, as a Poisson rate may, overflows with it."""
        if isinstance(source, Distribution) and np.isnan(value).any():
            for each in _parameters(source):
                if each.shape in (value.shape, value.shape[-1:], (1,)):
                    value = np.where(np.isnan(value) & (np.abs(each) > _FAR), each * np.inf, value)
        return value

    def _run(self, method: Callable[..., Arrays], x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """A particle that may be at fault is run again alone, since the flags do not say who raised them."""
        plain = Dynamics(self.model, self.signature)
        sound = ~_marked(x, _is_broken, batch)
        new, is_fault = self._flagged(method, x, moment, batch, sound)
        order = np.argsort(~_marked(new, np.isnan, batch), kind="stable")
        suspects = order[(sound & _marked(new, _is_broken, batch))[order]]
        for particle in suspects[:: max(len(suspects) // _REPLAYED, 1)].tolist():
            own = {name: a[..., [particle]] for name, a in x.items()}
            alone = Batch(batch.randomness, particle, 1)
            if self._flagged(method, own, moment, alone, np.True_)[1]:
                method(plain, own, moment, alone)  # raises the error that names it
        if is_fault:
            method(plain, x, moment, batch)
        return new

    def _flagged(
        self, method: Callable[..., Arrays], x: Arrays, moment: Moment, batch: Batch, sound: Any
    ) -> tuple[Arrays, bool]:
        """The new arrays, and whether a sound particle broke for another reason than the range of floats."""
        flags: set[str] = set()
        with np.errstate(all="call", call=lambda flag, _: flags.add(flag)):
            new = method(self, x, moment, batch)
        broken = _marked(new, _is_broken if "divide by zero" in flags else np.isnan, batch)
        return new, bool(np.any(sound & broken)) and not flags & {"overflow", "underflow"}


def _is_broken(array: np.ndarray) -> np.ndarray:
    return ~np.isfinite(array)


def _marked(arrays: Arrays, test: Callable[[np.ndarray], np.ndarray], batch: Batch) -> np.ndarray:
    """For each particle, whether any of its values passes the test."""
    found = (test(array).reshape(-1, batch.size).any(axis=0) for array in arrays.values())
    return functools.reduce(np.logical_or, found, np.zeros(batch.size, bool))


def _parameters(source: Any) -> Iterator[np.ndarray]:
    """The arrays in a distribution, and in those that it is made from."""
    if isinstance(source, np.ndarray) and source.dtype.kind == "f":
        yield source
    elif isinstance(source, Distribution | tuple):
        for each in source if isinstance(source, tuple) else source._attributes().values():
            yield from _parameters(each)


def warn_of_overflow(dynamics: Dynamics, columns: Mapping[tuple[str, ...], np.ndarray], ahead: Series) -> None:
    """If a particle overflowed, or a summary did."""
    first = dict(dynamics.overflows) if isinstance(dynamics, Overflowing) else {}
    for key, column in columns.items():
        if not np.isfinite(column).all():
            row = np.argmin(np.isfinite(column).reshape(len(column), -1).all(axis=1))
            first.setdefault(key[-1], ahead.moment(ahead.offset + int(row) + 1))
    if first:
        name = min(first, key=lambda each: first[each].t)
        warn(
            f"The forecast of {name!r} overflows in its tail from {first[name]} on. The quantiles count such values "
            "as the most extreme, and leave out any that became NaN, but a mean, a deviation or a covariance may be "
            "infinite or NaN from there. To avoid that, forecast fewer steps, or damp the model's growth."
        )
