"""`Dynamics` whose methods run as machine code, each once it has been compared with the Python model."""

from __future__ import annotations

import copy
import functools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from smcframe.backends.cpu import propagate
from smcframe.backends.cpu.compiled_model import CompiledModel
from smcframe.backends.cpu.jit import address_of
from smcframe.backends.cpu.routine_code import RoutineCode
from smcframe.backends.cpu.structs import Packed
from smcframe.backends.verify import check_kernel
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.graph.comparison import Comparison, Method
from smcframe.graph.recorder import Pattern, Routine, Stage, with_moments
from smcframe.graph.rows import ArrivingRows
from smcframe.graph.trace import TraceError, place_of
from smcframe.model import validation_cache
from smcframe.model.base import Model
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.integers import overflow
from smcframe.model.rng import Batch
from smcframe.model.signature import NEW, Component

T = TypeVar("T")
_COMPARED_SUBSTEPS = 32
_LARGEST_INITIAL = 1500
"""The operations beyond which x0, which is drawn only once, is not worth compiling."""


@attrs.define(eq=False)
class _Optional:
    """Code that a run can do without. It is shared by the dynamics at all values of the free parameters."""

    programs: dict[Stage, Packed | None] = attrs.Factory(dict)
    routines: list[RoutineCode] = attrs.Factory(list)
    lock: threading.RLock = attrs.Factory(threading.RLock)
    """Held while code is made and checked. Until then only the thread that checks it may run it."""


