"""A likelihood to maximise within bounds: what fits and profiles share."""

from __future__ import annotations

import contextlib
import hashlib
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.errors import ImpossibleObservationError, OptionError, UnsupportedError
from smcframe.executors import Serial
from smcframe.inference.averages import summed_log_mean, totals
from smcframe.inference.coordinates import Coordinates, Group, Reparametrised
from smcframe.inference.gradients import Chart, Gradients, Slope, SlopeAt, Stencil
from smcframe.inference.iterated_blocks import with_specific_sites
from smcframe.inference.likelihood import Source, Target, first_made, made, probes, shown
from smcframe.inference.optimizer import Asking, OptimizerState, search
from smcframe.inference.quasi_newton import exact_search
from smcframe.inference.transforms import Transforms
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline.jobs.collection import Data, Panel, known_of, local_values, members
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
    coordinates: Coordinates = attrs.field()
    """How the names of `transforms` follow from the user's."""

    @coordinates.default
    def _single_numbers(self) -> Coordinates:
        return Coordinates(tuple(Group(name, (name,)) for name in self.transforms.by_name))

    @classmethod
    def of(
        cls, source: Source, bounds: Any, start: Any, starts: Any, exact: bool | None, *data: Any, specific: Any = ()
    ) -> Problem:
        given = list(start) if isinstance(start, list | tuple) and start else [{} if start is None else start]
        source, specific = with_specific_sites(source, bounds, specific, *data)
        coordinates = Coordinates.of(source, bounds, given[0], specific)
        local, current = Transforms.within(coordinates.bounds(bounds)), coordinates.current(source)
        settled = [local.start(coordinates.given(each), current) for each in given]
        count = len(given) if isinstance(start, list | tuple) else 3
        count = count if starts is None else how_many("starts", starts, len(given))
        first = source if isinstance(source, Pipeline) else first_made(coordinates.source(source), settled)
        target = Target.of(coordinates.source(source), first, *data).varying(coordinates.every_path)
        target = attrs.evolve(target, data=_panel(target.data, coordinates))
        if coordinates.specific:
            coordinates = attrs.evolve(coordinates, series=tuple(name for name, _, _ in members(target.data)))
            settled = [_spread(coordinates, local, each, current) for each in given]
        transforms = Transforms({copy: scale for k, scale in local.by_name.items() for copy in coordinates.copies(k)})
        transforms = transforms.near(settled[0])
        if exact is None or flag("exact", exact):
            name = members(target.data)[0][0]
            # A coefficient that starts at zero could hide a term that is not linear.
            nearby = target.pipeline(transforms.constrain(transforms.unconstrain(settled[0]) + 1e-6), Serial(), name)
            target = attrs.evolve(target, exact=is_exact(nearby or first, target, transforms, required=bool(exact)))
        return cls(first, target, transforms, settled, count, coordinates)

    def job(self, call: str, **settings: Any) -> Job:
        settings |= {**self.transforms.settings(), "start": self.starts, "exact": self.target.exact}
        data, aside = self.target.data, self.transforms.constrain(self.transforms.aside(self.starts[0]))
        others = probes(self.target.source, [local_values(data, members(data)[0][0], aside)])
        return self.first._job(call, data, settings, probes=others)


def _panel(data: Data, coordinates: Coordinates) -> Data:
    known = data.known if isinstance(data, Panel) else {}
    if not coordinates.specific:
        return data
    if isinstance(data, Series):
        raise OptionError(
            "specific= needs several series, and the data are one: give a mapping from names to series, and wrap it "
            "in inference.Collection if the model could take them as its columns."
        )
    return Panel(data, known, tuple(name for name in coordinates.local if name not in coordinates.own), coordinates.own)


def _spread(coordinates: Coordinates, local: Transforms, start: Any, current: Values) -> dict[str, float]:
    """A start, with each specific coordinate once for each series."""
    each = [local.start(coordinates.given(start, series), current) for series in coordinates.series]
    return {copy: own[k] for k in local.by_name for copy, own in zip(coordinates.copies(k), each, strict=False)}


