"""The checks of a part that is seen only through whole runs: on other workers, resumed, and left as it was."""

from __future__ import annotations

import abc
import contextlib
import functools
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import OptionError, UnknownNameError, UnsupportedError
from smcframe.executors import Multiprocessing, Threads
from smcframe.parts import Communicator, Progress
from smcframe.pipeline.pipeline import Pipeline
from smcframe.pipeline.run import Run
from smcframe.testing import reference_problems
from smcframe.testing.answers import Answers, answers
from smcframe.testing.outcomes import require
from smcframe.testing.reference_problems import Problem
from smcframe.testing.subject import DATA, Subject, records, require_same, require_unchanged, snapshot


def started(pipeline: Pipeline, problem: Problem) -> contextlib.closing[Run]:
    """A serial run that has prepared its parts, and can be looked into between its steps."""
    return contextlib.closing(Run(Communicator(), pipeline.plan, problem.series))


class RunSubject(Subject):
    takes = ("model", "particles", *DATA)

    @abc.abstractmethod
    def using(self, part: Any, pipeline: Pipeline) -> Pipeline:
        """The pipeline with the part in its place."""

    def refuse_other_options(self, names: Iterable[str]) -> None:
        super().refuse_other_options(names)
        if self.given.model is None and (data := [name for name in names if name in DATA]):
            raise OptionError(f"{data[0]}= is data for a model of your own: pass model= too.")

    def candidates(self) -> list[Problem]:
        if self.given.model is not None:
            return [reference_problems.users(self.given.model, self.given)]
        return [reference_problems.autoregression(), reference_problems.assorted()]

    @functools.cached_property
    def problems(self) -> list[Problem]:
        """Those that the part accepts. It may refuse some, but not all."""
        accepted, refusals = [], []
        for problem in self.candidates():
            try:
                with problem.named(), started(self.small(self.part, problem, 0), problem):
                    accepted.append(problem)
            except (UnsupportedError, OptionError, UnknownNameError) as error:
                refusals.append(error)
        if not accepted:
            raise refusals[0]
        return accepted

    def for_each_problem(self, check: Callable[[Problem], None]) -> None:
        for problem in self.problems:
            with problem.named():
                check(problem)

    @functools.cached_property
    def answers(self) -> Callable[[Problem, int], Answers]:
        """Those against which a run with so many particles is judged."""
        return functools.cache(lambda problem, particles: answers(problem, 4 * particles, self.given.seed))

    def small(self, part: Any, problem: Problem, seed: int) -> Pipeline:
        """Its last block is shorter than the others."""
        return self.using(part, problem.pipeline(112, seed, block=48))

    def numbers(self, part: Any, seed: int) -> Mapping[Any, Any]:
        found: dict[Any, Any] = {}
        for index, problem in enumerate(self.problems):
            with problem.named():
                result = self.small(part, problem, seed).run(problem.series)
            found |= {(*key, f"on problem {index + 1}"): value for key, value in records(result).items()}
        return found

    def shapes(self) -> None:
        def check(problem: Problem) -> None:
            pipeline = self.small(self.part, problem, self.given.seed)
            result = pipeline.resample_below(1).summaries(covariance=True).run(problem.series)
            for name in result.filtered.names:
                require(np.isfinite(result.filtered.mean(name)).all(), f"The filtered {name!r} is not finite.")
            pipeline.resample_below(0).run(problem.series)

        self.for_each_problem(check)

    def purity(self) -> None:
        super().purity()
        self.for_each_problem(self._writes_to_nothing)

    def workers(self) -> None:
        def check(problem: Problem) -> None:
            pipeline = self.small(self.part, problem, self.given.seed)
            expected = records(pipeline.run(problem.series))
            for executor in (Threads(2), Multiprocessing(2)):
                advice = (
                    "A worker holds only its share of the particles: draw by batch, fetch by Lineage, and sum "
                    "over context.share.whole(array)."
                )
                found = records(pipeline.executor(executor).run(problem.series))
                require_same(found, expected, f"between a serial run and {executor!r}", advice)

        self.for_each_problem(check)

    def resuming(self) -> None:
        problem = self.problems[-1]
        pipeline, middle = self.small(self.part, problem, self.given.seed), (len(problem.series) + 1) // 2
        with problem.named(), tempfile.TemporaryDirectory() as folder:
            saving = pipeline.checkpoint(folder, every=max(middle // 2, 1))
            for stage, t in (("filter", middle + 1), ("smoother", middle - 2)):
                with contextlib.suppress(_Stop):
                    saving.observe(_Stopper(stage, t)).run(problem.series)
            found, expected = (records(each.run(problem.series)) for each in (saving, pipeline))
            advice = "All that evolves belongs in the particles' arrays, or in the smoother's memory."
            require_same(found, expected, "after a stop and a resume", advice)

    def _writes_to_nothing(self, problem: Problem) -> None:
        advice = "Checkpoints and other parts share what a part is given: make new arrays and mappings."
        with started(self.small(self.part, problem, self.given.seed), problem) as run:
            held = list(_held(run))
            run.watcher, run.watched_singly = lambda *_: held.extend(_held(run)), True
            run.advance()
            run.result()
        for what, value, before in held:
            require_unchanged(before, value, what, advice)


def _held(run: Run) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    cloud = run.state.cloud
    values = {
        "A cloud": {**cloud.arrays, "log-weights": cloud.weights.log, "weights": cloud.weights.values},
        "The smoother's memory": (run.backward or run.state).memory,
        "The data": (run.context.series.values, run.context.series.covariates),
    }
    return ((what, value, dict(snapshot(value))) for what, value in values.items())


class _Stop(BaseException):
    """An observer's ordinary errors do not stop a run."""


@attrs.frozen
class _Stopper:
    stage: str
    t: int

    def smcframe_step(self, progress: Progress) -> None:
        if (progress.stage, progress.t) == (self.stage, self.t):
            raise _Stop
