"""Results from a file, or from the folder of a job that has ended, was killed or is still running."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from smcframe.engine.run import overlaid
from smcframe.engine.table import Key
from smcframe.errors import StorageError, warn
from smcframe.pipeline.checkpoint import commits
from smcframe.pipeline.checkpoint.commits import Commit
from smcframe.pipeline.checkpoint.models import with_model
from smcframe.pipeline.checkpoint.segments import Segments
from smcframe.result import Particles, Result
from smcframe.result.io import files
from smcframe.result.io.datasets import below
from smcframe.result.io.hdf5 import read_fields
from smcframe.result.io.samples import Clouds, Place, particles_of
from smcframe.result.io.series import unpack_series
from smcframe.result.particles import read_only
from smcframe.support.paths import checked_path

T = TypeVar("T")
_READ_AT_ONCE = 1 << 25
"""Up to this many numbers of the kept clouds are read at once, since a running job soon prunes their files."""


def load(path: str | os.PathLike[str], model: Any = None) -> Result:
    """A result from a file that `Result.save` wrote, or from a checkpoint's folder, as far as its job has got.

    Nothing that the file names is imported or run.

    Args:
        path: The file or the folder.
        model: Needed for forecasts alone. Give the whole pipeline if it had a part that is not registered.
    """
    source = checked_path(path)
    if not os.path.exists(source):  # noqa: PTH110 - this one does not raise for a folder that may not be read
        raise _NotFoundError(f"There is no file or folder {source}.")
    try:
        result = from_newest(source, _result) if source.is_dir() else Result(**read_fields(source))
    except files.DamagedError as error:
        raise StorageError(f"{error}: restore it from a copy, or save the result again.") from error
    return result if model is None else with_model(result, model, source)


class _NotFoundError(StorageError, FileNotFoundError):
    """There is nothing to load at the path."""


def from_newest(folder: Path, make: Callable[[Commit], T]) -> T:
    """What `make` gives for the newest commit that is not damaged."""
    faults: list[str] = []
    waiting = commits.generations(folder)
    if not waiting:
        raise _no_commit(folder)
    while waiting:
        generation = waiting.pop(0)
        try:
            commit = Commit.read(folder, generation)
            made = make(commit)
        except files.DamagedError as error:
            now = commits.generations(folder)
            if generation in now or not now or now[0] < generation:
                faults.append(str(error))
            else:  # a running job has pruned it
                faults = []
                waiting = now
            continue
        if faults:
            warn(f"{'; '.join(faults)}: read the checkpoint before, at step {commit.description['step']}.")
        return made
    raise commits.no_good_commit(folder, faults)


def _no_commit(folder: Path) -> StorageError:
    if (folder / commits.JOB).exists():
        parts = f", or load one run's folder from {folder / 'parts'}" if (folder / "parts").exists() else ""
        return StorageError(f"{folder} holds a job of many runs: run it again to get its results{parts}.")
    if commits.generations(folder / commits.LIKELIHOOD):
        return StorageError(f"{folder} holds a log-likelihood alone: only pipeline.run stores a result.")
    return _NotFoundError(f"{folder} holds no checkpoint: check the path, or wait for its job to save one.")


def _result(commit: Commit) -> Result:
    facts, arrays = commit.description, commit.arrays
    if not facts["settings"]["summaries"]:
        raise StorageError(f"{commit.folder} holds a log-likelihood alone: only pipeline.run stores a result.")
    is_small = sum(facts["cuts"][cut][-1] for _, cut in facts["sharded"]) <= _READ_AT_ONCE
    clouds: Mapping[Place, Particles] = _StoredClouds(commit).read_all() if is_small else _StoredClouds(commit)
    if facts["history"]:
        segments = Segments.of(commit)
        clouds = Clouds(clouds, segments.steps, segments.particles)
    initial = below(("backward", "initial"), arrays) or below(("forward", "initial"), arrays)
    progress = {name: facts[name] for name in ("step", "steps", "saved")}
    progress["finished"] = facts["concluded"] and facts["step"] == facts["steps"]
    # The forward pass's columns, with the rows that the backward pass has reached.
    columns = overlaid(below(("forward", "columns"), arrays), below(("backward", "columns"), arrays))
    return Result(
        log_likelihood=arrays["log_likelihood",].item(),
        series=unpack_series(facts["data"], arrays),
        columns={key: read_only(column) for key, column in columns.items()},
        probabilities=tuple(facts["settings"]["summaries"]["quantiles"]),
        settings=facts["settings"] | {"progress": progress},
        extras={("initial", *key): column for key, column in initial.items()} | below(("extras",), arrays),
        clouds=clouds,
    )


class _StoredClouds(Mapping[Place, Particles]):
    """The clouds in a commit's shards."""

    def __init__(self, commit: Commit) -> None:
        self._commit = commit
        t = commit.description["step"]
        keys = [key for key, _ in commit.description["sharded"] if key[1:2] == ["kept"]]
        self._prefixes: dict[Place, Key] = {(key[2], int(key[3])): tuple(key[:4]) for key in keys}
        self._prefixes |= {("filtered", t): ("last",), ("state", t): ("state",)}

    def read_all(self) -> dict[Place, Particles]:
        arrays = self._commit.sharded(lambda total: (0, total), lambda key: key[1:2] != ("memory",))
        groups: dict[Key, dict[Key, np.ndarray]] = {}
        for key, array in arrays.items():
            length = 4 if key[1:2] == ("kept",) else 1
            groups.setdefault(key[:length], {})[key[length:]] = array
        return {place: particles_of(place[1], groups[prefix]) for place, prefix in self._prefixes.items()}

    def __getitem__(self, place: Place) -> Particles:
        prefix = self._prefixes[place]
        try:
            arrays = self._commit.sharded(lambda total: (0, total), lambda key: key[: len(prefix)] == prefix)
        except files.DamagedError as error:
            raise StorageError(f"{error}: if its job has moved on since, load the folder again.") from error
        return particles_of(place[1], below(prefix, arrays))

    def __contains__(self, place: object) -> bool:
        return place in self._prefixes

    def __iter__(self) -> Iterator[Place]:
        return iter(self._prefixes)

    def __len__(self) -> int:
        return len(self._prefixes)
