"""A store for the finished tasks of a search, and the states of chains."""

from __future__ import annotations

import contextlib
import io
import json
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.checkpoint import Checkpoint
from smcframe.engine.parallel import Communicator
from smcframe.engine.plan import Plan
from smcframe.engine.settings import environment, plain, plan_settings
from smcframe.engine.signals import Listener, stopped
from smcframe.engine.table import Key
from smcframe.errors import SmcError, StorageError, UnsupportedError, warn
from smcframe.model.rng import checked_seed
from smcframe.pipeline.checkpoint import commits, compatibility
from smcframe.pipeline.checkpoint.collective_io import run_on_root
from smcframe.pipeline.checkpoint.fingerprint import ModelFingerprint, proposing, same_noise
from smcframe.pipeline.checkpoint.lock import locked
from smcframe.result.io import files
from smcframe.result.io.datasets import below, under
from smcframe.result.io.series import digest, pack_series, unpack_series
from smcframe.support.paths import PARTIAL, file_name

Data = Series | Mapping[Any, Series] | Sequence[Series] | None


class Tasks:
    """A key-value store on disk for one job. With a communicator, all workers make every call and get one answer.

    A folder that holds another job is refused. `probes` are the job's plans at other parameters, each under a
    description of those parameters. Like `plan`, they must match the stored ones.

    Attributes:
        seed: The plan's, or else the stored one, or else a fresh one.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        job: Mapping[str, Any],
        *,
        plan: Plan | None = None,
        series: Data = None,
        communicator: Communicator | None = None,
        probes: Mapping[str, Plan] | None = None,
    ) -> None:
        self._checkpoint = checkpoint
        self._folder = checkpoint.folder
        self._workers = communicator or Communicator()
        self._deadline = checkpoint.deadline()
        self._lock = io.IOBase()
        self._listener = Listener(self._deadline)
        try:
            self.seed: int = run_on_root(self._workers, lambda: self._open(job, plan, series, probes or {}))
        except BaseException:
            self.close()
            raise
        self._listener.on()
        self._saved = time.monotonic()

    def get(self, key: object) -> dict[str, Any] | None:
        """What was put under `key`, if anything."""
        return run_on_root(self._workers, lambda: self._read(key))

    def put(self, key: object, values: Mapping[str, Any]) -> None:
        """Stores arrays, and values that JSON can hold, in place of any that were under `key`."""
        run_on_root(self._workers, lambda: self._write(key, values))
        self._saved = time.monotonic()

    def due(self, count: int) -> bool:
        """Whether a state should be saved after `count` iterations. It always should if the job must stop."""
        due = self._checkpoint.is_due(count, time.monotonic() - self._saved) or self._listener.reason()
        return any(self._workers.allgather(due))

    def stop_if_asked(self) -> None:
        """Raises `Stopped` if any worker has had a signal, or the budget has run out."""
        if reason := next(filter(None, self._workers.allgather(self._listener.reason())), None):
            raise stopped(reason, "between tasks", self._folder, self._workers.rank == 0)

    def within(self, name: object) -> Checkpoint:
        """A checkpoint for one part of the job, which stops when the job's budget runs out."""
        return self._checkpoint.within(name, self._deadline)

    def close(self) -> None:
        self._lock.close()
        self._listener.off()

    def __enter__(self) -> Tasks:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error is not None:
            self._listener.obey()
        self.close()

    def _open(self, job: Mapping[str, Any], plan: Plan | None, series: Data, probes: Mapping[str, Plan]) -> int:
        self._lock = locked(self._folder)
        path = self._folder / commits.JOB
        if commits.generations(self._folder):
            compatibility.refuse(self._folder, ["it is a single run, and this is a job of many"])
        for partial in [
            *self._folder.glob(f"tasks/*{PARTIAL}"),
            *self._folder.glob(f"job.h5.*{PARTIAL}"),
        ]:
            with contextlib.suppress(OSError):
                partial.unlink()
        try:
            stored, arrays = files.read(path, "job") if path.exists() else (None, {})
        except files.DamagedError as error:
            raise StorageError(f"{error}: restore it from a copy, or delete {self._folder} to start afresh.") from None
        seed = plan.seed if plan else None
        seed = checked_seed(stored["settings"]["seed"] if stored and seed is None else seed)
        settings = _settings(plan, seed) | {"job": plain(_digested(job, {}))}
        originals = (
            _same_but_for_rounding(stored, arrays, series, compatibility.rounding(stored["settings"], settings))
            if stored
            else {}
        )
        settings["data"] = _digested(series, originals)
        if stored:
            compatibility.refuse(
                self._folder, compatibility.setting_differences(stored["settings"], settings, plan, job)
            )
        first = next(iter(_members(series)), None)
        sums = self._fingerprint(plan, first, stored, arrays)
        for point, probe in probes.items():
            if stored and (was := stored["probes"].get(point)):
                found = compatibility.setting_differences(was, _settings(probe, seed), probe)
                compatibility.refuse(self._folder, [f"at {point}, {each}" for each in found])
            own = below(("probes", point), arrays)
            sums |= under(("probes", point), self._fingerprint(probe, first, stored, own, f"at {point}, "))
        if stored:
            compatibility.warn_of_environment(self._folder, stored["settings"], settings)
        else:
            probed = {point: _settings(probe, seed) for point, probe in probes.items()}
            described, numbers = _packed(series)
            files.write(path, "job", {"settings": settings, "probes": probed, "series": described}, sums | numbers)
        return seed

    def _fingerprint(
        self,
        plan: Plan | None,
        series: Series | None,
        stored: Mapping[str, Any] | None,
        arrays: Mapping[Key, np.ndarray],
        where: str = "",
    ) -> dict[Key, np.ndarray]:
        """Records what the model does, or refuses one that now does otherwise."""
        if plan is None or series is None or (stored and not below(("behaviour",), arrays)):
            return {}
        try:
            dynamics, series = plan.validated(series)
        except SmcError:
            if stored:
                raise
            return {}  # a search may start from parameters that cannot run
        fingerprint = ModelFingerprint(dynamics, arrays, proposing(plan, dynamics, series))
        if stored:
            noise = same_noise(stored["settings"]["environment"], environment())
            compatibility.refuse(self._folder, [where + each for each in fingerprint.differences(series, noise)])
        else:
            fingerprint.extend(series, len(series), plan.particles, 0.05)
        return fingerprint.arrays()

    def _read(self, key: object) -> dict[str, Any] | None:
        for path in filter(Path.exists, _paths(self._folder, key)):
            try:
                description, arrays = files.read(path, "task")
                return description["values"] | {name: array for (name,), array in arrays.items()}
            except files.DamagedError as error:
                warn(f"{error}, so its work is done again.")
                with files.writing(path):
                    path.replace(f"{path}.damaged")  # or the next put would keep it, in place of the good one
        return None

    def _write(self, key: object, values: Mapping[str, Any]) -> None:
        arrays: dict[Key, Any] = {(name,): each for name, each in values.items() if isinstance(each, np.ndarray)}
        others = {name: each for name, each in values.items() if (name,) not in arrays}
        description = {"key": plain(key), "values": json.loads(json.dumps(others, default=_listed))}
        path, previous = _paths(self._folder, key)
        files.write(path, "task", description, arrays, previous=previous)


