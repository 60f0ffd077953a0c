"""What one call of the loop has written, read as clouds and records."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.backends.cpu.loop_codegen import DISTINCT, ESS, INCREMENT, RECORD, RESAMPLED, WEIGHT, cloud_words
from smcframe.engine.ancestors import Lineage
from smcframe.engine.cloud import Arrays, Cloud
from smcframe.engine.partition import Share
from smcframe.engine.table import Key, RecordLayout
from smcframe.engine.weights import Weights
from smcframe.model.signature import Component, Signature

Rows = list[tuple[str, int | slice, bool]]
"""For each array: its name, its place among the rows of a cloud, and whether it holds integers."""


@attrs.frozen(eq=False)
class Format:
    """How the clouds and the records of one loop are laid out."""

    share: Share
    carried: Rows
    derived: Rows
    rows: int
    words: int
    """Those of one cloud."""
    layout: RecordLayout
    record_width: int

    @classmethod
    def of(cls, signature: Signature, share: Share, summarised: Mapping[Key, np.ndarray], record_width: int) -> Format:
        rows = sum(form.width for form in signature.carried.values())
        places: dict[Key, int | np.ndarray] = {("ess",): ESS, ("increment",): INCREMENT}
        places |= {key: place if place.ndim else int(place) for key, place in summarised.items()}
        layout = RecordLayout(places, functools.partial(_resampling_columns, share.total))
        words = cloud_words(rows, share.size, share.blocks)
        return cls(share, rows_of(signature.carried), rows_of(signature.derived), rows, words, layout, record_width)

    def cloud(self, t: int, words: np.ndarray, record: np.ndarray) -> Cloud:
        share, rows = self.share, self.rows
        log_mean, ess, total, resampled, distinct, _ = record[:RECORD].tolist()
        table = words[: -share.blocks].reshape(rows + 3, share.size)
        weights = Weights(
            share, table[rows], table[rows + 1], total, log_mean, ess, words[-share.blocks :].view(np.int64)
        )
        lineage = None
        if resampled:
            lineage = Lineage.of(table[rows + 2].view(np.int64), share)
            lineage.fertile = int(distinct)
        return Cloud(t, named(table, self.carried), weights, lineage)


class _PackedCloud(Cloud):
    """A cloud whose arrays are made only when one is read. An online filter's next step reads none."""

    __slots__ = ("_source",)
    _source: tuple[Any, ...]

    @classmethod
    def of(cls, t: int, *source: Any) -> _PackedCloud:
        """Its constructor stays that of `Cloud`, which `attrs.evolve` calls."""
        cloud = object.__new__(cls)
        cloud.t, cloud._source = t, source
        return cloud

    def __getattr__(self, name: str) -> Any:
        if name not in ("arrays", "weights", "lineage"):
            raise AttributeError(name)
        form, words, records = self._source
        cloud = form.cloud(self.t, words[0], records[-1])
        self.arrays, self.weights, self.lineage = cloud.arrays, cloud.weights, cloud.lineage
        return getattr(cloud, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Cloud, (self.t, self.arrays, self.weights, self.lineage)


class Steps:
    """The `StepBatch` that one call of the loop writes. It holds every step's cloud, or the last alone."""

    __slots__ = ("_form", "_own_records", "derived", "last", "layout", "records", "t", "words")

    def __init__(self, form: Format, t: int, count: int, keeps: bool) -> None:
        self._form, self.t, self.layout = form, t, form.layout
        self.words = np.empty((count if keeps else 1, form.words))
        self.records = self._own_records = np.empty((count, form.record_width))
        self.derived: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.records)

    def finish(self) -> None:
        """Called once the loop has taken all the steps."""
        share, count = self._form.share, len(self.records)
        if share.alone and len(self.words) == 1:
            self.last: Cloud = _PackedCloud.of(self.t + count, self._form, self.words, self.records)
            return
        if not share.alone:
            self._own_records = self.records[:, :RECORD].copy()
            self.records[:, DISTINCT] = share.communicator.sum(self.records[:, DISTINCT].astype(np.int64))
        self.last = self._cloud(count - 1)

    def cloud(self, step: int) -> Cloud:
        return self.last if step == len(self) - 1 else self._cloud(step)

    def log_likelihood(self, before: float) -> float:
        if len(self.records) == 1:
            return before + self.records.item(INCREMENT)
        return np.cumsum(np.append(before, self.records[:, INCREMENT])).item(-1)  # in the order of single steps

    @property
    def log_weights(self) -> np.ndarray:
        return self._table[:, self._form.rows]

    @property
    def values(self) -> np.ndarray:
        return self._table[:, self._form.rows + 1]

    @property
    def ancestors(self) -> np.ndarray:
        return self._table[:, self._form.rows + 2].view(np.int64)

    @property
    def totals(self) -> np.ndarray:
        return self.records[:, WEIGHT].copy()

    @property
    def resampled(self) -> np.ndarray:
        return self.records[:, RESAMPLED] > 0

    def stacked(self, derived: bool = True) -> Arrays:
        arrays = by_step(self._table, self._form.carried)
        return arrays if self.derived is None or not derived else arrays | by_step(self.derived, self._form.derived)

    @property
    def _table(self) -> np.ndarray:
        share = self._form.share
        return self.words[:, : -share.blocks].reshape(len(self.words), -1, share.size)

    def _cloud(self, step: int) -> Cloud:
        # Whoever keeps this cloud must not keep all the others alive.
        words = self.words[0] if len(self.words) == 1 else self.words[step].copy()
        return self._form.cloud(self.t + step + 1, words, self._own_records[step])


def rows_of(forms: Mapping[str, Component]) -> Rows:
    rows: Rows = []
    first = 0
    for name, form in forms.items():
        rows.append((name, slice(first, first + form.width) if form.rows else first, form.integer))
        first += form.width
    return rows


def named(block: np.ndarray, rows: Rows) -> Arrays:
    return {name: block[at].view(np.int64) if integer else block[at] for name, at, integer in rows}


def by_step(blocks: np.ndarray, rows: Rows) -> Arrays:
    """The same for `(steps, rows, particles)`, with the steps first."""
    return {name: blocks[:, at].view(np.int64) if integer else blocks[:, at] for name, at, integer in rows}


def _resampling_columns(particles: int, records: np.ndarray) -> dict[Key, np.ndarray]:
    resampled = records[:, RESAMPLED] > 0
    return {
        ("resampled",): resampled,
        ("distinct",): np.where(resampled, records[:, DISTINCT].astype(np.int64), particles),
    }