class CompiledDynamics(Dynamics):
    """A batch in which a check fails is run again as NumPy, so that an error reads the same either way."""

    def __init__(self, plain: Dynamics, code: CompiledModel, series: Series) -> None:
        super().__init__(plain.model, plain.signature, series)
        self.code, self.plain = code, plain
        self.theta = np.array(list(plain._free.values.values()) if plain._free else [], np.float64)
        self._series, self._start = series, series.moment(0)
        self._optional = _Optional()
        self._arriving = ArrivingRows()
        self._comparisons: dict[Stage, Comparison] = {}
        self._initial = Routine("initial", _draw_initial, self.signature.carried)

    def at(self, model: Model, theta: list[float], table: np.ndarray | None = None) -> CompiledDynamics:
        """The same code for another model of the same free parameters, and for another table of the proposal's."""
        other, plain = copy.copy(self), copy.copy(self.plain)
        other.model = plain.model = model
        other._table = plain._table = table
        other.plain, other.theta, other._comparisons = plain, with_table([theta], table)[0], {}
        return other

    def initial(self, moment: Moment, batch: Batch) -> Arrays:
        return self.start(self._initial, moment, batch)

    def start(self, routine: Routine, moment: Moment, batch: Batch) -> Arrays:
        """x0, by a routine that reads no particles."""
        new = self.empty(batch.size)
        top = self._run(self.starting(routine), {}, moment, batch, targets=new)
        return routine.function({}, moment, batch, self.plain) if math.isnan(top) else new

    def transition(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        new = self.empty(batch.size)
        top = self._run(self.code.moving, x, moment, batch, self.substeps(moment), targets=new)
        return self._or_numpy(new, top, "transition", super().transition, x, moment, batch)

    def log_likelihood(self, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
        scores = np.empty(batch.size)
        top = self._run(self.code.scoring, x, moment, batch, scores=scores)
        return self._or_numpy(scores, top, "score", super().log_likelihood, x, moment, batch)

    def derived(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        if not (self.signature.derived and self.deriving):
            return super().derived(x, moment, batch)
        new = self.empty(batch.size, self.signature.derived)
        top = self._run(self.deriving, x, moment, batch, targets=new)
        return self._or_numpy(new, top, "derived", super().derived, x, moment, batch)

    @property
    def deriving(self) -> Packed | None:
        """The derived values' code, made only if they are asked for. If they cannot compile, the rest still does."""
        return self._program_of("derived", self.code.deriving)

    def starting(self, routine: Routine | None = None) -> Packed | None:
        """The same for x0, as the model draws it or as a routine does."""
        routine = routine or self._initial

        def compile_initial() -> Packed:
            pattern = Pattern((False,) * self.signature.width, 1, False)
            return self.code.of_routine(attrs.evolve(routine, pattern=pattern), 0, _LARGEST_INITIAL)

        return self._program_of(routine, compile_initial)

    def compile(self, routine: Routine) -> RoutineCode | str:
        """A routine's code for the steps of the series, or the reason why it has none."""
        if self.moments:
            return f"{routine} is not compiled for a model that reads step.moments."
        with self._optional.lock:
            code = RoutineCode(self.code, routine)
            code.extend(self._series)
            if code.why_not and not any(code.programs.values()):
                return code.why_not
            if reason := self._fault(routine, functools.partial(self.perform, code)):
                return reason
            self._optional.routines.append(code)
        return code

    def perform(self, code: RoutineCode, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """What a routine gives for one block."""
        routine, substeps = code.routine, self.substeps(moment)
        new, scores = self.empty(batch.size, routine.gives), np.empty(batch.size) if routine.weighs else None
        if math.isnan(self._run(code, x, moment, batch, substeps, targets=new, scores=scores)):
            return routine.function(x, moment, batch, self.plain)
        return new if scores is None else new | {"": scores}

    def extend(self, series: Series) -> None:
        """Compiles the routines for any new patterns among these rows."""
        self._series = series
        for code in self._optional.routines:
            with self._optional.lock:
                code.extend(series)

    def mismatch(self, series: Series, last_row_only: bool = False) -> str | None:
        """Where the machine code and the Python model differ on these rows, if they do."""
        if last_row_only and not self._arriving.is_telling(series):
            return None
        if "transition" not in self._comparisons:
            self._comparison("transition", self.transition, score=self.log_likelihood)
            with self._optional.lock:
                for stage, program in self._optional.programs.items():
                    if program:
                        self._comparison(stage, self._method(stage))
            for code in self._optional.routines:
                self._comparison(code.routine, functools.partial(self.perform, code))
        for stage, comparison in self._comparisons.items():
            if self._starts(stage):
                found = None if last_row_only or series.offset else self._compared(stage, comparison, series)
            else:
                found = comparison.at([series.moment(len(series))]) if last_row_only else comparison.over(series)
            if found:
                return found
        return None

    def empty(self, size: int, forms: Mapping[str, Component] | None = None) -> Arrays:
        """Arrays of these forms, or else of the carried ones."""
        forms = self.signature.carried if forms is None else forms
        return {name: np.empty((*form.rows, size), form.dtype) for name, form in forms.items()}

    def readable(self, x: Mapping[str, Any], size: int, prefix: str = "") -> Arrays | None:
        """The carried arrays with contiguous rows, or None if they are not what the code was compiled for."""
        arrays = {}
        for name, form in self.signature.carried.items():
            array = x.get(prefix + name)
            if type(array) is not np.ndarray or array.shape != (*form.rows, size) or array.dtype != form.dtype:
                return None
            arrays[prefix + name] = array if array.strides[-1] == 8 else np.ascontiguousarray(array)
        return arrays

    def _program_of(self, stage: Stage, compile_stage: Callable[[], Packed]) -> Packed | None:
        programs = self._optional.programs
        with self._optional.lock:
            if stage not in programs:
                try:
                    programs[stage] = compile_stage()  # where the check, which runs it, will find it
                    if self._fault(stage, self._method(stage)):
                        programs[stage] = None
                except TraceError:
                    programs[stage] = None
                except BaseException:  # as by Ctrl-C, which must not leave unchecked code in use
                    programs.pop(stage, None)
                    self._comparisons.pop(stage, None)
                    raise
            return programs[stage]

    def _method(self, stage: Stage) -> Method:
        if isinstance(stage, str):
            return self.derived
        return lambda _, moment, batch: self.start(stage, self._start, batch)

    def _starts(self, stage: Stage) -> bool:
        return isinstance(stage, Routine) and stage in self._optional.programs

    def _fault(self, stage: Stage, method: Method) -> str | None:
        """Why new code cannot be trusted, if it cannot. If it can, it is compared on later rows too."""
        series, passed, comparison = self._series, validation_cache.current(), self._comparison(stage, method)
        check = "kernel", str(stage), self.code.identity
        if passed is not None and check in passed:
            return None
        reason = check_kernel(self.plain, series.moment(series.offset + 1), stage)
        if reason := reason or self._compared(stage, comparison, series):
            del self._comparisons[stage]
        elif passed is not None:
            passed.add(check)
        return reason

    def _compared(self, stage: Stage, comparison: Comparison, series: Series) -> str | None:
        return comparison.at_start(stage) if self._starts(stage) else comparison.over(series)

    def _comparison(self, stage: Stage, method: Method, **others: Method) -> Comparison:
        code = self.code
        forms: dict[Any, Method] = {stage: method, **others}  # type: ignore[dict-item]
        made = Comparison(self.plain, forms, self._start, code.calls, code.single_precision, _COMPARED_SUBSTEPS)
        self._comparisons[stage] = made
        return made

    def _or_numpy(
        self, found: T, top: float, stage: str, method: Callable[[Arrays, Moment, Batch], T], *block: Any
    ) -> T:
        """What the machine code found, unless a check failed. NumPy's own error says more, but it can miss a wrap."""
        if not math.isnan(top):
            return found
        found = method(*block)
        if propagate.overflowed(top):
            raise overflow(f"{place_of(self, stage)}, at {block[1]}: a whole number")
        return found

    def _run(
        self,
        code: Packed | RoutineCode | None,
        x: Arrays,
        moment: Moment,
        batch: Batch,
        substeps: int = 1,
        *,
        targets: Arrays | None = None,
        scores: np.ndarray | None = None,
    ) -> float:
        """Gives what `propagate.run` does, and NaN if the code cannot serve."""
        inputs = self.code.inputs(with_moments(self, moment) if moment.t == 0 else moment, substeps)
        if inputs is None or code is None or batch._source is not None:
            return math.nan
        program = code.program(inputs) if isinstance(code, RoutineCode) else code
        if program is None:
            return math.nan
        clouds = program.fields.rows // len(self.code.layout.rows)
        sources = [self.readable(x, batch.size, prefix) for prefix in ("", NEW)[:clouds]]
        if None in sources:
            return math.nan
        return propagate.run(
            program,
            inputs,
            0,
            batch.size,
            keys=self.code.keys(batch.randomness),
            theta=self.theta,
            sources=row_addresses(*sources),  # type: ignore[arg-type]
            targets=row_addresses(targets) if targets else None,
            scores=scores,
            start=batch.start,
        )

    def __reduce__(self) -> Any:
        """Addresses mean nothing to another process, which gets the plain form."""
        return Dynamics, (self.model, self.signature, self._tried_on)

    def __copy__(self) -> CompiledDynamics:
        other = object.__new__(CompiledDynamics)
        vars(other).update(vars(self))
        return other


def _draw_initial(x: Arrays, moment: Moment, batch: Batch, dynamics: Dynamics) -> Arrays:
    return dynamics.initial(attrs.evolve(moment, t=0, present=0), batch)


def with_table(thetas: Sequence[list[float]], table: np.ndarray | None) -> np.ndarray:
    """A row for each vector of free parameters, as the machine code reads it: see `tabled` among the graph's nodes."""
    rows = np.array(thetas, np.float64)
    return rows if table is None else np.stack([np.concatenate([row, table.shape, table.ravel()]) for row in rows])


def row_addresses(*clouds: Arrays) -> np.ndarray:
    """That of each row of these arrays, which the caller keeps alive."""
    found: list[int] = []
    for arrays in clouds:
        for array in arrays.values():
            first = address_of(array)
            found += [first + row * array.strides[0] for row in range(len(array))] if array.ndim > 1 else [first]
    return np.array(found, np.int64)
