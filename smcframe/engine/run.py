"""One worker's part of a run: a filter, the state that it has reached, its records and its checkpoint."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.filter import Compiler, Filter
from smcframe.engine.parallel import Communicator
from smcframe.engine.plan import Plan
from smcframe.engine.settings import angle_settings, environment, plan_settings
from smcframe.engine.state import Backward, Checkpointer, FilterState, Records
from smcframe.engine.table import Key, Table
from smcframe.support.interrupts import check_cancelled

T = TypeVar("T")
_MOST_BACK = 1000
"""The most steps of a backward pass that are taken at once."""


@attrs.frozen(eq=False)
class Conclusion:
    """What a result is made from. The samples and the cloud are this worker's part."""

    log_likelihood: float
    columns: dict[Key, np.ndarray]
    extras: dict[Key, np.ndarray]
    kept: dict[tuple[str, int], Sample]
    cloud: Cloud


class Run:
    """After an error it stands at a step that it has finished, and can go on from there."""

    def __init__(
        self,
        communicator: Communicator,
        plan: Plan,
        series: Series,
        compiler: Compiler,
        checkpointer: Callable[[Run], Checkpointer],
        notes: dict[str, Any],
    ) -> None:
        self.plan, self.communicator, self._notes = plan, communicator, notes
        self.watcher: Callable[[str, int], None] | None = None
        """Told the stage, `filter` or `smoother`, and the step, after each one."""
        self.watched_singly = False
        """Whether someone must see every step. If not, the watcher may hear only of the last of many."""
        dynamics, series = plan.validated(series)
        self.checkpointer = checkpointer(self)
        try:
            seeded = plan if plan.seed is not None else plan.but(seed=self.checkpointer.seed)
            self.filter = Filter(seeded, dynamics, series, compiler, communicator, self.checkpointer.history)
            self.context, self.smoother = self.filter.context, self.filter.smoother
            with np.errstate(all="ignore"):
                self.state, self.records, self.backward = self.checkpointer.restore() or self._begin()
        except BaseException:
            self.checkpointer.close()
            raise

    @property
    def t(self) -> int:
        return self.state.cloud.t

    def apply(self, function: Callable[..., T], *arguments: Any) -> T:
        """Lets a `Team` call any function of the run on all its workers."""
        return function(self, *arguments)

    def advance(self) -> float:
        """Filters the rest of the series, and gives the log-likelihood."""
        end = self.filter.end
        with np.errstate(all="ignore"):
            while (t := self.state.cloud.t) < end:
                check_cancelled()
                stop = t + 1 if self.watched_singly else self.checkpointer.next_save_step(t, end)
                self.state, self.backward = self.filter.advance_some(self.state, stop, self.records), None
                self._stepped("filter", self.state.cloud.t)
        return self.state.log_likelihood

    def rewind(self, state: FilterState) -> None:
        """Goes back to an earlier state. The steps from there must be taken again before the run is concluded."""
        self.records.table.erase(state.cloud.t, self.t + 1)
        self.state, self.backward = state, None
        self.checkpointer.rewound(self.t)

    def conclude(self) -> Conclusion:
        """Smooths back from the current step. The run can go on afterwards."""
        cloud, smoother = self.state.cloud, self.smoother
        extras: dict[Key, np.ndarray] = {}
        with np.errstate(all="ignore"):
            if smoother is not None and cloud.t:
                extras = dict(smoother.conclude(self._go_back().memory, self.context))
        columns, initial, kept = self.records.table.head(cloud.t), self.records.initial, self.records.kept
        if self.backward is not None:
            later = self.backward.records
            columns = overlaid(columns, later.table.head(cloud.t))
            initial, kept = later.initial if later.initial.columns else initial, kept | later.kept
        extras |= {("initial", *key): column for key, column in initial.head(1).items()}
        kept = kept | {("filtered", cloud.t): self.sample()}
        return Conclusion(self.state.log_likelihood, columns, extras, kept, cloud)

    def sample(self) -> Sample:
        """The filtered sample at the current step."""
        with np.errstate(all="ignore"):
            return self.context.proposal.filtered(self.state.cloud, self.context.series.moment(self.t), self.context)

    def data(self) -> Series:
        """The rows that have been filtered."""
        return self.context.series.head(self.t)

    def settings(self) -> dict[str, Any]:
        """How the run is made, as a result and a checkpoint record it."""
        backend = self.context.backend
        why_not = backend.why_no_loop if backend else self.filter.not_compiled
        return plan_settings(self.plan, self.context.randomness.seed) | {
            "compiled": backend is not None,
            "not_compiled": self.filter.not_compiled,
            "backend": backend.name if backend and not why_not else "numpy",
            "why_numpy": why_not,
            **({"approximation": self.plan.method.approximation} if self.plan.method else {}),
            **self._notes,
            **angle_settings(self.context.dynamics.signature),
            "environment": environment(),
        }

    def save(self) -> None:
        self.checkpointer.save()

    def close(self) -> None:
        self.checkpointer.close()

    def _begin(self) -> tuple[FilterState, Records, None]:
        records = Records(Table(len(self.context.series)))
        return self.filter.init(records=records), records, None

    def _stepped(self, stage: str, t: int) -> None:
        if self.watcher:
            self.watcher(stage, t)
        self.checkpointer.on_step()

    def _go_back(self) -> Backward:
        smoother, context, cloud, recorder = self.smoother, self.context, self.state.cloud, self.filter.recorder
        assert smoother and self.plan.summaries
        if self.backward is None:
            memory = smoother.turn(self.state.memory, cloud, context)
            self.backward = Backward(cloud.t, memory, Records(Table(cloud.t)))
        backward = self.backward
        in_batches = context.share.alone and self.plan.summaries.are_marginal and not self.watched_singly
        while (t := backward.t) >= 0:
            check_cancelled()
            most = self.checkpointer.steps_back(t, _MOST_BACK)
            if (
                in_batches
                and t < cloud.t
                and (many := smoother.backward_many(backward.memory, t, most, cloud, context))
            ):
                recorder.estimates(many[1], backward.records)
                backward.t, backward.memory = many[1].times[-1] - 1, many[0]
                self._stepped("smoother", backward.t + 1)
                continue
            memory, estimate = smoother.backward(backward.memory, t, cloud, context)
            if estimate:
                recorder.estimate(estimate, backward.records, estimate.t == cloud.t)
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
