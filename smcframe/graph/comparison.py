"""Compares what was made from a trace with the real Python model, across the rows of a series.

A trace is made from one call on tracers, and code can treat those differently from numbers. If the term that it
gets wrong is zero at the first steps, only a later row shows it. So a small filter is run over the rows as NumPy, and
at each one the traced form must give the same from the same particles and noise.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator, Mapping

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.graph.fingerprint import fingerprint
from smcframe.graph.recorder import Routine, Stage, with_moments
from smcframe.graph.rows import telling_rows
from smcframe.graph.trace import place_of
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import NEW

Method = Callable[[Arrays, Moment, Batch], Arrays | np.ndarray]
BATCH = Batch(Randomness(0, ("trial",)), 0, 32)
_METHODS = {"transition": "transition", "score": "log_likelihood", "observe": "observe", "derived": "derived"}

# The work that one comparison may take, and the fixed work of a row, in NumPy calls on a few particles.
_BUDGET, _ROW = 200_000, 150
_FEWEST_ROWS, _ROWS_AT_NEW_FLOATS = 16, 4
_DOUBLE, _SINGLE, _NUDGE = 1e-9, 1e-5, 1e-13
_MOST_REMEMBERED = 1024


@attrs.define
class _Record:
    """What is known of one model on one series, at any sizes of its floats."""

    floats: set[bytes] = attrs.Factory(set)
    """Digests of the first sets of them at which it was compared."""
    count: int = 0
    mismatch: str | None = None


_records: dict[tuple[object, ...], _Record] = {}
_lock = threading.Lock()


@attrs.define(eq=False)
class Comparison:
    """`forms` holds the traced form of some stages. Each is called as the method of `Dynamics` is."""

    plain: Dynamics
    forms: Mapping[Stage, Method]
    start: Moment
    """That of x0."""
    calls: int
    """About how many NumPy calls a sub-step takes, both ways."""
    single_precision: bool
    substeps: int
    """The most sub-steps of one step that are compared."""
    _first: Arrays = attrs.field(init=False, factory=dict)
    _x: Arrays = attrs.field(init=False, factory=dict)

    def over(self, series: Series) -> str | None:
        """Where the forms first differ from the model, if they do.

        It is done once for a model and series. When only the floats have changed, as they do in a user's own search,
        it is done in full for the 2nd, 4th, 8th ... set of them, and on a few rows for the others.
        """
        record, floats = self._record(series)
        if record.mismatch is None and floats not in record.floats:
            count = record.count + 1
            most = _ROWS_AT_NEW_FLOATS if count & (count - 1) else self._affordable(series)
            if found := self.at(_moments(series, telling_rows(series, most))):  # another thread's finding must stand
                record.mismatch = found
            record.count = count
            if count <= _MOST_REMEMBERED:
                record.floats.add(floats)
        return record.mismatch

    @np.errstate(all="ignore")
    def at_start(self, stage: Stage) -> str | None:
        """The same for a stage that draws x0."""
        expected, found = outcome(self.plain, stage, {}, self.start), _attempt(self.forms[stage], {}, self.start)
        return self._difference(stage, expected, found, {}, self.start)

    def _record(self, series: Series) -> tuple[_Record, bytes]:
        owners = [stage.owner for stage in self.forms if isinstance(stage, Routine)]
        digest, floats = fingerprint(self.plain.model, series, owners)
        free = tuple(self.plain._free.values) if self.plain._free else ()
        key = digest, free, *map(str, self.forms), self.substeps
        with _lock:
            if len(_records) >= _MOST_REMEMBERED:
                del _records[next(iter(_records))]
            return _records.setdefault(key, _Record()), floats

    def _affordable(self, series: Series) -> int:
        usual_gap = (series.times[-1] - series.t0) / len(series) if len(series) else 0.0
        substeps = min(usual_gap / (self.plain.max_substep or np.inf), self.substeps)
        return max(_FEWEST_ROWS, int(_BUDGET / (_ROW + self.calls * max(substeps, 1))))

    @np.errstate(all="ignore")
    def at(self, moments: Iterable[Moment]) -> str | None:
        """Where the forms first differ from the model at these moments, if they do."""
        if not self._first:
            self._x = self._first = some_particles(self.plain, self.start)
        for moment in moments:
            if found := self._step(self.plain.shortened(with_moments(self.plain, moment), self.substeps)):
                return found
        return None

    def _step(self, moment: Moment) -> str | None:
        """Compares one row, and moves the particles past it."""
        before = self._x
        moved = outcome(self.plain, "transition", before, moment)
        x = moved or self._first
        scores = outcome(self.plain, "score", x, moment)
        for stage, form in self.forms.items():
            given = before if stage == "transition" else x
            if isinstance(stage, Routine):
                given = routine_input(stage, before, x)
            known: dict[Stage, Arrays] = {"transition": moved, "score": scores}
            expected = known[stage] if stage in known else outcome(self.plain, stage, given, moment)
            if difference := self._difference(stage, expected, _attempt(form, given, moment), given, moment):
                return difference
        self._x = _renewed(x, self._first, scores[""]) if scores else self._first
        return None

    def _difference(self, stage: Stage, expected: Arrays, found: Arrays, x: Arrays, moment: Moment) -> str | None:
        how = self._how(stage, expected, found, x, moment)
        return how and (
            f"{place_of(self.plain, stage)} does other arithmetic on tracers than on numbers: at {moment} it {how}. "
            "Look for a test of a value's type, a call of another library, or two names for one array."
        )

    def _how(self, stage: Stage, expected: Arrays, found: Arrays, x: Arrays, moment: Moment) -> str | None:
        if not expected:
            goes_on = found and all((array < np.inf).all() for array in found.values())
            return "raises an error, and its trace does not" if goes_on else None
        for name in found.keys() & expected.keys():
            real, traced = expected[name], found[name].reshape(expected[name].shape)
            if real.tobytes() == traced.tobytes():
                continue
            size = np.where(np.isfinite(real), np.abs(real), 0.0)
            allowed = (_SINGLE if self.single_precision else _DOUBLE) * (size + 1e-3 * min(size.max(), 1e3))
            wrong = (real != traced) & ~(np.abs(real - traced) <= allowed)
            if wrong.any():
                wrong &= ~(np.abs(real - traced) <= 10 * self._rounding(stage, name, real, x, moment))
            if wrong.any():
                what = repr(name) if name else "the log density"
                return f"gives {real[wrong][0]:.12g} for {what}, and its trace gives {traced[wrong][0]:.12g}"
        return None

    def _rounding(self, stage: Stage, name: str, real: np.ndarray, x: Arrays, moment: Moment) -> np.ndarray | float:
        """How far each row moves when the state's last digits change. Chaos and cancellation magnify them."""
        nudge = _SINGLE / 100 if self.single_precision else _NUDGE
        nudged = {key: np.where(a == np.rint(a), a, a * (1 + nudge)).astype(a.dtype) for key, a in x.items()}
        moved = outcome(self.plain, stage, nudged, moment)
        return np.nan_to_num(np.abs(moved[name] - real), posinf=0).max(axis=-1, keepdims=True) if moved else 0.0


