"""The filter, one observation at a time."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Callable
from copy import deepcopy
from pathlib import Path
from typing import Any, TypeVar

import attrs
import numpy as np

from smcframe.data.buffer import GrowingSeries, first_row
from smcframe.data.convert import blank_series, start_time
from smcframe.data.series import Series
from smcframe.engine.history import History
from smcframe.engine.interfaces import Context
from smcframe.engine.parallel import Communicator, Executor, Team
from smcframe.engine.plan import Plan
from smcframe.engine.run import Run
from smcframe.engine.state import Checkpointer, FilterState, Records
from smcframe.engine.table import Key, PackedRow, Table
from smcframe.errors import ImpossibleObservationError, NotKeptError, StorageError, UnsupportedError, WorkerError, warn
from smcframe.model.rng import checked_seed
from smcframe.pipeline.observers import Observers
from smcframe.pipeline.replay import Replay, Window
from smcframe.pipeline.run import result_of, start_run, warn_of_collapse
from smcframe.result import Particles, Result, Summary
from smcframe.result.diagnostics import COLLAPSED

T = TypeVar("T")


@attrs.frozen(eq=False, repr=False)
class Update:
    """One step's summaries. They have no time axis."""

    t: int
    time: float
    log_likelihood: float
    """That of all the observations so far."""
    _row: dict[Key, np.ndarray] | PackedRow
    _probabilities: tuple[float, ...]
    smoothed_t: int | None
    """The step that `smoothed` describes, or None if the smoother gave nothing final at this one."""

    @property
    def increment(self) -> float:
        """This observation's log-likelihood, given those before."""
        return self._number(("increment",))

    @property
    def ess(self) -> float:
        return self._number(("ess",))

    @property
    def predicted(self) -> Summary:
        return self._summary("predicted")

    @property
    def filtered(self) -> Summary:
        return self._summary("filtered")

    @property
    def smoothed(self) -> Summary | None:
        """Step `smoothed_t`: under a fixed lag, the one that many steps back."""
        return None if self.smoothed_t is None else self._summary("smoothed")

    def _number(self, key: Key) -> float:
        return self._row.number(key) if isinstance(self._row, PackedRow) else self._row[key].item()

    def _under(self, first: str) -> dict[Key, Any]:
        if isinstance(self._row, PackedRow):
            return self._row.under(first)
        return {key[1:]: column[0] for key, column in self._row.items() if key[0] == first}

    def _summary(self, stage: str) -> Summary:
        summary = Summary(stage, self._under(stage), self._probabilities, True)
        if not summary.columns:
            raise NotKeptError(f"This filter makes no {stage} summaries: start it with .summaries({stage}=True).")
        return summary

    def __repr__(self) -> str:
        return f"Update(t={self.t}, log_likelihood={self.log_likelihood:.6g}, ess={self.ess:.4g})"


@attrs.frozen(eq=False)
class _Copy(Checkpointer):
    """Where a live filter stood, for another to start from."""

    series: Series
    state: FilterState
    records: Records
    past: History

    def history(self, context: Context) -> None:
        context.history = self.past

    def restore(self) -> tuple[FilterState, Records, None]:
        return self.state, self.records, None


