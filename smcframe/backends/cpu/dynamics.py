"""`Dynamics` whose transition, log density and derived values run as machine code."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from smcframe.backends.cpu import propagate
from smcframe.backends.cpu.compiled_model import CompiledModel, Tables
from smcframe.backends.cpu.jit import address_of
from smcframe.backends.verify import check_kernel
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.graph.comparison import Comparison, Method
from smcframe.graph.trace import TraceError, place_of
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.integers import overflow
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import Component

T = TypeVar("T")
_COMPARED_SUBSTEPS = 32


class CompiledDynamics(Dynamics):
    """A batch in which a check fails is run again as NumPy, so that an error reads the same either way."""

    def __init__(self, dynamics: Dynamics, program: CompiledModel, series: Series) -> None:
        super().__init__(dynamics.model, dynamics.signature, series)
        self.program = program
        self._plain = dynamics
        self._series = series
        self._start = series.moment(0)
        self._forms = [(name, form.rows, np.dtype(form.dtype)) for name, form in self.signature.carried.items()]
        self._comparisons = [self._comparison({"transition": self.transition, "score": self.log_likelihood})]

    def transition(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        new, program = self.empty(batch.size), self.program
        top = self._run((program.moving, program.sizes), x, moment, batch, self.substeps(moment), targets=new)
        return self._or_numpy(new, top, "transition", super().transition, x, moment, batch)

    def log_likelihood(self, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
        scores = np.empty(batch.size)
        top = self._run((self.program.scoring, self.program.sizes), x, moment, batch, scores=scores)
        return self._or_numpy(scores, top, "score", super().log_likelihood, x, moment, batch)

    def derived(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        if self.signature.derived and self.deriving:
            return self._derived(self.deriving, x, moment, batch)
        return super().derived(x, moment, batch)

    @functools.cached_property
    def deriving(self) -> Tables | None:
        """The derived values' code, made only if they are asked for. If they cannot compile, the rest still does."""
        try:
            tables = self.program.deriving()
        except TraceError:
            return None
        comparison = self._comparison({"derived": functools.partial(self._derived, tables)})
        first = self._series.moment(self._series.offset + 1)
        if check_kernel(self._plain, first, "derived") or comparison.over(self._series):
            return None
        self._comparisons.append(comparison)
        return tables

    def mismatch(self, series: Series, last_row_only: bool = False) -> str | None:
        """Where the machine code and the Python model differ on these rows, if they do."""
        self._series = series
        found = (each.at_last_row(series) if last_row_only else each.over(series) for each in self._comparisons)
        return next(filter(None, found), None)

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

    def _comparison(self, forms: Mapping[str, Method]) -> Comparison:
        program = self.program
        return Comparison(self._plain, forms, self._start, program.calls, program.single_precision, _COMPARED_SUBSTEPS)

    def _derived(self, tables: Tables, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        new = self.empty(batch.size, self.signature.derived)
        top = self._run(tables, x, moment, batch, targets=new, purpose="derived")
        return self._or_numpy(new, top, "derived", super().derived, x, moment, batch)

    def _or_numpy(
        self, found: T, top: float, stage: str, method: Callable[[Arrays, Moment, Batch], T], x: Arrays,
        moment: Moment, batch: Batch,
    ) -> T:  # fmt: skip
        """What the machine code found, unless a check failed. NumPy's own error says more, but it can miss a wrap."""
        if not math.isnan(top):
            return found
        found = method(x, moment, batch)
        if propagate.overflowed(top):
            raise overflow(f"{place_of(self, stage)}, at {moment}: a whole number")
        return found

    def _run(
        self, tables: Tables, x: Arrays, moment: Moment, batch: Batch, substeps: int = 1, *,
        targets: Arrays | None = None, scores: np.ndarray | None = None, purpose: str = "observation",
    ) -> float:  # fmt: skip
        """Gives what `propagate.advance` does."""
        inputs = self.program.inputs(moment, substeps)
        arrays = self.readable(x, batch.size)
        if inputs is None or arrays is None:
            return math.nan
        keys = batch.randomness.key("transition"), batch.randomness.key(purpose)
        rows = self.addresses(arrays), self.addresses(targets) if targets else None
        return propagate.advance(*tables, inputs, keys, *rows, None, None, 0.0, scores, batch.start, 0, batch.size)

    def __reduce__(self) -> Any:
        """Addresses mean nothing to another process, which gets the plain form."""
        return Dynamics, (self.model, self.signature, self._tried_on)