def is_exact(pipeline: Pipeline, target: Target, transforms: Transforms, required: bool) -> bool:
    from smcframe.exact import is_linear_gaussian, kalman_log_likelihood

    _, _, series = members(target.data)[0]
    if required:
        kalman_log_likelihood(pipeline.model, series)  # its error says what is not linear
    options = any(name.startswith(("proposal.", "method.", "resampler.")) for name in transforms.by_name)
    if options and required:
        raise UnsupportedError("The exact likelihood does not depend on a part's options: give exact=False.")
    # The genetic filter's likelihood belongs to another model than the stated one, and a method was asked for.
    own = not (options or pipeline.plan.method or isinstance(pipeline.plan.proposal, Genetic))
    return required or (own and is_linear_gaussian(pipeline.model, series))


T = TypeVar("T")
SearchSpec = tuple[Chart, np.ndarray, np.ndarray]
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
        self._gradients = Gradients(self.target, Chart(self.transforms).stencil(self.transforms.unconstrain(aside)))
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

    @contextlib.contextmanager
    def apart(self, starts: Sequence[np.ndarray]) -> Iterator[None]:
        """Within this, a checkpoint keeps the tasks apart from those of a method's run from other starts."""
        before = self.label
        (self.label,) = _keys([np.array(starts).tolist()], before)
        try:
            yield
        finally:
            self.label = before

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
        return totals(self.by_series(points).T)

    def by_series(self, points: Sequence[tuple[Values, Stream]], expects_failures: bool = False) -> np.ndarray:
        """The same with a column for each series."""
        table, failed = self._run(self._likelihoods, points, REFUSALS, self.label)
        self._failed += [] if expects_failures else [points[at][0] for at in np.flatnonzero(failed).tolist()]
        self._tried += [points[at][0] for at in np.flatnonzero(~failed).tolist()]
        return table

    def probed(self, target: Target, points: Sequence[tuple[Values, Stream]]) -> np.ndarray:
        """As `values`, for points so far out that any failure is to be expected, and perhaps for other data."""
        likelihoods = self._likelihoods if target is self.target else target.likelihoods()
        # One point may be probed several times, with different data.
        return totals(self._run(likelihoods, points, (Exception,), f"{self.label}probe {self.evaluations} ")[0].T)

    def estimated(
        self,
        points: Sequence[Values],
        count: int,
        *stream: int | str,
        apart: bool = False,
        expects_failures: bool = False,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each point's log-likelihood, its standard error, and the runs that gave them, as `(series, count)`.

        The points share their random numbers, unless they are to be `apart`. The exact likelihood needs one run.
        """
        count = 1 if self.target.exact else count
        streams = [(*stream, at, "run") if apart else stream for at in range(len(points))]
        rows = [(point, (*own, n)) for point, own in zip(points, streams, strict=True) for n in range(count)]
        runs = self.by_series(rows, expects_failures).reshape(len(points), count, -1).swapaxes(1, 2)
        values, errors = summed_log_mean(runs)
        return values, np.zeros_like(errors) if self.target.exact else errors, runs

    def use_gradients(self, discount: float) -> list[str]:
        """Refuses a model that has none. Gives warnings of any effects that they leave out."""
        if discount != self._gradients.discount:
            self._gradients = attrs.evolve(self._gradients, discount=discount)
        return list(self._gradients.review())

    def has_gradients(self) -> bool:
        """Whether the model has one that is of this filter's likelihood, and leaves no effect out."""
        try:
            return not list(self._gradients.review())
        except UnsupportedError:
            return False

    def slopes(self, asked: Sequence[tuple[Stencil, Stream, bool]]) -> list[Slope]:
        """The gradient at each stencil, with the information if it is asked for."""
        self.evaluations += len(asked)
        keys = _keys(asked, f"{self.label}slope {self._gradients.discount} ")
        records = self.job.run(self._gradients, dict(zip(keys, asked, strict=True)), note=self._note)
        self._failed += [item[0].centre for item, each in zip(asked, records, strict=True) if "failed" in each]
        return [Slope(float(r["value"]), r["gradient"], r.get("information"), r.get("by_series")) for r in records]

    def searched(self, climbs: Mapping[Stream, SearchSpec]) -> list[OptimizerState]:
        searches = {}
        for key, (chart, start, shape) in climbs.items():
            rng = self.generator(*key)
            each = exact_search(start, shape, rng) if self.target.exact else search(start, shape, False, rng)
            searches[key] = chart, each
        return self.driven(searches)

    def driven(self, searches: Mapping[Stream, tuple[Chart, Asking[T]]]) -> list[T]:
        """Runs searches side by side, so that their points share the workers."""
        asked = {key: (chart, next(each)) for key, (chart, each) in searches.items()}
        summits = {}
        done = 0
        while asked:
            for key, answer in self._answers(asked, done).items():
                chart, each = searches[key]
                try:
                    asked[key] = chart, each.send(answer)
                except StopIteration as end:
                    summits[key] = end.value
                    del asked[key]
            done += 1
        return [summits[key] for key in searches]

    def _answers(self, asked: Mapping[Stream, tuple[Chart, np.ndarray | SlopeAt]], done: int) -> dict[Stream, Any]:
        stencils, rows = {}, {}
        for key, (chart, each) in asked.items():
            if isinstance(each, SlopeAt):
                stencils[key] = chart.stencil(each.point), (*key, done), each.informs
            else:
                rows[key] = [(chart(z), (*key, done, n)) for n, z in enumerate(each)]
        slopes = self.slopes(list(stencils.values())) if stencils else []
        values = self.values([row for each in rows.values() for row in each]) if rows else np.empty(0)
        self._note = f"log-likelihood about {np.median([*values, *(each.value for each in slopes)]):.1f}"
        parts = np.split(values, np.cumsum([len(each) for each in rows.values()], dtype=int))
        return dict(zip(stencils, slopes, strict=True)) | dict(zip(rows, parts, strict=False))

    def from_starts(self, starts: list[np.ndarray]) -> list[OptimizerState]:
        shape = np.eye(len(self.transforms))
        return self.searched({("search", n): (Chart(self.transforms), z, shape) for n, z in enumerate(starts)})

    def judged(self, ends: Sequence[np.ndarray], count: int) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood at the end of each search, and its standard error."""
        values, errors, _ = self.estimated([self.transforms.constrain(z) for z in ends], count, "choice")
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

    def fitted(self, values: Values, series: Hashable = None) -> Pipeline:
        """For a panel it is that of the named series, or else has the median of the series' own values."""
        source, first, data = self.target.source, self.problem.first, self.target.data
        if isinstance(source, Reparametrised) and isinstance(source.source, Pipeline):
            source = attrs.evolve(source, source=first)
        coordinates = self.problem.coordinates
        if series is None and coordinates.specific:
            values = {k: float(np.median([values[each] for each in coordinates.copies(k)])) for k in coordinates.local}
        else:
            values = local_values(data, series, values)
        pipeline = made(first if isinstance(source, Pipeline) else source, values, known_of(data, series))
        assert pipeline
        return pipeline.seed(self.job.seed).checkpoint(None)

    def _run(
        self, likelihoods: Likelihoods, rows: Sequence[Row], forgiven: Errors, label: str
    ) -> tuple[np.ndarray, np.ndarray]:
        self.evaluations += len(rows)
        return likelihoods.run_by_series(
            self.job, dict(zip(_keys(rows, label), rows, strict=True)), forgiven, self._note
        )


def _keys(rows: Sequence[object], label: str) -> list[str]:
    """A key holds its point, so a search that takes another path after a resume never reads a wrong value."""
    return [
        f"{label}{n} {hashlib.blake2b(repr(row).encode(), digest_size=8).hexdigest()}" for n, row in enumerate(rows)
    ]
