"""The loop. Batch runs, the online filter, forecasts, resumes and every executor drive this one object."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.interfaces import Backend, Context
from smcframe.engine.memory_check import check_fits, reuse_freed_memory
from smcframe.engine.partition import Share
from smcframe.engine.plan import Plan
from smcframe.engine.settings import environment, plan_settings
from smcframe.engine.state import Backward, Checkpointer, FilterState, Records
from smcframe.engine.step import first_cloud, next_cloud
from smcframe.engine.summaries.options import summarise
from smcframe.engine.summaries.residuals import residuals
from smcframe.engine.table import Key, Table
from smcframe.errors import warn
from smcframe.model.dynamics import Dynamics
from smcframe.model.rng import Randomness, checked_seed
from smcframe.model.validate import validate_model
from smcframe.support.interrupts import check_cancelled

if TYPE_CHECKING:
    from smcframe.engine.interfaces import Estimate
    from smcframe.engine.parallel import Communicator

Watcher = Callable[[str, int], None]
Compiler = Callable[[Dynamics, Series], tuple[Backend | None, str | None]]
"""Gives the model as a kernel, or the reason why it runs as NumPy."""


@attrs.frozen(eq=False)
class Conclusion:
    """What a result is made from. The samples and the cloud are this worker's part."""

    log_likelihood: float
    columns: dict[Key, np.ndarray]
    extras: dict[Key, np.ndarray]
    kept: dict[tuple[str, int], Sample]
    cloud: Cloud


