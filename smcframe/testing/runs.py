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

from smcframe import Pipeline
from smcframe.engine.run import Run
from smcframe.errors import OptionError, UnknownNameError, UnsupportedError
from smcframe.executors import Multiprocessing, Threads
from smcframe.parts import Communicator, Progress
from smcframe.pipeline.run import result_of, start_run
from smcframe.testing import reference_problems
from smcframe.testing.answers import Answers, answers
from smcframe.testing.outcomes import require
from smcframe.testing.reference_problems import Problem
from smcframe.testing.subject import DATA, Subject, records, require_same, require_unchanged, snapshot


def started(pipeline: Pipeline, problem: Problem) -> contextlib.closing[Run]:
    """A serial run that has prepared its parts, and can be looked into between its steps."""
    return contextlib.closing(start_run(Communicator(), pipeline.plan, problem.series))


def on_each_problem(check: Callable[[Any, Problem], None]) -> Callable[[RunSubject], None]:
    """Turns a method that checks one problem into one that checks all that the part accepts."""

    def on_all(subject: RunSubject) -> None:
        for problem in subject.problems:
            with problem.named():
                check(subject, problem)

    return on_all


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
        accepted = []
        refusals = []
        for problem in self.candidates():
            try:
                with problem.named(), started(self.small(problem), problem):
                    accepted.append(problem)
            except (UnsupportedError, OptionError, UnknownNameError) as error:
                refusals.append(error)
        if not accepted:
            raise refusals[0]
        return accepted

    @functools.cached_property
    def answers(self) -> Callable[[Problem, int], Answers]:
        """Those against which a run with so many particles is judged."""
        return functools.cache(lambda problem, particles: answers(problem, 4 * particles, self.given.seed))

    def small(self, problem: Problem, part: Any = None, seed: int | None = None) -> Pipeline:
        """By default, with the part itself and the kit's seed. Its last block is shorter than the others."""
        pipeline = problem.pipeline(112, self.given.seed if seed is None else seed, block=48)
        return self.using(self.part if part is None else part, pipeline)

    def numbers(self, part: Any, seed: int) -> Mapping[Any, Any]:
        found: dict[Any, Any] = {}
        for index, problem in enumerate(self.problems):
            with problem.named():
                result = self.small(problem, part, seed).run(problem.series)
            found |= {(*key, f"on problem {index + 1}"): value for key, value in records(result).items()}
        return found

    @on_each_problem
    def shapes(self, problem: Problem) -> None:
        result = self.small(problem).resample_below(1).summaries(covariance=True).run(problem.series)
        require(np.isfinite(result.log_likelihood), "The log-likelihood is not finite.")
        for name in result.filtered.names if "filtered" in result.stages else ():
            require(np.isfinite(result.filtered.mean(name)).all(), f"The filtered {name!r} is not finite.")
        self.small(problem).resample_below(0).run(problem.series)

    def purity(self) -> None:
        super().purity()
        self._writes_to_nothing()

    @on_each_problem
    def workers(self, problem: Problem) -> None:
        advice = (
            "A worker holds only its share of the particles: draw by batch, fetch by Lineage, and sum "
            "over context.share.whole(array)."
        )
        expected = records(self.small(problem).run(problem.series))
        for executor in (Threads(2), Multiprocessing(2)):
            found = records(self.small(problem).executor(executor).run(problem.series))
            require_same(found, expected, f"between a serial run and {executor!r}", advice)

    def resuming(self) -> None:
        problem = self.problems[-1]
        pipeline = self.small(problem)
        middle = (len(problem.series) + 1) // 2
        with problem.named(), tempfile.TemporaryDirectory() as folder:
            saving = pipeline.checkpoint(folder, every=max(middle // 2, 1))
            for stage, t in (("filter", middle + 1), ("smoother", middle - 2)):
                with contextlib.suppress(_Stop):
                    saving.observe(_Stopper(stage, t)).run(problem.series)
            found, expected = (records(each.run(problem.series)) for each in (saving, pipeline))
            advice = "All that evolves belongs in the particles' arrays, or in the smoother's memory."
            require_same(found, expected, "after a stop and a resume", advice)

    @on_each_problem
    def _writes_to_nothing(self, problem: Problem) -> None:
        advice = "Checkpoints and other parts share what a part is given: make new arrays and mappings."
        with started(self.small(problem), problem) as run:
            held = list(_held(run))
            run.watcher = lambda *_: held.extend(_held(run))
            run.watched_singly = True
            run.advance()
            result_of(run)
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