def _moments(series: Series, rows: Iterable[int]) -> Iterator[Moment]:
    return (series.moment(series.offset + row + 1) for row in rows)


def some_particles(plain: Dynamics, start: Moment) -> Arrays:
    try:
        return plain.initial(start, BATCH)
    except Exception:  # the run itself reports it, at the particle where it happens
        return {name: np.ones((*f.rows, BATCH.size), f.dtype) for name, f in plain.signature.carried.items()}


def outcome(plain: Dynamics, stage: Stage, x: Arrays, moment: Moment) -> Arrays:
    """What a stage gives, or nothing if it raises an error."""
    if isinstance(stage, Routine):
        return _attempt(lambda own, at, batch: stage.function(own, at, batch, plain), x, moment)
    return _attempt(getattr(plain, _METHODS[stage]), x, moment)


def routine_input(routine: Routine, before: Arrays, after: Arrays) -> Arrays:
    return before | {NEW + name: array for name, array in after.items()} if routine.reads_new else before


def _attempt(method: Method, x: Arrays, moment: Moment) -> Arrays:
    try:
        found = method(x, moment, BATCH)
    except Exception:
        return {}
    return found if isinstance(found, dict) else {"": found}


def _renewed(x: Arrays, first: Arrays, scores: np.ndarray) -> Arrays:
    """The least likely particles give way to the likeliest, to follow the data, and to x0, to stay varied."""
    order, part = np.argsort(scores), BATCH.size // 8
    picks = np.concatenate([order[2 * part :], order[-part:], order[:part] + BATCH.size])
    return {name: np.concatenate([array, first[name]], axis=-1).take(picks, axis=-1) for name, array in x.items()}
