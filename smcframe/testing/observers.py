"""The checks of an observer."""

from __future__ import annotations

import contextlib
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from smcframe import hooks
from smcframe.data.convert import as_series
from smcframe.errors import ImpossibleObservationError, SmcWarning, suggest
from smcframe.smoothers import FixedLag
from smcframe.testing import reference_problems
from smcframe.testing.outcomes import require
from smcframe.testing.subject import Subject, records, require_same


def hooks_of(observer: Any) -> list[str]:
    return [name for name in dir(observer) if name.startswith("smcframe_") and callable(getattr(observer, name))]


class ObserverSubject(Subject):
    names = ("hooks", "observes")

    def numbers(self, part: Any, seed: int) -> Mapping[Any, Any]:
        problem = reference_problems.autoregression(8)
        pipeline = problem.pipeline(100, seed).smoother(FixedLag(3))
        return records((pipeline if part is None else pipeline.observe(part)).run(problem.series))

    def hooks(self) -> None:
        known = hooks_of(hooks)
        for name in hooks_of(self.part):
            require(name in known, f"There is no hook {name}. {suggest(name, known)}")
            offered = inspect.signature(getattr(hooks, name)).parameters
            for argument in inspect.signature(getattr(self.part, name)).parameters:
                require(argument in offered, f"{name} has no argument {argument!r}. {suggest(argument, offered)}")

    def observes(self) -> None:
        """A run that ends well, one that ends in an error, an online filter, and a count of tasks."""
        with warnings.catch_warnings(record=True) as noted:
            warnings.simplefilter("always", SmcWarning)
            found = self.numbers(self.part, self.given.seed)
            pipeline = reference_problems.assorted().pipeline(100, self.given.seed).observe(self.part)
            with contextlib.suppress(ImpossibleObservationError):
                pipeline.run(as_series({"level": np.zeros(2), "count": [1, -1]}))
            pipeline.start().update({"level": 0.0, "count": 1})
            for done in range(3):
                pipeline._observed().tasks("replicate", done, 2)
        for each in noted:
            require(not str(each.message).startswith("The observer"), str(each.message))
        advice = "An observer must not write to what it is shown."
        require_same(found, self.numbers(None, self.given.seed), "when the run is observed", advice)