class Filter:
    """One worker's part of a run."""

    context: Context
    _compared: Series
    watched_singly = False
    """Whether someone must see every step. If not, the watcher may hear only of the last of many."""

    def __init__(
        self,
        communicator: Communicator,
        plan: Plan,
        series: Series,
        compiler: Compiler,
        checkpointer: Callable[[Filter], Checkpointer],
    ) -> None:
        self.plan, self.communicator, self._compiler = plan, communicator, compiler
        self.watcher: Watcher | None = None
        """Told the stage, `filter` or `smoother`, and the step, after each one."""
        self.estimated: int | None = None
        """The step of the smoother's estimate at the last forward step, if it gave one."""
        dynamics, series = validate_model(plan.model, series)
        self.checkpointer = checkpointer(self)
        try:
            with np.errstate(all="ignore"):
                self._prepare(dynamics, series)
                self.state, self.records, self.backward = self.checkpointer.restore() or self._begin()
        except BaseException:
            self.checkpointer.close()
            raise

    @property
    def t(self) -> int:
        return self.state.cloud.t

    def advance(self) -> float:
        """Filters the rest of the series, and gives the log-likelihood."""
        context, stop = self.context, self.context.series.offset + len(self.context.series)
        with np.errstate(all="ignore"):
            self._compare_new_rows()
            while (t := self.t) < stop:
                check_cancelled()
                if not (
                    self._can_fuse_steps
                    and context.backend
                    and self._run_steps(self.checkpointer.next_save_step(t, stop))
                ):
                    self._step(context.series.moment(t + 1))
                self._stepped("filter", self.t)
        return self.state.log_likelihood

    def conclude(self) -> Conclusion:
        """Smooths back from the current step. The filter can go on afterwards."""
        context, cloud, smoother = self.context, self.state.cloud, self.smoother
        extras: dict[Key, np.ndarray] = {}
        with np.errstate(all="ignore"):
            if smoother is not None and cloud.t:
                extras = dict(smoother.conclude(self._go_back().memory, context))
            last = self.sample()
        columns = self.records.table.head(cloud.t)
        initial = self.records.initial
        kept = self.records.kept
        if self.backward is not None:
            later = self.backward.records
            columns = overlaid(columns, later.table.head(cloud.t))
            initial, kept = later.initial if later.initial.columns else initial, kept | later.kept
        extras |= {("initial", *key): column for key, column in initial.head(1).items()}
        return Conclusion(self.state.log_likelihood, columns, extras, kept | {("filtered", cloud.t): last}, cloud)

    def sample(self) -> Sample:
        """The filtered sample at the current step."""
        with np.errstate(all="ignore"):
            return self.context.proposal.filtered(self.state.cloud, self.context.series.moment(self.t), self.context)

    def compile_again(self) -> None:
        """For a series whose covariates are of other types than those that the kernel reads."""
        context = self.context
        if context.backend:
            self._use(*self._compiler(self._plain(), context.series))

    def data(self) -> Series:
        """The rows that have been filtered."""
        return self.context.series.head(self.t)

    def settings(self) -> dict[str, Any]:
        """How the run is made, as a result and a checkpoint record it."""
        return plan_settings(self.plan, self.context.randomness.seed) | {
            "compiled": self.context.backend is not None,
            "not_compiled": self.not_compiled,
            "environment": environment(),
        }

    def close(self) -> None:
        self.checkpointer.close()

    def _plain(self) -> Dynamics:
        return Dynamics(self.plan.model, self.context.dynamics.signature, self.context.series)

    def _use(self, backend: Backend | None, reason: str | None) -> None:
        self.context.dynamics = backend.dynamics if backend else self._plain()
        self.context.backend, self.not_compiled = backend, reason

    def _compare_new_rows(self) -> None:
        """A forecast and an online filter bring rows that the kernel has not been compared on."""
        backend, series = self.context.backend, self.context.series
        if backend and series is not self._compared:
            self._compared, online = series, self.t > series.offset
            if reason := backend.mismatch(series, online):
                self._use(None, reason)
                if online:
                    warn(f"{reason} The filter goes on as NumPy. Only some earlier steps were compared in this way.")

    def _prepare(self, dynamics: Dynamics, series: Series) -> None:
        plan, signature = self.plan, dynamics.signature
        seed = next((each for each in (plan.seed, self.checkpointer.seed) if each is not None), None)
        if seed is None:
            seed = self.communicator.allgather(checked_seed(None))[0]
        backend, self.not_compiled = self._compiler(dynamics, series) if plan.compile else (None, "compile is off")
        self._compared = series
        self.context = context = Context(
            backend.dynamics if backend else dynamics,
            series,
            Share(plan.cloud_size, plan.block_size, self.communicator),
            Randomness(seed, plan.stream),
            plan.proposal,
            plan.resampler,
            1.0 if plan.proposal.resamples_always else plan.threshold,
            plan.summaries.chosen(signature.components | signature.derived) if plan.summaries else (),
            backend,
        )
        context.proposal = plan.proposal.prepare(context)
        context.resampler = plan.resampler.prepare(context)
        history = self.checkpointer.history()
        context.history = history or context.history
        self.smoother = plan.smoother and context.proposal.adapt(plan.smoother, context).prepare(context)
        self._keeps_history = bool(history or (self.smoother and self.smoother.needs_history))
        sees_each_step = self._keeps_history or self.smoother or (plan.summaries and plan.keep is None)
        self._can_fuse_steps = not sees_each_step and self.communicator.reduce(backend is not None, min)
        reuse_freed_memory()
        check_fits(plan, self.smoother, context)

    def _begin(self) -> tuple[FilterState, Records, None]:
        context = self.context
        state = FilterState(first_cloud(context), 0.0, {})
        records = Records(Table(len(context.series)))
        if self._keeps_history:
            context.history.add(state.cloud)
        if self.plan.summaries:
            sample = context.proposal.filtered(state.cloud, context.series.moment(0), context)
            records.kept["filtered", 0] = sample
            if self.smoother:
                state.memory = self.smoother.start(state.cloud, sample, context)
        return state, records, None

    def _step(self, moment: Moment) -> None:
        """Nothing changes until all that can fail is done, so after an error the filter is at the step before."""
        state, context = self.state, self.context
        cloud, increment = next_cloud(state.cloud, moment, context)
        memory = state.memory
        if self.plan.summaries:
            record, sample = self._summaries(state.cloud, cloud, moment)
            if self.smoother:
                memory, estimate = self.smoother.update(memory, cloud, sample, context)
                if estimate:
                    self._record(estimate, self.records, estimate.t == moment.t)
                self.estimated = estimate.t if estimate else None
            self.records.table.put(moment.t - 1 - context.series.offset, record | {("increment",): increment})
            if self._keeps(moment.t):
                self.records.kept["filtered", moment.t] = sample
        if self._keeps_history:
            context.history.add(cloud)
        self.state, self.backward = FilterState(cloud, state.log_likelihood + increment, memory), None

    def _run_steps(self, stop: int) -> bool:
        """Takes many steps in one call, if it can. A step whose cloud is kept is taken singly."""
        context, state, options = self.context, self.state, self.plan.summaries
        assert context.backend
        if options:
            stop = min([stop, *(t - 1 for t in self.plan.keep or () if t > self.t)])
        # One worker alone may be watched, and the others must hear of it.
        batch = context.backend.run_steps(state.cloud, self.t if self.watched_singly else stop, options, context)
        if batch is None:
            return False
        if options:
            self.records.table.put_many(self.t - context.series.offset, batch.columns)
        # A running sum adds in the order of single steps.
        total = np.cumsum(np.concatenate([[state.log_likelihood], batch.columns["increment",]]))[-1]
        self.state, self.backward = FilterState(batch.cloud, float(total), {}), None
        return True

    def _stepped(self, stage: str, t: int) -> None:
        if self.watcher:
            self.watcher(stage, t)
        self.checkpointer.on_step()

    def _summaries(self, before: Cloud, cloud: Cloud, moment: Moment) -> tuple[dict[Key, Any], Sample]:
        context, options, lineage = self.context, self.plan.summaries, cloud.lineage
        assert options
        record: dict[Key, Any] = {
            ("ess",): cloud.weights.ess,
            ("resampled",): lineage is not None,
            ("distinct",): self.communicator.sum(lineage.fertile) if lineage else context.share.total,
        }
        samples = {}
        with context.deriving_once():
            sample = context.proposal.filtered(cloud, moment, context)
            if options.predicted:
                samples["predicted"] = context.proposal.predicted(before, cloud, moment, context)
        if options.filtered:
            samples["filtered"] = sample
        record |= summarise(samples, context.summarised, options)
        if options.residuals:
            record |= residuals(before, cloud, moment, context)
        record |= {("diagnostics", name): value for name, value in context.proposal.notes(cloud, context).items()}
        return record, sample

    def _record(self, estimate: Estimate, records: Records, is_latest: bool) -> None:
        assert self.plan.summaries
        record = summarise({"smoothed": estimate.sample}, self.context.summarised, self.plan.summaries)
        record |= {("diagnostics", name): value for name, value in estimate.notes.items()}
        if estimate.t:
            records.table.put(estimate.t - 1, record | {("is_smoothed",): True})
        else:
            records.initial.put(0, record)
        if is_latest and not self._keeps(estimate.t - 1):
            records.kept.pop(("smoothed", estimate.t - 1), None)
        if is_latest or self._keeps(estimate.t):
            records.kept["smoothed", estimate.t] = estimate.sample

    def _keeps(self, t: int) -> bool:
        return t == 0 or self.plan.keep is None or t in self.plan.keep

    def _go_back(self) -> Backward:
        smoother, context, cloud = self.smoother, self.context, self.state.cloud
        assert smoother
        if self.backward is None:
            memory = smoother.turn(self.state.memory, cloud, context)
            self.backward = Backward(cloud.t, memory, Records(Table(cloud.t)))
        backward = self.backward
        while (t := backward.t) >= 0:
            memory, estimate = smoother.backward(backward.memory, t, cloud, context)
            if estimate:
                self._record(estimate, backward.records, estimate.t == cloud.t)
            backward.t, backward.memory = t - 1 if estimate else -1, memory
            self._stepped("smoother", t)
        return backward


def overlaid(columns: dict[Key, np.ndarray], later: dict[Key, np.ndarray]) -> dict[Key, np.ndarray]:
    """The forward pass's columns, with the rows that the backward pass wrote."""
    columns = dict(columns)
    for key, column in later.items():
        written = later["is_smoothed",].reshape(-1, *[1] * (column.ndim - 1))
        columns[key] = np.where(written, column, columns[key]) if key in columns else column
    return columns
