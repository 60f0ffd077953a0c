"""The checks of an executor."""

from __future__ import annotations

import operator
import time
import uuid
from collections.abc import Mapping
from typing import Any

from smcframe.errors import ModelError
from smcframe.executors import Executor, Serial
from smcframe.smoothers import FixedLag
from smcframe.testing import reference_problems
from smcframe.testing.outcomes import ConformanceError, require
from smcframe.testing.subject import Subject, records, require_same

_PAUSES = (0.15, 0.0, 0.05, 0.0, 0.01, 0.0)
"""On two workers or more, the first task ends last."""


def _paused(position: int) -> int:
    time.sleep(_PAUSES[position])
    return position


def _token(_: int) -> str:
    return uuid.uuid4().hex


def _failing(position: int) -> int:
    if position == 2:
        raise ModelError("task 2 fails on purpose")
    return position


def _run(seed: int, executor: Executor | None = None) -> Mapping[Any, Any]:
    problem = reference_problems.autoregression(8)
    pipeline = problem.pipeline(112, seed, block=16).smoother(FixedLag(3))
    return records(pipeline.executor(executor or Serial()).run(problem.series))


class ExecutorSubject(Subject):
    names = ("order", "items", "errors", "pool", "local_code", "bits", "purity", "pickling", "options")

    def numbers(self, part: Executor, seed: int) -> Mapping[Any, Any]:
        return {"the tasks' values": list(part.map(operator.neg, [seed, 1, 2]))}

    def order(self) -> None:
        positions = list(range(len(_PAUSES)))
        found = list(self.part.map(_paused, positions))
        require(found == positions, f"map gave the values of tasks {found}: give them in the items' order.")
        pairs = list(self.part.as_completed(_paused, positions))
        require(
            sorted(pairs) == [(each, each) for each in positions],
            f"as_completed gave {pairs}: give each task's position with its value, once.",
        )

    def items(self) -> None:
        """Schedulers tend to look into containers, to merge equal calls, and to stumble on none."""
        for items in ([], [None], [(abs, -1), [1, [2]], {"key": (1,)}, "text", 0]):
            found, expected = list(self.part.map(repr, items)), list(map(repr, items))
            require(found == expected, f"Tasks got the items {found}, for {expected}: pass each as it is.")
        require(len(set(self.part.map(_token, [0, 0, 0]))) == 3, "Equal items shared one call: make a call for each.")

    def errors(self) -> None:
        for method in ("map", "as_completed"):
            try:
                found = list(getattr(self.part, method)(_failing, range(5)))
            except Exception as error:
                require(
                    type(error) is ModelError and str(error).startswith("task 2 fails on purpose"),
                    f"A task raised ModelError, and {method} raised {error!r}: raise the task's own error.",
                )
            else:
                raise ConformanceError(f"A task raised an error, and {method} gave {found}: raise it.")
        require(list(self.part.map(_failing, [0, 1])) == [0, 1], "After a task's error, later tasks went wrong.")

    def pool(self) -> None:
        """An open pool must outlast a call and a task's error, and a closed one must open again."""
        for _ in range(2):
            with self.part.opened():
                try:
                    self.errors()
                except ConformanceError as error:
                    error.add_note("Within opened(), let map leave the pool open, and open_pool give a new one.")
                    raise

    def local_code(self) -> None:
        """Most models are defined in a script or a notebook, where a worker cannot import them."""

        class Local:
            def __init__(self, value: int) -> None:
                self.value = value

        advice = "Send smcframe.parts.tasks(function, items), which plain pickle can carry."
        try:
            found = list(self.part.map(lambda item: Local(item.value + 1), [Local(1), Local(2)]))
        except Exception as error:
            raise ConformanceError(
                f"It cannot run a function or class that is not importable ({error}). {advice}"
            ) from error
        require(
            [getattr(each, "value", None) for each in found] == [2, 3],
            f"Values of a class that is not importable came back as {found}. {advice}",
        )

    def bits(self) -> None:
        seeds = [self.given.seed + each for each in range(3)]
        advice = "An executor must never change a number."
        expected = list(map(_run, seeds))
        for found, serial in zip(self.part.map(_run, seeds), expected, strict=True):
            require_same(found, serial, "between a run in a task and one here", advice)
        require_same(_run(seeds[0], self.part), expected[0], "between a run on its team and a serial one", advice)
