"""Smooths a stored history, without filtering again."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.engine.history import Entry, History
from smcframe.engine.interfaces import Context, Smoother
from smcframe.engine.registry import resolve
from smcframe.engine.run import Run
from smcframe.engine.settings import environment
from smcframe.engine.state import Checkpointer, FilterState, Records
from smcframe.engine.table import Table
from smcframe.errors import NotKeptError, OptionError
from smcframe.executors import Serial
from smcframe.pipeline.checkpoint import compatibility
from smcframe.pipeline.checkpoint.collective_io import run_on_root
from smcframe.pipeline.checkpoint.commits import Commit
from smcframe.pipeline.checkpoint.fingerprint import ModelFingerprint, same_noise
from smcframe.pipeline.checkpoint.loading import from_newest
from smcframe.pipeline.checkpoint.models import checked_model, is_pipeline, stored_plan
from smcframe.pipeline.checkpoint.segments import Segments
from smcframe.pipeline.checkpoint.stored_history import segments_of
from smcframe.pipeline.run import result_of, start_run
from smcframe.result import Result
from smcframe.result.io.datasets import below
from smcframe.result.io.samples import Clouds
from smcframe.result.io.series import unpack_series
from smcframe.support.paths import checked_path

_SMOOTHERS_COLUMNS = ("smoothed", "is_smoothed", "diagnostics")


def smooth(folder: str | os.PathLike[str], model: Any, smoother: Smoother | str, /, **options: Any) -> Result:
    """What a stored run would have given with another smoother. The folder is only read.

    Args:
        folder: That of a run with `.checkpoint(folder, history=True)`.
        model: The run's model, or its pipeline, whose executor then does the work.
        smoother: A registered name with its options, or an instance.
    """
    commit = from_newest(checked_path(folder, "The folder"), lambda commit: commit)
    facts, pipeline = commit.description, model if is_pipeline(model) else None
    if segments_of(commit).thin > 1 or facts["history"]["components"]:
        raise NotKeptError(f"{commit.folder} holds only part of the history: run again without thin= and components=.")
    model = checked_model(facts["settings"], model, commit.folder)
    plan = stored_plan(facts["settings"], model, pipeline.plan if pipeline else None)
    plan = plan.but(smoother=resolve("smoother", smoother, options))
    with contextlib.closing((pipeline.workers if pipeline else Serial()).team(plan.blocks)) as team:
        team.start(start_run, plan, unpack_series(facts["data"], commit.arrays), functools.partial(_Reader, commit))
        return team.call("apply", _replayed)


def _replayed(run: Run) -> Result:
    """Shows the smoother the stored clouds, as the filter would have."""
    context, smoother, recorder = run.context, run.smoother, run.filter.recorder
    assert smoother
    goes_forward, memory = type(smoother).update is not Smoother.update, run.state.memory
    with np.errstate(all="ignore"):
        for t in (t for t in range(run.t + 1) if goes_forward or recorder.keeps(t)):
            cloud = context.history.cloud(t, context.share)
            sample = context.proposal.filtered(cloud, context.series.moment(t), context)
            memory = recorder.show(memory, cloud, sample, run.records, smooths=t > 0)
            if t == 0:
                memory = smoother.start(cloud, sample, context)
    run.state = attrs.evolve(run.state, memory=memory)
    return result_of(run)


class _Reader(Checkpointer):
    def __init__(self, commit: Commit, worker: Run) -> None:
        self._commit, self._worker = commit, worker

    def history(self, context: Context) -> History:
        share = context.share
        return _Stored(attrs.evolve(Segments.of(self._commit), start=share.start, stop=share.start + share.size))

    def restore(self) -> tuple[FilterState, Records, None]:
        arrays, context = self._commit.arrays, self._worker.context
        run_on_root(self._worker.communicator, self._check_fingerprint)
        cloud = context.history.cloud(self._commit.description["step"], context.share)
        notes = {("diagnostics", name) for name in context.proposal.notes(cloud, context)}
        columns = below(("forward", "columns"), arrays)
        table = Table(0, {key: a for key, a in columns.items() if key[0] not in _SMOOTHERS_COLUMNS or key in notes})
        return FilterState(cloud, arrays["log_likelihood",].item(), {}), Records(table), None

    def clouds(self, kept: Mapping[tuple[str, int], Any]) -> Clouds:
        segments = Segments.of(self._commit)
        return Clouds(kept, segments.steps, segments.particles)

    def _check_fingerprint(self) -> None:
        commit, context = self._commit, self._worker.context
        noise = same_noise(commit.description["settings"]["environment"], environment())
        if found := ModelFingerprint(context.dynamics, commit.arrays, context).differences(context.series, noise):
            raise OptionError(f"{commit.folder} was made with another model: {compatibility.listed(found)}.")


class _Stored(History):
    in_memory = False

    def __init__(self, segments: Segments) -> None:
        self._segments = segments

    def entry(self, t: int) -> Entry:
        return self._segments.entry(t)
