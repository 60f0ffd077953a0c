"""What is made of each cloud besides the next: summaries, smoothed estimates, kept samples and the history."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.engine.cloud import Cloud, Sample
from smcframe.engine.interfaces import Context, Estimate, Estimates, Memory, Needs, Proposal, Smoother, StepBatch
from smcframe.engine.plan import Plan
from smcframe.engine.state import FilterState, Records
from smcframe.engine.summaries.options import statistics, summarise
from smcframe.engine.summaries.residuals import residuals
from smcframe.engine.table import Key
from smcframe.kernels.lazy import circular, quantiles


@attrs.frozen(eq=False)
class StepRecorder:
    """Writes to a run's records. A step's rows are simply written again if it fails and is taken again."""

    plan: Plan
    context: Context
    smoother: Smoother | None
    keeps_history: bool

    def needs(self) -> Needs:
        options, backend, kind = self.plan.summaries, self.context.backend, type(self.context.proposal)
        if options is None:
            return Needs(None, self.keeps_history)
        is_usual = all(getattr(kind, name) is getattr(Proposal, name) for name in ("filtered", "predicted", "prior"))
        if not (is_usual and backend and backend.summarises(options)):
            return Needs(None, True)
        if self.context.angles:  # their summaries are made here, from the clouds
            has_priors = self.context.proposal._is_blind or not options.predicted
            return Needs(options if has_priors and self.context.share.alone else None, True)
        if self.keeps_history or self.plan.keep is None or self._has_notes:
            return Needs(options, True)
        lag = self.smoother._lag_in_loop if self.smoother else 0
        return Needs(options, bool(self.smoother) and not lag, lag)

    def next_stop(self, t: int, stop: int, needs: Needs) -> int:
        """The step after `t`, and up to `stop`, whose cloud must next be seen: it has a sample that is to be kept."""
        if needs.keeps or not (self.plan.summaries and (self.plan.keep or needs.lag)):
            return stop
        wanted = (kept + later for kept in (0, *(self.plan.keep or ())) for later in (0, needs.lag))
        return min([stop, *(each for each in wanted if each > t)])

    def keeps(self, t: int) -> bool:
        return t == 0 or self.plan.keep is None or t in self.plan.keep

    def first(self, cloud: Cloud, records: Records) -> Memory:
        """Takes in x0, and gives the smoother's memory."""
        context = self.context
        if self.keeps_history:
            context.history.add(cloud)
        if not self.plan.summaries:
            return {}
        records.kept["filtered", 0] = sample = context.proposal.filtered(cloud, context.series.moment(0), context)
        return self.smoother.start(cloud, sample, context) if self.smoother else {}

    def step(self, state: FilterState, cloud: Cloud, increment: float, records: Records, moment: Moment) -> Memory:
        """Takes in a step that the engine took. `moment` is its own, with any `step.moments`."""
        context, memory = self.context, state.memory
        if self.plan.summaries:
            lineage = cloud.lineage
            record, sample = self._summaries(state.cloud, cloud, moment)
            record |= self._notes(cloud) | {
                ("increment",): increment,
                ("ess",): cloud.weights.ess,
                ("resampled",): lineage is not None,
                ("distinct",): context.share.communicator.sum(lineage.fertile) if lineage else context.share.total,
            }
            memory = self.show(memory, cloud, sample, records)
            records.table.put(cloud.t - 1 - context.series.offset, record)
        if self.keeps_history:
            context.history.add(cloud)
        return memory

    def steps(self, state: FilterState, batch: StepBatch, records: Records, summarised: bool, kept: bool) -> Memory:
        """Takes in steps that a back end took, which it may have `summarised`, and whose clouds it may have `kept`."""
        context, memory, options = self.context, state.memory, self.plan.summaries
        if options:
            if summarised and context.dynamics.signature.angles:
                self._mend_angles(state.cloud, batch)
            records.table.put_packed(batch.t - context.series.offset, batch.records, batch.layout)
        if not kept:
            if options and batch.last.t in (self.plan.keep or ()):
                records.kept["filtered", batch.last.t] = self._filtered(batch.last)
            smoothed = self.smoother.update_many(memory, batch, context) if options and self.smoother else None
            return self._take_estimates(*smoothed, records) if smoothed else memory
        smoothed = None
        if self.smoother and summarised and context.share.alone and len(batch) > 1:
            smoothed = self.smoother.update_many(memory, batch, context)
        goes_forward = smoothed is None and self.smoother and type(self.smoother).update is not Smoother.update
        sees_each = options and (goes_forward or not summarised or self._has_notes)
        before, clouds = state.cloud, []
        stores_each = self.keeps_history and not context.history.in_memory
        for at in range(len(batch)):
            wants_sample = sees_each or (options and self.keeps(batch.t + at + 1))
            if wants_sample or stores_each:
                clouds.append(batch.cloud(at))
            if wants_sample:
                memory = self._take_in(before, clouds[-1], memory, records, summarised, bool(goes_forward))
                before = clouds[-1]
        if smoothed:
            memory = self._take_estimates(*smoothed, records)
        for cloud in clouds if stores_each else ():
            context.history.add(cloud)
        if self.keeps_history and not stores_each:
            context.history.add_many(
                batch.t + 1, batch.stacked(derived=False), batch.log_weights, batch.ancestors, batch.resampled
            )
        return memory

    def show(self, memory: Memory, cloud: Cloud, sample: Sample, records: Records, smooths: bool = True) -> Memory:
        """Shows the smoother a step's filtered sample, and keeps it if the plan asks."""
        if self.smoother and smooths:
            memory, estimate = self.smoother.update(memory, cloud, sample, self.context)
            if estimate:
                self.estimate(estimate, records, estimate.t == cloud.t)
            records.estimated = estimate.t if estimate else None
        if self.keeps(cloud.t):
            records.kept["filtered", cloud.t] = sample
        return memory

    def estimate(self, estimate: Estimate, records: Records, is_latest: bool) -> None:
        assert self.plan.summaries
        record = summarise(
            {"smoothed": estimate.sample}, self.context.summarised, self.plan.summaries, self.context.angles
        )
        record |= {("diagnostics", name): value for name, value in estimate.notes.items()}
        if estimate.t:
            records.table.put(estimate.t - 1, record | {("is_smoothed",): True})
        else:
            records.initial.put(0, record)
        if is_latest and not self.keeps(estimate.t - 1):
            records.kept.pop(("smoothed", estimate.t - 1), None)
        if is_latest or self.keeps(estimate.t):
            records.kept["smoothed", estimate.t] = estimate.sample

    def estimates(self, many: Estimates, records: Records) -> None:
        """The same for several steps, none of which is the latest, if the summaries are marginal ones."""
        assert self.plan.summaries
        times = many.times
        columns: dict[Key, np.ndarray] = {("is_smoothed",): np.ones(len(times), bool)}
        columns |= {("diagnostics", name): values for name, values in many.notes.items()}
        for name in self.context.summarised if times else ():
            if many.tables is None:
                columns |= self._of_steps("smoothed", name, many.values[name], many.weights, many.totals)
            else:
                columns |= statistics("smoothed", name, many.tables[name])
        rows = np.array([at for at in np.argsort(times).tolist() if times[at]], np.int64)
        if len(rows):
            records.table.put_many(times[rows[0]] - 1, {key: column[rows] for key, column in columns.items()})
        for at, t in enumerate(times):
            if self.keeps(t):
                self.estimate(Estimate(t, many.sample(at), {k: v[at] for k, v in many.notes.items()}), records, False)

    def _take_estimates(self, memory: Memory, many: Estimates, records: Records) -> Memory:
        self.estimates(many, records)
        records.estimated = many.times[-1] if many.times else None
        return memory

    def _of_steps(
        self, stage: str, name: str, values: np.ndarray, weights: np.ndarray, totals: np.ndarray
    ) -> dict[Key, np.ndarray]:
        """The marginal summaries of whole clouds, with the steps first."""
        assert self.plan.summaries
        share, probabilities = self.context.share, np.array(self.plan.summaries.quantiles, float)
        describe = (
            circular.describe_angles if name in self.context.dynamics.signature.angles else quantiles.describe_many
        )
        rows = np.ascontiguousarray(values.reshape(len(values), -1, share.size), float)
        table = describe(rows, weights, totals, share.scale, share.block, probabilities)
        return statistics(stage, name, table.reshape(*values.shape[:-1], -1))

    def _mend_angles(self, before: Cloud, batch: StepBatch) -> None:
        """A back end summarises angles as plain numbers. This writes their circular summaries over those."""
        assert self.plan.summaries
        if not (angles := self.context.angles):
            return
        values, weights, totals = batch.stacked(), np.ascontiguousarray(batch.values), batch.totals
        stages = {"filtered": (weights, totals)} if self.plan.summaries.filtered else {}
        if self.plan.summaries.predicted:
            priors, sums, resampled = np.empty_like(weights), np.empty_like(totals), batch.resampled
            priors[0], sums[0] = before.weights.values, before.weights.total
            priors[1:], sums[1:] = weights[:-1], totals[:-1]
            priors[resampled], sums[resampled] = 1.0, self.context.share.total
            stages["predicted"] = priors, sums
        for name in angles:
            for stage, weighed in stages.items():
                for key, column in self._of_steps(stage, name, values[name], *weighed).items():
                    batch.records[:, batch.layout.places[key]] = column

    @property
    def _has_notes(self) -> bool:
        return type(self.context.proposal).notes is not Proposal.notes

    def _take_in(
        self, before: Cloud, cloud: Cloud, memory: Memory, records: Records, summarised: bool, smooths: bool
    ) -> Memory:
        moment = self.context.series.moment(cloud.t)
        record, sample = ({}, self._filtered(cloud)) if summarised else self._summaries(before, cloud, moment)
        if record := record | self._notes(cloud):
            records.table.put(cloud.t - 1 - self.context.series.offset, record)
        return self.show(memory, cloud, sample, records, smooths)

    def _filtered(self, cloud: Cloud) -> Sample:
        return self.context.proposal.filtered(cloud, self.context.series.moment(cloud.t), self.context)

    def _notes(self, cloud: Cloud) -> dict[Key, Any]:
        return {
            ("diagnostics", name): value for name, value in self.context.proposal.notes(cloud, self.context).items()
        }

    def _summaries(self, before: Cloud, cloud: Cloud, moment: Moment) -> tuple[dict[Key, Any], Sample]:
        context, options = self.context, self.plan.summaries
        assert options
        samples = {}
        with context.deriving_once():
            sample = context.proposal.filtered(cloud, moment, context)
            if options.predicted:
                samples["predicted"] = context.proposal.predicted(before, cloud, moment, context)
        if options.filtered:
            samples["filtered"] = sample
        record = summarise(samples, context.summarised, options, context.angles)
        if options.residuals:
            record |= residuals(before, cloud, moment, context)
        return record, sample
