"""The values of a job's finished tasks, in its checkpoint."""

from __future__ import annotations

import itertools
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from smcframe.pipeline.checkpoint.task_store import Tasks

Record = dict[str, np.ndarray]
"""What a task gives: float64 arrays by name."""


def count_saved(folder: Path) -> int:
    """How many tasks a job has finished, even while it runs."""
    from smcframe.pipeline.checkpoint.task_store import peek

    pages = itertools.takewhile(bool, (peek(folder, ("page", number)) for number in itertools.count()))
    return sum(len(page["shapes"]) for page in pages if page)


class TaskLog:
    """Each save adds a page with the tasks since the last, so that its cost does not grow with the job."""

    def __init__(self, tasks: Tasks) -> None:
        self.tasks = tasks
        self._stored: dict[str, Record] = {}
        self._unsaved: dict[str, Record] = {}
        self._count, self._cost = 0, 0.0
        self._began = self._saved = time.monotonic()
        for self._page in itertools.count():
            if (page := tasks.get(("page", self._page))) is None:
                break
            self._read(page["shapes"], page["numbers"])

    def take(self, keys: list[str]) -> dict[str, Record]:
        """Those of these tasks that an earlier job finished."""
        return {key: self._stored.pop(key) for key in keys if key in self._stored}

    def add(self, key: str, record: Record) -> None:
        """Saves at once, unless that would take over 5% of the time, or the tasks are a tiny part of the job."""
        self._unsaved[key] = record
        self._count = self._count + 1
        now = time.monotonic()
        if now - self._saved >= max(20 * self._cost, (now - self._began) / 100) or self.tasks.due(self._count):
            self.save()

    def save(self) -> None:
        if not self._unsaved:
            return
        start = time.monotonic()
        records = self._unsaved
        self._unsaved = {}
        shapes = [[key, [[name, a.shape] for name, a in record.items()]] for key, record in records.items()]
        numbers = np.concatenate([a.ravel() for record in records.values() for a in record.values()])
        self.tasks.put(("page", self._page), {"shapes": shapes, "numbers": numbers})
        self._page, self._saved = self._page + 1, time.monotonic()
        self._cost = self._saved - start

    def _read(self, shapes: list, numbers: np.ndarray) -> None:
        at = 0
        for key, arrays in shapes:
            record = self._stored[key] = {}
            for name, shape in arrays:
                record[name] = numbers[at : (at := at + math.prod(shape))].reshape(shape)