class _Online:
    """One worker's part of an online filter."""

    def __init__(
        self, communicator: Communicator, plan: Plan, series: Series, window: Window | None, copy: _Copy | None = None
    ) -> None:
        if reason := plan.proposal._sees_ahead:
            raise UnsupportedError(f"An online filter has no later data, and {reason}: use another proposal.")
        self.run = run = start_run(communicator, plan, series, (lambda _: copy) if copy else None)
        signature = run.context.dynamics.signature
        widened = signature.with_full_scans if any(each.scan for each in signature.outputs.values()) else None
        self._rows = GrowingSeries(run.context.series, widened, in_order=window is None)
        run.context.series = self._rows.series
        try:
            self._replay = window and Replay(run, self._rows, window, self._compare)
        except BaseException:
            run.close()
            raise

    def catch_up(self) -> None:
        """Takes the rows that it was started with, unless a checkpoint has."""
        self.listening(Run.advance)

    def update(self, value: Any, time: Any, covariates: Any) -> Update:
        run, series, replay = self.run, self._rows.series, self._replay
        if replay:
            replay.begin()
        is_retyped = self._rows.append(value, time, covariates)
        try:
            if is_retyped:
                run.filter.compile_again()
            if replay:
                replay.put_in_order()
            self._compare()
            self.listening(Run.advance)
        finally:
            if run.state.cloud.t < len(series.times):
                self._rows.pop()
        return self.latest()

    def undo(self) -> None:
        if self._replay:
            self._replay.undo()

    def result(self) -> Result:
        result = self.listening(result_of)
        if self._replay:
            self._replay.detach()
        return result

    def window(self) -> Window | None:
        return self._replay.window if self._replay else None

    def _compare(self) -> None:
        if reason := self.run.filter.compare(self._rows.series, last_row_only=True):
            warn(f"{reason} The filter goes on as NumPy. Only some earlier steps were compared in this way.")

    def listening(self, function: Callable[[Run], T]) -> T:
        """Between calls the program may wait for data for ever, so signals are then left to it."""
        self.run.checkpointer.listen(True)
        try:
            return function(self.run)
        finally:
            self.run.checkpointer.listen(False)

    def position(self) -> tuple[int, float]:
        return self.run.t, self.run.state.log_likelihood

    def particles(self) -> Particles:
        return Particles.of(self.run.t, self.run.sample())

    def seed(self) -> int:
        return self.run.context.randomness.seed

    def copied(self) -> _Copy:
        run = self.run
        if not run.context.history.in_memory and run.smoother and run.smoother.needs_history:
            raise UnsupportedError("This filter's smoother needs a history that is on disk, so it cannot be copied.")
        history = run.context.history if run.context.history.in_memory else History()
        records = attrs.evolve(run.records, table=Table(0, run.records.table.columns))
        return _Copy(run.data(), run.state, records, history)

    def latest(self) -> Update:
        run, series = self.run, self._rows.series
        assert run.plan.summaries
        t, table, done = run.state.cloud.t, run.records.table, run.records.estimated or None
        rows = table.last_packed(t - 1) or {
            key: column[(done if done and key[0] == "smoothed" else t) - 1][None].copy()
            for key, column in table.columns.items()
            if key[0] not in ("diagnostics", "is_smoothed") and (done or key[0] != "smoothed")
        }
        update = Update(t, series.times.item(t - 1), run.state.log_likelihood, rows, run.plan.summaries.quantiles, done)
        if (ess := update.ess) < COLLAPSED:
            warn_of_collapse(np.array([ess]), t, series, run.context.share.total)
        return update

    def close(self) -> None:
        self.run.close()