def peek(folder: Path, key: object) -> dict[str, Any] | None:
    """The plain values under `key`, for another process: it takes no lock and changes nothing."""
    for path in filter(Path.exists, _paths(folder, key)):
        with contextlib.suppress(files.DamagedError), files.opened(path, "task") as stored:
            return stored.description["values"]
    return None


def _paths(folder: Path, key: object) -> tuple[Path, Path]:
    stem = folder / "tasks" / file_name(key)
    return Path(f"{stem}.h5"), Path(f"{stem}.previous.h5")


def _settings(plan: Plan | None, seed: int) -> dict[str, Any]:
    return (plan_settings(plan, seed) if plan else {"seed": seed}) | {"environment": environment()}


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise UnsupportedError(f"A {type(value).__name__} cannot be stored: give arrays, numbers, text, lists and dicts.")


def _digested(value: Any, originals: Mapping[Series, Series]) -> Any:
    """The value with each series in it replaced by its digest, or by that of its stored original."""
    if isinstance(value, Mapping):
        return {str(name): _digested(each, originals) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_digested(each, originals) for each in value]
    return {"sha256": digest(originals.get(value, value))} if isinstance(value, Series) else value


def _packed(series: Data) -> tuple[list[dict[str, Any]], dict[Key, np.ndarray]]:
    """The data's numbers, since a digest cannot tell rounding from a change."""
    packed = [pack_series(attrs.evolve(each, labels=None, clock=None)) for each in _members(series)]
    arrays = {("series", str(n), *key): array for n, (_, own) in enumerate(packed) for key, array in own.items()}
    return [description for description, _ in packed], arrays


def _same_but_for_rounding(
    stored: Mapping[str, Any], arrays: Mapping[Key, np.ndarray], series: Data, tolerance: float
) -> dict[Series, Series]:
    """For each series that differs from the stored one by rounding alone, the stored one."""
    originals = {}
    for n, (description, now) in enumerate(zip(stored.get("series", ()), _members(series), strict=False)):
        if tolerance and description["sha256"] != digest(now):
            was = unpack_series(description, below(("series", str(n)), arrays))
            if len(was) != len(now) or compatibility.data_differences(was, now, tolerance):
                break
            originals[now] = was
    return originals


def _members(series: Data) -> list[Series]:
    """By name, since the order of a mapping may differ from one start to the next."""
    if isinstance(series, Mapping):
        return [series[name] for name in sorted(series, key=str)]
    return [series] if isinstance(series, Series) else list(series or ())
