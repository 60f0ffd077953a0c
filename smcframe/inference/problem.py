"""A likelihood to maximise within bounds: what fits and profiles share."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from smcframe.errors import ImpossibleObservationError, UnsupportedError
from smcframe.inference.averages import log_mean
from smcframe.inference.likelihood import Source, Target, first_made, made, probes, shown
from smcframe.inference.optimizer import OptimizerState, search
from smcframe.inference.transforms import Transforms
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline.jobs.collection import streams
from smcframe.pipeline.jobs.likelihoods import REFUSALS, Errors, Likelihoods, Row, Values
from smcframe.pipeline.jobs.runner import Job
from smcframe.pipeline.pipeline import Pipeline
from smcframe.proposals import Genetic
from smcframe.support.moved import loads_old_pickles
from smcframe.support.validation import flag, how_many


@loads_old_pickles(space="transforms")
@attrs.frozen(eq=False)
class Problem:
    first: Pipeline
    """The one whose seed, executor and checkpoint serve the job."""
    target: Target
    transforms: Transforms
    starts: list[dict[str, float]]
    """Those that are settled. Any others are drawn about the first."""
    count: int
    """How many starts there are."""

    @classmethod
    def of(cls, source: Source, bounds: Any, start: Any, starts: Any, exact: bool | None, *data: Any) -> Problem:
        transforms = Transforms.within(bounds)
        given = list(start) if isinstance(start, list | tuple) and start else [{} if start is None else start]
        settled = [transforms.start(source, each) for each in given]
        count = len(given) if isinstance(start, list | tuple) else 3
        count = count if starts is None else how_many("starts", starts, len(given))
        first = first_made(source, settled)
        transforms = transforms.near(settled[0])
        target = Target.of(source, first, *data)
        if exact is None or flag("exact", exact):
            # A coefficient that starts at zero could hide a term that is not linear.
            nearby = made(source, transforms.constrain(transforms.unconstrain(settled[0]) + 1e-6)) or first
            target = attrs.evolve(target, exact=_is_exact(nearby, target, transforms, required=bool(exact)))
        return cls(first, target, transforms, settled, count)

    def job(self, call: str, **settings: Any) -> Job:
        settings |= {**self.transforms.settings(), "start": self.starts, "exact": self.target.exact}
        aside = self.transforms.constrain(self.transforms.aside(self.starts[0]))
        return self.first._job(call, self.target.data, settings, probes=probes(self.target.source, [aside]))


def _is_exact(pipeline: Pipeline, target: Target, transforms: Transforms, required: bool) -> bool:
    from smcframe.exact import is_linear_gaussian, kalman_log_likelihood

    (_, series), *_ = streams(target.data)
    if required:
        kalman_log_likelihood(pipeline.model, series)  # its error says what is not linear
    options = any(name.startswith(("proposal.", "resampler.")) for name in transforms.by_name)
    if options and required:
        raise UnsupportedError("The exact likelihood does not depend on a part's options: give exact=False.")
    # The genetic filter's likelihood belongs to another model than the stated one.
    own = not (options or isinstance(pipeline.plan.proposal, Genetic))
    return required or (own and is_linear_gaussian(pipeline.model, series))


SearchSpec = tuple[Callable[[np.ndarray], Values], np.ndarray, np.ndarray]
"""What turns a point into parameters; the first point; and the shape of the first steps."""


class Objective:
    """Evaluates a problem's likelihood within one job."""

    def __init__(self, problem: Problem, job: Job, shares_code: bool = True) -> None:
        self.problem, self.job, self.transforms = problem, job, problem.transforms
        self.target = attrs.evolve(problem.target, seed=job.seed)
        self.evaluations = 0
        self._failed: list[Values] = []
        self._note: str | None = None
        aside = self.transforms.constrain(self.transforms.aside(problem.starts[0]))
        self._likelihoods = self.target.likelihoods([aside, *problem.starts] if shares_code else [])
        self._tried: list[Values] = []
        """Wrong code at any of these points could have turned the search away from it."""
        self.label = "" if shares_code else "again "
        """What keeps the tasks of a second attempt apart from those of the first, in a checkpoint."""

    @classmethod
    def attempts(cls, problem: Problem, job: Job) -> Iterator[Objective]:
        """One; and a second, for all the work to be done again, if the first's code is wrong where it looked."""
        yield (first := cls(problem, job))
        if not first._likelihoods.holds_at(first._tried):
            yield cls(problem, job, shares_code=False)

    def starts(self) -> list[np.ndarray]:
        """A model that cannot run at a start which the user chose raises its error here."""
        problem = self.problem
        self._run(self._likelihoods, [(each, ("start",)) for each in problem.starts], (), self.label)
        points = [self.transforms.unconstrain(each) for each in problem.starts]
        others = range(len(points), problem.count)
        return points + [points[0] + self.generator("start", n).uniform(-2, 2, len(self.transforms)) for n in others]

    def generator(self, *stream: int | str) -> np.random.Generator:
        return Randomness(self.job.seed, (*self.problem.first.plan.stream, *stream)).generator("inference", 0)

    def values(self, points: Sequence[tuple[Values, Stream]]) -> np.ndarray:
        """A point where the model fails has no likelihood, and `warn_of_failures` tells of it."""
        values, failed = self._run(self._likelihoods, points, REFUSALS, self.label)
        self._failed += [points[at][0] for at in np.flatnonzero(failed).tolist()]
        self._tried += [points[at][0] for at in np.flatnonzero(~failed).tolist()]
        return values

    def probed(self, target: Target, points: Sequence[tuple[Values, Stream]]) -> np.ndarray:
        """As `values`, for points so far out that any failure is to be expected, and perhaps for other data."""
        likelihoods = self._likelihoods if target is self.target else target.likelihoods()
        # One point may be probed several times, with different data.
        return self._run(likelihoods, points, (Exception,), f"{self.label}probe {self.evaluations} ")[0]

    def replicated(self, points: Sequence[Values], count: int, *stream: int | str) -> np.ndarray:
        """A row of replicates for each point. The exact likelihood needs one."""
        count = 1 if self.target.exact else count
        return self.values([(each, (*stream, n)) for each in points for n in range(count)]).reshape(-1, count)

    def estimates(self, runs: np.ndarray) -> tuple[Any, Any]:
        """Log-likelihoods and their standard errors."""
        value, error = log_mean(runs)
        return value, np.zeros_like(error)[()] if self.target.exact else error

    def searched(self, climbs: Mapping[Stream, SearchSpec]) -> list[OptimizerState]:
        """Runs searches side by side, so that their points share the workers."""
        searches = {key: search(*each[1:], self.target.exact, self.generator(*key)) for key, each in climbs.items()}
        asked = {key: next(each) for key, each in searches.items()}
        summits = {}
        done = 0
        while asked:
            points = [(climbs[key][0](z), (*key, done, n)) for key in asked for n, z in enumerate(asked[key])]
            values = self.values(points)
            self._note, done = f"log-likelihood about {np.median(values):.1f}", done + 1
            parts = np.split(values, np.cumsum([len(each) for each in asked.values()])[:-1])
            for key, part in zip(list(asked), parts, strict=True):
                try:
                    asked[key] = searches[key].send(part)
                except StopIteration as end:
                    summits[key] = end.value
                    del asked[key]
        return [summits[key] for key in climbs]

    def from_starts(self, starts: list[np.ndarray]) -> list[OptimizerState]:
        shape = np.eye(len(self.transforms))
        return self.searched({("search", n): (self.transforms.constrain, z, shape) for n, z in enumerate(starts)})

    def judged(self, ends: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood at the end of each search, and its standard error."""
        values, errors = self.estimates(self.replicated([self.transforms.constrain(z) for z in ends], count, "choice"))
        if values.max() == -math.inf:
            raise ImpossibleObservationError(
                f"The likelihood is zero wherever the search looked, from {shown(self.problem.starts[0])}: run the "
                "pipeline there to see which observation is impossible, and give a better start= or more particles."
            )
        return values, errors

    def warn_of_failures(self) -> None:
        if self._failed:
            self.job.warn(
                f"The model refused its parameters, or gave NaN, at {len(self._failed)} of the {self.evaluations} "
                f"points that were tried, which counted as impossible. The first was {shown(self._failed[0])}: run "
                "the pipeline there to see why, and narrow the bounds."
            )

    def fitted(self, values: Values) -> Pipeline:
        pipeline = made(self.problem.first if isinstance(self.target.source, Pipeline) else self.target.source, values)
        assert pipeline
        return pipeline.seed(self.job.seed).checkpoint(None)

    def _run(
        self, likelihoods: Likelihoods, rows: Sequence[Row], forgiven: Errors, label: str
    ) -> tuple[np.ndarray, np.ndarray]:
        # The key holds the point, so a search that takes another path after a resume never reads a wrong value.
        keys = [
            f"{label}{n} {hashlib.blake2b(repr(row).encode(), digest_size=8).hexdigest()}" for n, row in enumerate(rows)
        ]
        self.evaluations += len(rows)
        return likelihoods.run(self.job, dict(zip(keys, rows, strict=True)), forgiven, self._note)
