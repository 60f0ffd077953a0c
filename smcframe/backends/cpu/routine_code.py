"""A routine, such as a proposal's move, as machine code.

A routine may branch on which values of a row are missing, and it runs the model's sub-steps itself. So it is traced
once for each such pattern that the series has.
"""

from __future__ import annotations

import attrs
import numpy as np

from smcframe.backends.abstract_graph import Layout
from smcframe.backends.cpu.compiled_model import MOST_OPERATIONS, CompiledModel
from smcframe.backends.cpu.structs import Packed
from smcframe.data.series import Series
from smcframe.graph.recorder import Pattern, Routine
from smcframe.graph.trace import TraceError

_MOST_PATTERNS = 12
"""Steps of any pattern that comes after so many others run as NumPy, so that compiling stays brief."""


class RoutineCode:
    """Which steps have code depends on the model and on the rows up to them, never on the order of the calls."""

    def __init__(self, model: CompiledModel, routine: Routine) -> None:
        self.routine, self._model = routine, model
        self.programs: dict[bytes, Packed | None] = {}
        self.why_not: str | None = None
        """Why the first pattern that has no code has none."""
        self._rows_seen = 0

    def extend(self, series: Series) -> None:
        """Compiles the patterns of any rows that it has not seen. An online filter may have replaced its last."""
        first = 0 if series.offset else max(min(self._rows_seen, len(series)) - 1, 0)
        if first < len(series) and self._model.reads(series):
            for pattern in dict.fromkeys(self._patterns(self._model.all_inputs(series, first, len(series)))):
                if pattern not in self.programs and len(self.programs) < _MOST_PATTERNS:
                    self.programs[pattern] = self._compiled(pattern)
            self._rows_seen = len(series)

    @property
    def takes_observations(self) -> bool:
        """Whether it has code for some step at which a value is present."""
        return any(program and np.frombuffer(pattern, np.int64)[2:].any() for pattern, program in self.programs.items())

    def program(self, inputs: np.ndarray) -> Packed | None:
        """That of a step with this row of inputs."""
        return self.programs.get(self._patterns(inputs[None])[0])

    def addresses(self, inputs: np.ndarray) -> list[int]:
        """That of each step's program, or 0 where it has none."""
        known = {pattern: program.address for pattern, program in self.programs.items() if program}
        return [known.get(pattern, 0) for pattern in self._patterns(inputs)]

    def _patterns(self, inputs: np.ndarray) -> list[bytes]:
        """For each row: its sub-steps, whether it restarts, and whether each value is present."""
        values = inputs[:, Layout.Y : Layout.Y + self._model.layout.signature.width].view(np.float64)
        table = np.concatenate([inputs[:, Layout.SUBSTEPS : Layout.RESTARTS + 1], values == values], axis=1)
        return table.view(f"V{8 * table.shape[1]}").ravel().tolist()

    def _compiled(self, pattern: bytes) -> Packed | None:
        substeps, restarts, *observed = np.frombuffer(pattern, np.int64).tolist()
        routine = attrs.evolve(self.routine, pattern=Pattern(tuple(map(bool, observed)), substeps, not restarts))
        rows = len(self._model.layout.rows) * (2 if routine.reads_new else 1)
        try:
            return self._model.of_routine(routine, rows, MOST_OPERATIONS // (1 + len(self.programs) // 2))
        except TraceError as error:
            self.why_not = self.why_not or str(error)
            return None
