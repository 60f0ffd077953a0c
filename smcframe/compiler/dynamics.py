"""`Dynamics` whose transition, log density and derived values run as machine code."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.compiler import driver
from smcframe.compiler.audit import objection
from smcframe.compiler.machine import address_of
from smcframe.compiler.program import Program, Tables
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.randomness import Batch, Randomness
from smcframe.model.signature import Component
from smcframe.model.step import Moment
from smcframe.tracing.tracer import NoTrace


class CompiledDynamics(Dynamics):
    """A batch in which a check fails is run again as NumPy, so that an error reads the same either way."""

    def __init__(self, dynamics: Dynamics, program: Program, first: Moment) -> None:
        super().__init__(dynamics.model, dynamics.signature)
        self.program, self._plain, self._first = program, dynamics, first
        self._forms = [(name, form.rows, np.dtype(form.dtype)) for name, form in self.signature.carried.items()]

    def transition(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        new, program = self.empty(batch.size), self.program
        if self._ran((program.moving, program.sizes), x, moment, batch, self.substeps(moment), targets=new):
            return new
        return super().transition(x, moment, batch)

    def log_likelihood(self, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
        scores = np.empty(batch.size)
        if self._ran((self.program.scoring, self.program.sizes), x, moment, batch, scores=scores):
            return scores
        return super().log_likelihood(x, moment, batch)

    def derived(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        new = self.empty(batch.size, self.signature.derived)
        if new and self.deriving and self._ran(self.deriving, x, moment, batch, targets=new, purpose="derived"):
            return new
        return super().derived(x, moment, batch)

    @functools.cached_property
    def deriving(self) -> Tables | None:
        """The derived values' code, made only if they are asked for. If they cannot compile, the rest still does."""
        try:
            tables = self.program.deriving()
        except NoTrace:
            return None
        trial = CompiledDynamics(self._plain, self.program, self._first)
        trial.deriving = tables
        return None if objection(self._plain, trial, self._first, "derived") else tables

    def empty(self, size: int, forms: Mapping[str, Component] | None = None) -> Arrays:
        """Arrays of these forms, or else of the carried ones."""
        if forms is None:
            return {name: np.empty((*rows, size), dtype) for name, rows, dtype in self._forms}
        return {name: np.empty((*form.rows, size), form.dtype) for name, form in forms.items()}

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
        self, tables: Tables, x: Arrays, moment: Moment, batch: Batch, substeps: int = 1, *,
        targets: Arrays | None = None, scores: np.ndarray | None = None, purpose: str = "observation",
    ) -> bool:  # fmt: skip
        inputs, arrays = self.program.inputs(moment, substeps), self.readable(x, batch.size)
        if inputs is None or arrays is None:
            return False
        keys = batch.randomness.key("transition"), batch.randomness.key(purpose)
        rows = self.addresses(arrays), self.addresses(targets) if targets else None
        top = driver.advance(*tables, inputs, keys, *rows, None, None, 0.0, scores, batch.start, 0, batch.size)
        return not math.isnan(top)

    def __reduce__(self) -> Any:
        """Addresses mean nothing to another process, which gets the plain form."""
        return Dynamics, (self.model, self.signature)
