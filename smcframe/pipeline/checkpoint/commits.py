"""A checkpoint folder: the shards and segments that each worker writes, and the commits that make them valid.

A file that no commit names means nothing, so a kill at any moment leaves the last commit as good as it was.
"""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.engine.table import Key
from smcframe.errors import StorageError
from smcframe.result.io import files

JOB = "job.h5"
"""Marks a folder of tasks."""
LIKELIHOOD = "likelihood"
"""The folder, within a run's, for the checkpoints of `Pipeline.log_likelihood`."""

_OWN = re.compile(
    r"(?P<stem>checkpoint-(\d+)|(?:shard|segment)-(\d+)-[0-9a-f]{8}(?:-t\d+)?)(?:-r\d+)?\.h5"
    r"(?P<partial>\.[0-9a-f]{8}\.partial)?"
)


@attrs.frozen
class Shards:
    """A file from each worker of one job, for one commit: their state, or a segment of the history."""

    generation: int = attrs.field(converter=int)
    """The number of the first commit that names them."""
    job: int = attrs.field(converter=int)
    """A random number, so that no job's files can be taken for another's."""
    first: int | None = attrs.field(default=None, converter=attrs.converters.optional(int))
    """A segment's first step."""

    @property
    def kind(self) -> str:
        return "shard" if self.first is None else "segment"

    @property
    def stem(self) -> str:
        return f"{self.kind}-{self.generation:06d}-{self.job:08x}" + ("" if self.first is None else f"-t{self.first}")

    def path(self, folder: Path, rank: int) -> Path:
        return folder / ("shards" if self.first is None else "history") / f"{self.stem}-r{rank}.h5"

    def write(self, folder: Path, rank: int, facts: Mapping[str, Any], arrays: Mapping[Key, Any]) -> Path:
        """Writes one worker's file. A segment is not synced here, so the filter goes on while it reaches the disk."""
        path = self.path(folder, rank)
        files.write(path, self.kind, {"name": path.name, **facts}, arrays, durable=self.first is None)
        return path

    def read(self, folder: Path, ranks: Iterable[int], index: Callable[[int, Key], Any]) -> dict[Key, np.ndarray]:
        """The parts that `index(rank, key)` gives of some workers' arrays, joined along the particle axis."""
        parts: dict[Key, list[np.ndarray]] = {}
        for rank in ranks:
            path = self.path(folder, rank)
            with files.opened(path, self.kind) as stored:
                if stored.description["name"] != path.name:
                    raise files.DamagedError(f"{path} holds another file, {stored.description['name']}")
                for key, array in stored.arrays(lambda key: index(rank, key)).items():  # noqa: B023
                    parts.setdefault(key, []).append(array)
        return {key: each[0] if len(each) == 1 else np.concatenate(each, -1) for key, each in parts.items()}


def overlaps(edges: Sequence[int], start: int, stop: int) -> dict[int, tuple[Any, slice]]:
    """The workers that held any of the particles from `start` to `stop`, and the index of these in their arrays."""
    return {
        rank: (..., slice(max(start, low) - low, min(stop, high) - low))
        for rank, (low, high) in enumerate(itertools.pairwise(edges))
        if max(start, low) < min(stop, high)
    }


@attrs.frozen(eq=False)
class Commit:
    """The small file that is written last. It holds all that is the same on every worker."""

    folder: Path
    generation: int
    description: dict[str, Any]
    arrays: dict[Key, np.ndarray]

    @classmethod
    def read(cls, folder: Path, generation: int) -> Commit:
        return cls(folder, generation, *files.read(_path(folder, generation), "checkpoint"))

    def write(self) -> None:
        files.write(_path(self.folder, self.generation), "checkpoint", self.description, self.arrays)

    @property
    def shards(self) -> Shards:
        return Shards(self.generation, self.description["job"])

    @property
    def stems(self) -> set[str]:
        """The stems of all the files that this commit needs."""
        segments = {Shards(*row[:3]).stem for row in self.arrays["segments",].tolist()}
        return {_path(self.folder, self.generation).stem, self.shards.stem, *segments}

    def sharded(
        self, span: Callable[[int], tuple[int, int]], wanted: Callable[[Key], bool] = lambda key: True
    ) -> dict[Key, np.ndarray]:
        """Arrays from the shards. `span` gives the particles to read of an array that has so many in all."""
        parts = [overlaps(edges, *span(edges[-1])) for edges in self.description["cuts"]]
        own = {tuple(key): parts[cut] for key, cut in self.description["sharded"] if wanted(tuple(key))}
        ranks = sorted({rank for each in own.values() for rank in each})
        return self.shards.read(self.folder, ranks, lambda rank, key: own.get(key, {}).get(rank))


def _path(folder: Path, generation: int) -> Path:
    return folder / f"checkpoint-{generation:06d}.h5"


def generations(folder: Path) -> list[int]:
    """The numbers of the folder's commits, newest first."""
    found = (re.fullmatch(r"checkpoint-(\d{6,})\.h5", name) for name in names_in(folder))
    return sorted((int(each[1]) for each in found if each), reverse=True)


def newest(folder: Path) -> Commit | None:
    """The newest commit that can be read. Damaged ones are passed over in silence: the checkpointer reports them."""
    for generation in generations(folder):
        with contextlib.suppress(files.DamagedError):
            return Commit.read(folder, generation)
    return None


def names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208 - a history may have many thousands
    except FileNotFoundError:
        return []
    except OSError as error:
        raise StorageError(f"{folder} cannot be read ({error.strerror}): check its permissions.") from error


def no_good_commit(folder: Path, faults: list[str]) -> StorageError:
    return StorageError(
        f"No checkpoint in {folder} can be used: {'; '.join(dict.fromkeys(faults))}. Restore the folder from a "
        "copy, or delete it to start afresh."
    )


def prune(folder: Path, generation: int, needed: set[str]) -> None:
    """Deletes superseded commits, then their shards, and what killed jobs left half done. Other files stay.

    Workers may already be writing files of the next generation.
    """
    for place in (folder, folder / "shards", folder / "history"):
        for match in filter(None, map(_OWN.fullmatch, names_in(place))):
            if int(match[2] or match[3]) <= generation and (match["partial"] or match["stem"] not in needed):
                with contextlib.suppress(OSError):
                    (place / match.string).unlink()
