"""`Dynamics` whose transition and log density run as machine code."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.compiler import driver
from smcframe.compiler.machine import address_of
from smcframe.compiler.program import Program
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.randomness import Batch, Randomness
from smcframe.model.step import Moment


class CompiledDynamics(Dynamics):
    """A batch in which a check fails is run again as NumPy, so that an error reads the same either way."""

    def __init__(self, dynamics: Dynamics, program: Program) -> None:
        super().__init__(dynamics.model, dynamics.signature)
        self.program = program
        self._forms = [(name, form.rows, np.dtype(form.dtype)) for name, form in self.signature.carried.items()]

    def transition(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        inputs, new = self.program.inputs(moment, self.substeps(moment)), self.empty(batch.size)
        if self._ran(self.program.moving, inputs, x, self.addresses(new), None, batch):
            return new
        return super().transition(x, moment, batch)

    def log_likelihood(self, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
        scores = np.empty(batch.size)
        if self._ran(self.program.scoring, self.program.inputs(moment, 1), x, None, scores, batch):
            return scores
        return super().log_likelihood(x, moment, batch)

    def empty(self, size: int) -> Arrays:
        return {name: np.empty((*rows, size), dtype) for name, rows, dtype in self._forms}

    def readable(self, x: Mapping[str, Any], size: int) -> Arrays | None:
        """The carried arrays with contiguous rows, or None if they are not what the code was compiled for."""
        arrays = {}
        for name, rows, dtype in self._forms:
            array = x.get(name)
            if type(array) is not np.ndarray or array.shape != (*rows, size) or array.dtype != dtype:
                return None
            arrays[name] = array if array.strides[-1] == 8 else np.ascontiguousarray(array)
        return arrays

    def addresses(self, arrays: Arrays) -> np.ndarray:
        """Of each row. The caller keeps the arrays alive."""
        found: list[int] = []
        for array in arrays.values():
            first = address_of(array)
            found += [first + row * array.strides[0] for row in range(len(array))] if array.ndim > 1 else [first]
        return np.array(found, np.int64)

    def keys(self, randomness: Randomness) -> tuple[int, int]:
        return randomness.key("transition"), randomness.key("observation")

    def _ran(
        self,
        stages: np.ndarray,
        inputs: np.ndarray | None,
        x: Arrays,
        targets: np.ndarray | None,
        scores: np.ndarray | None,
        batch: Batch,
    ) -> bool:
        arrays = self.readable(x, batch.size)
        if inputs is None or arrays is None:
            return False
        known = stages, self.program.sizes, inputs, self.keys(batch.randomness)
        rows = self.addresses(arrays), targets
        return not math.isnan(driver.advance(*known, *rows, None, None, 0.0, scores, batch.start, 0, batch.size))

    def __reduce__(self) -> Any:
        """Addresses mean nothing to another process, which gets the plain form."""
        return Dynamics, (self.model, self.signature)
