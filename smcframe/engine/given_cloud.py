"""Weighted particles that the user gives as x0, in place of the draws of the model's `initial`."""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.interfaces import Context
from smcframe.engine.weights import weigh
from smcframe.errors import DataError, suggest
from smcframe.model.signature import PREVIOUS, Component


@attrs.frozen(eq=False)
class GivenCloud:
    """The whole cloud, with as many particles as the filter has. It may hold other values than the components."""

    values: Arrays
    log_weights: np.ndarray

    def instead_of(self, drawn: Cloud, context: Context) -> Cloud:
        """This worker's part. Any arrays of the proposal's own come from the x0 that it has `drawn`."""
        share, arrays = context.share, dict(drawn.arrays)
        for name, component in context.dynamics.signature.components.items():
            own = share.own(self._checked(name, component, type(context.dynamics.model).__name__))
            arrays |= {key: own for key in (name, PREVIOUS + name) if key in arrays}
        return Cloud(0, context.proposal._as_points(arrays), weigh(share.own(self.log_weights), share))

    def _checked(self, name: str, component: Component, model: str) -> np.ndarray:
        if name not in self.values:
            raise DataError(f"The cloud lacks {name!r}, which is a component of {model}. {suggest(name, self.values)}")
        values = self.values[name]
        if values.shape[:-1] != component.rows:
            raise DataError(
                f"Each particle of the cloud's {name!r} has the shape {values.shape[:-1]}, and {model} needs "
                f"{component.rows}: put the particles on the last axis."
            )
        if component.integer and np.any(values % 1):
            raise DataError(f"The cloud's {name!r} has fractions, and in {model} it holds whole numbers: round it.")
        return values.astype(component.dtype)
