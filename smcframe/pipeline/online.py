"""The filter, one observation at a time."""

from __future__ import annotations

import contextlib
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.data.buffer import GrowingSeries, first_row
from smcframe.data.convert import blank_series, start_time
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.parallel import Communicator, Executor, Team
from smcframe.engine.plan import Plan
from smcframe.engine.table import Key
from smcframe.errors import ImpossibleObservationError, NotKeptError, StorageError, UnsupportedError
from smcframe.pipeline.observers import Observers
from smcframe.pipeline.run import Run, warn_of_collapse
from smcframe.result import Particles, Result, Summary


@attrs.frozen(eq=False, repr=False)
class Update:
    """One step's summaries. They have no time axis."""

    t: int
    time: float
    log_likelihood: float
    """That of all the observations so far."""
    _row: dict[Key, np.ndarray]
    _probabilities: tuple[float, ...]
    smoothed_t: int | None
    """The step that `smoothed` describes, or None if the smoother gave nothing final at this one."""

    @property
    def increment(self) -> float:
        """This observation's log-likelihood, given those before."""
        return self._row["increment",].item()

    @property
    def ess(self) -> float:
        return self._row["ess",].item()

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

    def _summary(self, stage: str) -> Summary:
        summary = Summary.of(stage, self._row, self._probabilities, 0)
        if not summary.columns:
            raise NotKeptError(f"This filter makes no {stage} summaries: start it with .summaries({stage}=True).")
        return summary

    def __repr__(self) -> str:
        return f"Update(t={self.t}, log_likelihood={self.log_likelihood:.6g}, ess={self.ess:.4g})"


class _Online(Run):
    """One worker's part of an online filter."""

    def __init__(self, communicator: Communicator, plan: Plan, series: Series) -> None:
        super().__init__(communicator, plan, series)
        self.rows = GrowingSeries(self.context.series)
        self._rows_taken = len(series)

    def catch_up(self) -> None:
        """Takes the rows that it was started with, unless a checkpoint has."""
        with self._listening():
            self.advance()

    def update(self, value: Any, time: Any, covariates: Any) -> Update:
        before, self.context.series = self.context.series, self.rows.with_row(value, time, covariates)
        try:
            if _types(before) != _types(self.context.series):
                self.compile_again()
            self.catch_up()
        finally:
            if self.t == len(before):
                self.context.series = before
        return self.latest()

    def result(self) -> Result:
        with self._listening():
            return super().result()

    def position(self) -> tuple[int, float]:
        return self.t, self.state.log_likelihood

    def save(self) -> None:
        with self._listening():
            self.checkpointer.save()

    def _step(self, moment: Moment) -> None:
        super()._step(moment)
        if moment.t > self._rows_taken:
            self.rows.commit()
            self._rows_taken = moment.t

    @contextlib.contextmanager
    def _listening(self) -> Iterator[None]:
        """Between calls the program may wait for data for ever, so signals are then left to it."""
        self.checkpointer.listen(True)
        try:
            yield
        finally:
            self.checkpointer.listen(False)

    def data(self) -> Series:
        return self.rows.series().head(self.t)

    def particles(self) -> Particles:
        return Particles.of(self.t, self.sample())

    def latest(self) -> Update:
        assert self.plan.summaries
        t, series, done = self.t, self.context.series, self.estimated or None
        rows = {
            key: column[(done if done and key[0] == "smoothed" else t) - 1][None].copy()
            for key, column in self.records.table.columns.items()
            if key[0] not in ("diagnostics", "is_smoothed") and (done or key[0] != "smoothed")
        }
        warn_of_collapse(rows["ess",], t, series, self.context.share.total)
        return Update(t, series.times.item(t - 1), self.state.log_likelihood, rows, self.plan.summaries.quantiles, done)


class OnlineFilter:
    """Takes observations as they come. `Pipeline.start` makes one.

    An update that raises an error leaves the filter as it was. To let go of workers and of a checkpoint's folder,
    call `close`, or use it in a `with` block.

    With a checkpoint it starts where the folder's run stands, which `t` gives. An error in saving, or a stop on a
    signal, comes after the observation has been taken.
    """

    def __init__(self, executor: Executor, plan: Plan, t0: Any, observers: Observers) -> None:
        self._executor, self._plan, self._t0, self._observers = executor, plan, t0, observers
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

        `time` is by default the row's date, or one unit after the last. `covariates` maps names to this step's values.
        """
        try:
            if self._team is None:
                self._begin(first_row(value, time, self._t0, covariates))
                update = self._call("latest")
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

    def _end(self, save: bool) -> None:
        was_closed, self._closed = self._closed, True
        if self._team is not None and not was_closed:
            if self._finalizer:
                self._finalizer.detach()
            _dismiss(self._team, save and self._plan.checkpoint is not None)

    def _begin(self, series: Series) -> None:
        team = self._start(self._plan, series)
        try:
            self._observers.watch(team.member)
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

    def _start(self, plan: Plan, series: Series) -> Team:
        if self._closed:
            raise UnsupportedError("The online filter is closed: start another.")
        team = self._executor.team(plan.blocks)
        try:
            team.start(_Online, plan, series)
        except BaseException:
            team.close()
            raise
        return team

    def _call(self, method: str, *arguments: Any) -> Any:
        if self._team is not None and not self._closed:
            return self._team.call(method, *arguments)
        # Before any data, x0 comes from a filter of its own, whose seed the real one then keeps.
        with contextlib.closing(self._start(self._plan.but(checkpoint=None), blank_series(1))) as team:
            self._plan = self._plan.but(seed=team.call("settings")["seed"])
            return team.call(method, *arguments)

    def __enter__(self) -> OnlineFilter:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        # After an error, the other workers may never come to save their parts.
        self._end(save=kind is None or self._finalizer is not None)

    def __repr__(self) -> str:
        model = type(self._plan.model).__name__
        return f"OnlineFilter({model}, t={self.t}, log_likelihood={self.log_likelihood:.6g})"


def _past(folder: Path) -> Series | None:
    """The observations that the folder's run has taken, if it holds one."""
    from smcframe.pipeline.checkpoint import commits
    from smcframe.result.io.series import unpack_series

    commit = commits.newest(folder)
    return unpack_series(commit.description["data"], commit.arrays) if commit else None


def _types(series: Series) -> list[np.dtype]:
    """A covariate that has been whole so far becomes a float with its first fraction."""
    return [column.dtype for column in series.covariates.values()]


def _dismiss(team: Team, save: bool) -> None:
    with contextlib.closing(team):
        if save:
            team.call("save")


def _starting_at(past: Series, t0: Any) -> Series:
    """The stored data with the caller's `t0`, so that another than the stored one is refused."""
    if t0 is None:
        return past
    return attrs.evolve(past, t0=start_time(t0, past.clock, past.labels))
