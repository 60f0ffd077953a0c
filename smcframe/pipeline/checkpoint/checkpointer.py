"""Saves one worker's part of a run as it goes, and restores it."""

from __future__ import annotations

import datetime
import io
import secrets
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe.engine.checkpoint import Checkpoint
from smcframe.engine.interfaces import Context
from smcframe.engine.plan import Plan
from smcframe.engine.run import Run
from smcframe.engine.signals import Listener, Sentry, Stopped, stopped
from smcframe.engine.state import Backward, Checkpointer, FilterState, Records
from smcframe.engine.table import Key
from smcframe.errors import OptionError, UnknownNameError, suggest, warn
from smcframe.pipeline.checkpoint import commits, compatibility, snapshot
from smcframe.pipeline.checkpoint.collective_io import run_on_all_ranks, run_on_root
from smcframe.pipeline.checkpoint.commits import Commit, Shards
from smcframe.pipeline.checkpoint.fingerprint import ModelFingerprint, same_noise
from smcframe.pipeline.checkpoint.lock import locked
from smcframe.pipeline.checkpoint.segments import DiskHistory, Segments, Selection
from smcframe.result.io import files
from smcframe.result.io.datasets import under
from smcframe.result.io.samples import Clouds
from smcframe.result.io.series import pack_series, unpack_series

_RESPONSE = 0.05
"""The seconds for which the filter may run many steps in one call, deaf to signals."""
_SMOOTH = " To apply another smoother to its history, call smcframe.storage.smooth(folder, model, smoother)."


