"""A history on disk: each worker writes its particles for a run of steps as one file."""

from __future__ import annotations

import bisect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from smcframe.engine.cloud import Cloud
from smcframe.engine.history import Entry, History
from smcframe.engine.interfaces import Context
from smcframe.engine.table import Key
from smcframe.errors import StorageError
from smcframe.pipeline.checkpoint.commits import Commit, Shards, names_in, overlaps
from smcframe.result import Particles
from smcframe.result.io import files
from smcframe.result.io.datasets import below, under
from smcframe.result.io.samples import flattened, particles_of

SEGMENT_BYTES = 1 << 25
"""About how much a worker gathers before it writes. A reader holds two segments at most."""

_ANCESTORS = ("ancestors",)
Row = dict[Key, np.ndarray]


@attrs.frozen
class Selection:
    """What a history holds."""

    thin: int = 1
    components: tuple[str, ...] | None = None


@attrs.define(eq=False, getstate_setstate=False)
class Segments:
    """Reads the particles from `start` to `stop` of the steps that were written, whichever workers wrote them."""

    folder: Path
    thin: int
    start: int
    stop: int
    rows: list[list[int]] = attrs.Factory(list)
    """For each segment: its generation, its job, its first step and its last."""
    edges: dict[int, list[int]] = attrs.Factory(dict)
    """How each job's workers shared the particles."""
    _recent: dict[int, Row] = attrs.field(factory=dict, init=False)

    @classmethod
    def of(cls, commit: Commit) -> Segments:
        """A reader of all the particles in a commit's history."""
        facts = commit.description["history"]
        edges = {int(job): each for job, each in facts["edges"].items()}
        total = max((each[-1] for each in edges.values()), default=0)
        return cls(commit.folder, facts["thin"], 0, total, commit.arrays["segments",].tolist(), edges)

    @property
    def steps(self) -> range:
        return range(0, self.rows[-1][3] + 1 if self.rows else 0, self.thin)

    def row(self, t: int) -> Row:
        """The arrays of step `t`. They are copies, so that whoever keeps one does not keep its whole segment."""
        position = bisect.bisect_right(self.rows, t, key=lambda row: row[2]) - 1
        arrays = self._segment(position)
        offset = (t - self.rows[position][2]) // self.thin
        row = {key: a[offset].copy() for key, a in arrays.items() if key[0] != "lineage"}
        resampled = arrays["lineage", "steps"].tolist()
        if t in resampled:
            row[_ANCESTORS] = arrays["lineage", "ancestors"][resampled.index(t)].astype(np.int64)
        return row

    def particles(self, t: int) -> Particles:
        return particles_of(t, below(("filtered",), self.row(t)))

    def entry(self, t: int) -> Entry:
        return entry_of(self.row(t))

    def check_present(self) -> None:
        present = set(names_in(self.folder / "history"))
        for generation, job, first, _ in self.rows:
            for rank in range(len(self.edges[job]) - 1):
                path = Shards(generation, job, first).path(self.folder, rank)
                if path.name not in present:
                    raise files.DamagedError(f"the history's segment {path} is missing")

    def forget(self) -> None:
        self._recent = {}

    def _segment(self, position: int) -> Row:
        if (arrays := self._recent.get(position)) is None:
            self._recent = recent = dict(list(self._recent.items())[-1:])
            recent[position] = arrays = self._read(*self.rows[position])
        return arrays

    def _read(self, generation: int, job: int, first: int, last: int) -> Row:
        parts = overlaps(self.edges[job], self.start, self.stop)

        def index(rank: int, key: Key) -> Any:
            if key == ("lineage", "steps"):  # the same on every worker, so it is read from one
                return () if rank == min(parts) else None
            return parts[rank]

        try:
            return Shards(generation, job, first).read(self.folder, parts, index)
        except files.DamagedError as error:
            raise StorageError(
                f"The history of steps {first} to {last} cannot be read: {error}. Restore that file from a copy, "
                "or run again in a new folder."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return Segments, (self.folder, self.thin, self.start, self.stop, self.rows, self.edges)


def entry_of(row: Mapping[Key, np.ndarray]) -> Entry:
    arrays = {name: array for (name,), array in below(("state", "values"), row).items()}
    return arrays, row["state", "log_weights"], row.get(_ANCESTORS)


class DiskHistory(History):
    """One worker's history. It holds the clouds that it is given until they fill a segment."""

    in_memory = False

    def __init__(self, segments: Segments, selection: Selection, context: Context) -> None:
        self.segments = segments
        self._selection = selection
        self._context = context
        self._waiting: dict[int, Row] = {}
        self._capacity = 1
        self._unsynced: list[Path] = []

    @property
    def is_full(self) -> bool:
        return len(self._waiting) >= self._capacity

    def add(self, cloud: Cloud) -> None:
        if cloud.t % self._selection.thin:
            return
        context = self._context
        names = self._selection.components
        sample = context.proposal.filtered(cloud, context.series.moment(cloud.t), context)
        values = {name: array for name, array in sample.values.items() if names is None or name in names}
        gaussian = sample.gaussian if sample.gaussian and set(sample.gaussian.names) & set(values) else None
        values |= {name: sample.values[name] for name in gaussian.names} if gaussian else {}
        row = {} if names else under(("state",), flattened(cloud.arrays, cloud.weights.log))
        row |= under(("filtered",), flattened(values, sample.weights.log, gaussian))
        if not self._waiting:
            width = 8 + sum({id(a): a.nbytes // a.shape[-1] for a in row.values()}.values())
            # The constant stands for the arrays' own overhead, which outweighs a few particles.
            self._capacity = max(1, SEGMENT_BYTES // (width * int(np.diff(context.share.edges).max()) + 2048))
        self._waiting[cloud.t] = row if cloud.lineage is None else row | {_ANCESTORS: cloud.lineage.ancestors}

    def entry(self, t: int) -> Entry:
        return entry_of(self._waiting[t]) if t in self._waiting else self.segments.entry(t)

    def write(self, generation: int, job: int) -> None:
        """Writes the waiting clouds. They stay in memory until every worker has succeeded and `written` is called."""
        rows = self._waiting
        if not rows:
            return
        share = self._context.share
        first = min(rows)
        arrays: dict[Key, Any] = {key: [row[key] for row in rows.values()] for key in rows[first] if key != _ANCESTORS}
        resampled = [t for t, row in rows.items() if _ANCESTORS in row]
        arrays["lineage", "steps"] = np.array(resampled, np.int64)
        if resampled:
            arrays["lineage", "ancestors"] = [rows[t][_ANCESTORS] for t in resampled]
        facts = {"steps": list(rows), "start": share.start, "stop": share.start + share.size}
        shards = Shards(generation, job, first)
        self._unsynced.append(shards.write(self.segments.folder, share.communicator.rank, facts, arrays))

    def written(self, generation: int, job: int) -> None:
        if self._waiting:
            self.segments.rows.append([generation, job, min(self._waiting), max(self._waiting)])
            self.segments.edges[job] = self._context.share.edges
            self._waiting = {}

    def sync(self) -> None:
        for path in [*self._unsynced, *{path.parent for path in self._unsynced}]:
            with files.writing(path):
                files.sync(path)
        self._unsynced = []

    def whole(self) -> Segments:
        """A reader of whole clouds, for the steps so far."""
        own = self.segments
        return Segments(own.folder, own.thin, 0, self._context.share.total, list(own.rows), dict(own.edges))