class OnlineFilter:
    """Takes observations as they come. `Pipeline.start` makes one.

    An update that raises an error leaves the filter as it was. To let go of workers and of a checkpoint's folder,
    call `close`, or use it in a `with` block.

    With a checkpoint it starts where the folder's run stands, which `t` gives. An error in saving, or a stop on a
    signal, comes after the observation has been taken.

    It can be copied and pickled, unless its particles are spread over several processes.
    """

    def __init__(
        self, executor: Executor, plan: Plan, t0: Any, observers: Observers, window: Window | None = None
    ) -> None:
        self._executor, self._plan, self._t0, self._observers = executor, plan, t0, observers
        self._window = window
        self._team: Team | None = None
        self._closed = False
        self._finalizer: weakref.finalize | None = None
        self.t = 0
        """How many observations it has taken."""
        self.log_likelihood = 0.0
        if plan.checkpoint and (past := _past(plan.checkpoint.folder)) is not None:
            try:
                self._begin(_starting_at(past, t0))
            except BaseException:
                self._end(save=False)
                raise

    def update(self, value: Any, *, time: Any = None, covariates: Any = None) -> Update:
        """Takes a number, a row of them, a mapping by column or a frame's row. None or NaN is a missing observation.

        A mapping may name only the sensors that reported. `time` is by default the row's date, or one unit after the
        last. `covariates` maps names to this step's values.

        If the filter was started with `late=`, the time may lie that far before the latest. The update then still
        describes the latest time.
        """
        try:
            if self._team is None:
                self._begin(first_row(value, time, self._t0, covariates))
                update = self._call("latest")
            elif self._window:
                update = self._update_or_undo(value, time, covariates)
            else:
                update = self._call("update", value, time, covariates)
        except ImpossibleObservationError as error:
            error.result = self._team and self.result()
            raise
        except (StorageError, SystemExit):
            if self._team is not None:
                self.t, self.log_likelihood = self._call("position")
            raise
        self.t, self.log_likelihood = update.t, update.log_likelihood
        return update

    @property
    def particles(self) -> Particles:
        """The weighted cloud now."""
        return self._call("particles")

    def result(self) -> Result:
        """What `run` would give for the observations so far. The filter can go on."""
        return self._call("result")

    def close(self) -> None:
        """Saves the latest updates, if there is a checkpoint, and lets go of its folder and of the workers."""
        self._end(save=True)

    def _update_or_undo(self, value: Any, time: Any, covariates: Any) -> Update:
        """The workers go back in a call of their own, since the error may have come from just one of them."""
        try:
            return self._call("update", value, time, covariates)
        except (StorageError, SystemExit, WorkerError):
            raise
        except BaseException:
            with contextlib.suppress(WorkerError):
                self._call("undo")
            raise

    def _end(self, save: bool) -> None:
        was_closed, self._closed = self._closed, True
        if self._team is not None and not was_closed:
            if self._finalizer:
                self._finalizer.detach()
            _dismiss(self._team, save and self._plan.checkpoint is not None)

    def _begin(self, series: Series) -> None:
        team = self._start(self._plan, series, self._window)
        try:
            self._observers.watch(team.member and team.member.run)
            team.call("catch_up")
        except (StorageError, SystemExit):
            self._adopt(team)
            raise
        except BaseException:
            team.close()
            raise
        self._adopt(team)

    def _adopt(self, team: Team) -> None:
        self._team, (self.t, self.log_likelihood) = team, team.call("position")
        # Several workers cannot be relied on to meet at the end of a script, or in a garbage collection.
        if self._plan.checkpoint and team.communicator.size == 1:
            self._finalizer = weakref.finalize(self, _dismiss, team, True)

    def _start(self, plan: Plan, series: Series, window: Window | None = None, copy: _Copy | None = None) -> Team:
        if self._closed:
            raise UnsupportedError("The online filter is closed: start another.")
        team = self._executor.team(plan.blocks)
        try:
            team.start(_Online, plan, series, window, copy)
        except BaseException:
            team.close()
            raise
        return team

    def _call(self, method: str, *arguments: Any) -> Any:
        if self._team is not None and not self._closed:
            return self._team.call(method, *arguments)
        # Before any data, x0 comes from a filter of its own, whose seed the real one then keeps.
        with contextlib.closing(self._start(self._plan.but(checkpoint=None), blank_series(1))) as team:
            self._plan = self._plan.but(seed=team.call("seed"))
            return team.call(method, *arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy goes on as this filter would. It has no checkpoint and no observers, which stay with this one."""
        if self._closed:
            raise UnsupportedError("The online filter is closed, so it cannot be copied: keep its result instead.")
        if self._team is None and self._plan.seed is None:
            self._plan = self._plan.but(seed=self._executor.agreed(checked_seed(None)))
        plan = self._plan.but(checkpoint=None, seed=self._call("seed") if self._team else self._plan.seed)
        window = self._call("window") if self._team else self._window
        return _restored, (self._executor, plan, self._t0, self._team and self._call("copied"), window)

    def __copy__(self) -> OnlineFilter:
        return deepcopy(self)

    def __enter__(self) -> OnlineFilter:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        # After an error, the other workers may never come to save their parts.
        self._end(save=kind is None or self._finalizer is not None)

    def __repr__(self) -> str:
        model = type(self._plan.model).__name__
        return f"OnlineFilter({model}, t={self.t}, log_likelihood={self.log_likelihood:.6g})"


def _restored(
    executor: Executor, plan: Plan, t0: Any, copy: _Copy | None, window: Window | None = None
) -> OnlineFilter:
    restored = OnlineFilter(
        executor, plan, t0, Observers(None, (), active=False), window and attrs.evolve(window, states=())
    )
    if copy is not None:
        restored._adopt(restored._start(plan, copy.series, window, copy))
    return restored


def _past(folder: Path) -> Series | None:
    """The observations that the folder's run has taken, if it holds one."""
    from smcframe.pipeline.checkpoint import commits
    from smcframe.result.io.series import unpack_series

    commit = commits.newest(folder)
    return unpack_series(commit.description["data"], commit.arrays) if commit else None


def _dismiss(team: Team, save: bool) -> None:
    with contextlib.closing(team):
        if save:
            team.call("listening", Run.save)


def _starting_at(past: Series, t0: Any) -> Series:
    """The stored data with the caller's `t0`, so that another than the stored one is refused."""
    if t0 is None:
        return past
    return attrs.evolve(past, t0=start_time(t0, past.clock, past.labels))