class DirectoryCheckpointer(Checkpointer):
    """Each worker writes its own shards. The first holds the lock, and commits once all have succeeded."""

    def __init__(self, checkpoint: Checkpoint, worker: Run) -> None:
        self._checkpoint, self._worker, self._workers = checkpoint, worker, worker.communicator
        self._folder = checkpoint.folder / ("" if worker.plan.summaries else commits.LIKELIHOOD)
        self._lock = io.IOBase()
        self._listener = Listener(checkpoint.deadline())
        self._sentry = Sentry(self._stopped)
        self._history: DiskHistory | None = None
        self._needed: set[str] = set()
        self._position: tuple[int, int | None, bool] = (0, None, False)
        """That of the last commit: the step, the backward pass's step, and whether a result was made."""
        self._faults: list[str] = []
        self._saved = self._asked = time.monotonic()
        self._batch_steps = 1
        try:
            self._job, self._older = run_on_root(self._workers, self._open)
            self._generation = max(self._older, default=0) + 1
            self._commit = self._next_commit()
            self.seed = run_on_root(self._workers, self._stored_seed)
        except BaseException:
            self._lock.close()
            raise
        self._listener.on()

    def history(self, context: Context) -> DiskHistory | None:
        checkpoint, plan = self._checkpoint, self._worker.plan
        smoother = plan.smoother and context.proposal.adapt(plan.smoother, context)
        needed = bool(smoother and smoother.needs_history)
        if plan.summaries and (checkpoint.history or needed):
            _check_selection(checkpoint, plan, context, needed)
            share = context.share
            segments = Segments(self._folder, checkpoint.thin, share.start, share.start + share.size)
            self._history = DiskHistory(segments, Selection(checkpoint.thin, checkpoint.components), context)
        return self._history

    def restore(self) -> tuple[FilterState, Records, Backward | None] | None:
        self._fingerprint = ModelFingerprint(self._worker.context.dynamics, context=self._worker.context)
        while self._commit is not None:
            try:
                return self._resume(self._commit)
            except files.DamagedError as error:
                self._faults.append(str(error))
                self._commit = self._next_commit()
        return None

    def next_save_step(self, t: int, stop: int) -> int:
        every = self._checkpoint.every
        return min(stop, t + self._batch_steps, t - t % every + every if isinstance(every, int) else stop)

    def steps_back(self, t: int, most: int) -> int:
        every = self._checkpoint.every
        return min(most, self._batch_steps, (t - 1) % every + 1 if isinstance(every, int) else most)

    def on_step(self) -> None:
        history, now = self._history, time.monotonic()
        own = self._listener.reason(), bool(history and history.is_full), now - self._saved, now - self._asked
        # Any worker's reason and fullness, and the first one's clock.
        reason, is_full, since_saved, since_asked = self._workers.reduce(
            own, lambda left, right: (left[0] or right[0], left[1] or right[1], *left[2:])
        )
        self._batch_steps = (
            min(2 * self._batch_steps, 1 << 20) if since_asked < _RESPONSE else max(self._batch_steps // 2, 1)
        )
        if reason:
            self._listener.obey()
        if reason or self._is_due(since_saved):
            self.save()
        elif is_full:
            self._write_segment()
        if reason:
            raise self._stopped(reason)
        self._asked = time.monotonic()

    def rewound(self, t: int) -> None:
        self._fingerprint.forget(t)

    def finished(self, extras: Mapping[Key, np.ndarray]) -> None:
        self._save(extras)

    def save(self) -> None:
        self._save(None)

    def clouds(self, kept: Mapping[tuple[str, int], Any]) -> Mapping[tuple[str, int], Any]:
        if not (history := self._history) or not self._worker.t:
            return kept
        self._write_segment()
        history.segments.forget()
        segments = history.whole()
        return Clouds(kept, segments.steps, segments.particles)

    def listen(self, on: bool) -> None:
        if on:
            self._listener.on()
        else:  # several workers could not be relied on to meet, and save
            self._listener.off(self._sentry if self._workers.size == 1 else None)

    def close(self) -> None:
        self._lock.close()
        self._sentry.dismiss()
        self._listener.off()

    def _stopped(self, reason: str) -> Stopped:
        return stopped(reason, _where(self._worker), self._checkpoint.folder, self._workers.rank == 0)

    def _open(self) -> tuple[int, list[int]]:
        root = self._checkpoint.folder
        self._lock = locked(root)
        if (root / commits.JOB).exists() and self._worker.plan.summaries:
            compatibility.refuse(root, ["it is a job of many runs, and this is a single one"])
        return secrets.randbits(32), commits.generations(self._folder)

    def _stored_seed(self) -> int | None:
        """`run` and `log_likelihood` keep their checkpoints apart, and share a seed so that they agree."""
        if self._commit:
            return self._commit.description["settings"]["seed"]
        root = self._checkpoint.folder
        other = commits.newest(root / commits.LIKELIHOOD if self._folder == root else root)
        return other.description["settings"]["seed"] if other else None

    def _next_commit(self) -> Commit | None:
        """The newest commit that has not been tried, and can be read."""
        while self._older:
            generation = self._older.pop(0)
            try:
                return run_on_root(self._workers, lambda: Commit.read(self._folder, generation))  # noqa: B023
            except files.DamagedError as error:
                self._faults.append(str(error))
        if self._faults:
            raise commits.no_good_commit(self._folder, self._faults)
        return None

    def _resume(self, commit: Commit) -> tuple[FilterState, Records, Backward | None]:
        facts, context = commit.description, self._worker.context
        self._fingerprint = ModelFingerprint(context.dynamics, commit.arrays, context)
        run_on_root(self._workers, lambda: self._check(commit))
        restored = snapshot.restore(commit, context.share)
        if self._history:
            stored = Segments.of(commit)
            self._history.segments.rows, self._history.segments.edges = stored.rows, stored.edges
        self._needed, self._position = commit.stems, (facts["step"], facts["backward"], facts["concluded"])
        if self._workers.rank == 0 and self._faults:
            warn(f"{'; '.join(self._faults)}: carrying on from the checkpoint before, at step {facts['step']}.")
            self._position = (0, None, False)  # so that a good commit takes the damaged one's place
        self._position = self._workers.allgather(self._position)[0]
        if self._workers.rank == 0 and not (facts["concluded"] and facts["step"] == len(context.series)):
            compatibility.warn_of_environment(self._folder, facts["settings"], self._worker.settings())
        return restored

    def _check(self, commit: Commit) -> None:
        """Refuses another job."""
        facts, worker, series = commit.description, self._worker, self._worker.context.series
        stored, now = facts["settings"], worker.settings()
        found = compatibility.setting_differences(stored, now, worker.plan)
        if not found:
            was = facts["history"] and {name: facts["history"][name] for name in ("thin", "components")}
            found += compatibility.differences(was or False, self._selected() or False, "history")
        past = unpack_series(facts["data"], commit.arrays)
        found += compatibility.data_differences(past, series, compatibility.rounding(stored, now))
        can_smooth = facts["history"] and found and all(each.startswith("smoother") for each in found)
        noise = same_noise(stored["environment"], now["environment"])
        compatibility.refuse(
            self._folder, found or self._fingerprint.differences(series, noise), _SMOOTH if can_smooth else ""
        )
        if self._history:
            Segments.of(commit).check_present()

    def _selected(self) -> dict[str, Any] | None:
        names = self._checkpoint.components
        return {"thin": self._checkpoint.thin, "components": names and list(names)} if self._history else None

    def _is_due(self, seconds: float) -> bool:
        worker = self._worker
        if worker.backward:  # its end is saved with the result
            return worker.backward.t >= 0 and self._checkpoint.is_due(worker.backward.t + 1, seconds)
        is_done = worker.plan.summaries is None and worker.t == len(worker.context.series)
        return is_done or self._checkpoint.is_due(worker.t, seconds)

    def _write_segment(self) -> None:
        history = self._history
        assert history
        run_on_all_ranks(self._workers, lambda: history.write(self._generation, self._job))
        history.written(self._generation, self._job)

    def _save(self, extras: Mapping[Key, np.ndarray] | None) -> None:
        worker, history = self._worker, self._history
        position = (worker.t, worker.backward.t if worker.backward else None, extras is not None)
        if not worker.t or self._position in (position, (*position[:2], True)):
            return
        common, own = snapshot.take(worker)
        shards = Shards(self._generation, self._job)
        layout = snapshot.cuts(own, worker.context.share)
        run_on_all_ranks(self._workers, lambda: self._write_own(shards, own))
        if history:
            history.written(self._generation, self._job)
        common |= under(("extras",), {key: np.asarray(array) for key, array in (extras or {}).items()})
        layout |= dict(zip(("step", "backward", "concluded"), position, strict=True))
        # Even a commit that fails may have reached the disk, so its shards are never written again.
        self._generation += 1
        run_on_root(self._workers, lambda: self._write_commit(shards.generation, layout, common))
        self._position, self._saved = position, time.monotonic()

    def _write_own(self, shards: Shards, own: Mapping[Key, np.ndarray]) -> None:
        if self._history:
            self._history.write(self._generation, self._job)
            self._history.sync()
        shards.write(self._folder, self._workers.rank, {"step": self._worker.t}, own)

    def _write_commit(self, generation: int, layout: dict[str, Any], arrays: dict[Key, np.ndarray]) -> None:
        worker, context = self._worker, self._worker.context
        seconds = (0.002 if self._needed else 0.05) + 0.005 * (time.monotonic() - self._saved)
        self._fingerprint.extend(context.series, worker.t, context.share.total, seconds, worker.state.cloud.arrays)
        data, data_arrays = pack_series(worker.data())
        segments = self._history.segments if self._history else None
        description = layout | {
            "job": self._job,
            "settings": worker.settings(),
            "data": data,
            "steps": len(context.series),
            "saved": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "checkpoint": self._checkpoint.options(),
            "memory": snapshot.memory_order(worker),
            "history": segments and {**(self._selected() or {}), "edges": segments.edges},
        }
        rows = np.array(segments.rows if segments else [], np.int64).reshape(-1, 4)
        arrays = arrays | data_arrays | self._fingerprint.arrays() | {("segments",): rows}
        commit = Commit(self._folder, generation, description, arrays)
        commit.write()
        commits.prune(self._folder, generation, self._needed | commit.stems)
        self._needed = commit.stems


def _where(worker: Run) -> str:
    if worker.backward is None:
        return f"after step {worker.t}"
    return f"in the backward pass, at step {t + 1}" if (t := worker.backward.t) >= 0 else "after the backward pass"


def _check_selection(checkpoint: Checkpoint, plan: Plan, context: Context, needed: bool) -> None:
    if needed and (checkpoint.thin > 1 or checkpoint.components):
        raise OptionError(
            f"{type(plan.smoother).__name__} needs the whole history: leave out thin= and components=, "
            "or use the fixed-lag smoother."
        )
    signature = context.dynamics.signature
    known = [*signature.components, *signature.derived]
    for name in checkpoint.components or ():
        if name not in known:
            raise UnknownNameError(f"There is no component {name!r} for the history. {suggest(name, known)}")
