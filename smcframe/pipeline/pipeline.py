"""The pipeline: a model and the parts that run it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.convert import as_series
from smcframe.data.series import Series
from smcframe.engine.checkpoint import Checkpoint
from smcframe.engine.method import Method
from smcframe.engine.plan import Plan
from smcframe.engine.registry import RESERVED_METHODS, build, options_of, registry, resolve
from smcframe.engine.summaries.options import Summaries
from smcframe.errors import OptionError, warn
from smcframe.executors import Executor, Serial
from smcframe.model.base import Model
from smcframe.model.parameters import bind, lookup
from smcframe.model.rng import checked_seed
from smcframe.pipeline import progress, run
from smcframe.pipeline.jobs.collection import Data, as_data, check_not_known
from smcframe.pipeline.jobs.likelihoods import REFUSALS
from smcframe.pipeline.jobs.panel import likelihoods_of
from smcframe.pipeline.jobs.rows import as_rows, digest_of
from smcframe.pipeline.jobs.run_many import Results, run_each
from smcframe.pipeline.jobs.runner import Job
from smcframe.pipeline.observers import Observers, checked_observer
from smcframe.pipeline.online import OnlineFilter
from smcframe.pipeline.replay import Window
from smcframe.pipeline.starting_cloud import starting_cloud
from smcframe.proposals import Proposal, SystemNoise
from smcframe.proposals.ordered import QuasiRandom
from smcframe.resamplers import Resampler, Systematic
from smcframe.resamplers.hilbert import Hilbert
from smcframe.result import Result
from smcframe.smoothers import Smoother
from smcframe.support.validation import flag, fraction, whole

_PARTS = ("proposal", "method", "resampler", "smoother")


def _clash(method: Method, proposal: Proposal) -> OptionError:
    return OptionError(
        f"The method {type(method).__name__} moves its members by the model's own transition, so it cannot have the "
        f"proposal {proposal!r}: leave out one of them."
    )


@attrs.frozen(init=False, repr=False)
class Pipeline:
    """A model with the parts that run it. It is immutable: each call gives a new one.

    A part is a registered name with options, or an instance. A model's options may be parameters' paths.
    """

    plan: Plan
    """All that decides the numbers."""
    workers: Executor
    """The executor."""
    _observers: tuple[object, ...]
    _recipe: tuple[Any, dict[str, Any]] | None = attrs.field(eq=False)
    """The function that made the model, and its options, if `set` must call it again."""

    def __init__(self, model: Model | type[Model] | str, /, **options: Any) -> None:
        plan = Plan(model=resolve("model", model, options), proposal=SystemNoise(), resampler=Systematic())
        factory = registry().find("model", model).factory if isinstance(model, str) else type(model)
        recipe = None if isinstance(factory, type) else (factory, options)
        self.__attrs_init__(plan, Serial(), (), recipe)

    @property
    def model(self) -> Model:
        return self.plan.model

    def particles(self, count: int, /, *, block: int | None = None) -> Pipeline:
        """The number of particles (10,000 by default). Small blocks let a few costly ones spread over workers."""
        return self._planned(
            particles=whole("The number of particles", count),
            block=None if block is None else whole("block", block),
        )

    def seed(self, seed: int | None, /) -> Pipeline:
        """Fixes the random numbers. With None, each run takes a fresh seed, and keeps it in `result.seed`."""
        return self._planned(seed=None if seed is None else checked_seed(seed))

    def stream(self, *path: int | str) -> Pipeline:
        """Independent random numbers from the same seed, for each path such as `("replicate", 3)`."""
        path = tuple(each if isinstance(each, str) else whole("A stream's number", each, 0) for each in path)
        return self._planned(stream=(*self.plan.stream, *path))

    def proposal(self, proposal: Proposal | str, /, **options: Any) -> Pipeline:
        """How the particles move: `system-noise` by default."""
        chosen = resolve("proposal", proposal, options)
        if self.plan.method and chosen != SystemNoise():
            raise _clash(self.plan.method, chosen)
        if isinstance(self.plan.proposal, QuasiRandom):
            chosen = QuasiRandom(chosen)
        return self if self.plan.method else self._planned(proposal=chosen)

    def method(self, method: Method | str | None, /, **options: Any) -> Pipeline:
        """Another filter, such as `etkf`, whose members are the particles. None is the particle filter again."""
        if method is None or (isinstance(method, str) and method == "particles"):
            if options:
                raise OptionError(f"The particle filter has no option {next(iter(options))!r}: name a method.")
            return self._planned(proposal=SystemNoise()) if self.plan.method else self
        if isinstance(method, str) and method in RESERVED_METHODS:
            raise OptionError(f"{method!r} is not a method of a pipeline: the exact filters are in smcframe.exact.")
        chosen = resolve("method", method, options)
        if not self.plan.method and self.plan.proposal != SystemNoise():
            raise _clash(chosen, self.plan.proposal)
        return self._planned(proposal=chosen)

    def quasi_random(self, enabled: bool = True, /) -> Pipeline:
        """Sequential quasi-Monte Carlo: evenly spread numbers take the place of random ones. Use 2^k particles."""
        proposal = self.plan.proposal
        if flag("quasi_random", enabled) == isinstance(proposal, QuasiRandom):
            return self
        if isinstance(proposal, QuasiRandom):
            return self._planned(proposal=proposal.proposal, resampler=Systematic())
        if self.plan.method:
            raise OptionError(f"quasi_random() is for the particle filter, not {type(proposal).__name__}: use one.")
        if self.plan.resampler != Systematic():
            warn(f"The resampler {type(self.plan.resampler).__name__} has no effect: quasi_random() has its own.")
        return self._planned(proposal=QuasiRandom(proposal), resampler=Hilbert())

    def resampler(self, resampler: Resampler | str, /, **options: Any) -> Pipeline:
        """How ancestors are chosen: `systematic` by default."""
        return self._planned(resampler=resolve("resampler", resampler, options))

    def resample_below(self, share: float, /) -> Pipeline:
        """Resample when the ESS over the number of particles is below this: 1 is every step, and 0 never."""
        return self._planned(threshold=fraction("resample_below", share))

    def smoother(self, smoother: Smoother | str | None, /, **options: Any) -> Pipeline:
        """The smoother, or None (the default) to filter alone."""
        return self._planned(smoother=None if smoother is None else resolve("smoother", smoother, options))

    def executor(self, executor: Executor | str, /, **options: Any) -> Pipeline:
        """Where the work runs: `serial` by default. It never changes a number."""
        return self._with(workers=resolve("executor", executor, options))

    def device(self, name: str, /) -> Pipeline:
        """Where the filter runs: `"cpu"` (the default), `"cuda"` for a GPU, or a card by its number, `"cuda:1"`."""
        if not (isinstance(name, str) and re.fullmatch(r"cpu|cuda(:[0-9]+)?", name)):
            raise OptionError(f'The device is {name!r}: give "cpu", "cuda", or a card by its number, such as "cuda:1".')
        return self._planned(device=name)

    def compile(self, enabled: bool = True, /) -> Pipeline:
        """With False, the model runs as plain NumPy, where a debugger can follow it."""
        return self._planned(compile=flag("compile", enabled))

    def summaries(self, **options: Any) -> Pipeline:
        """What is recorded at each step, besides means and deviations. Options that are left out stay as they are.

        Keyword Args:
            quantiles: Probabilities. By default the median, and 1, 2 and 3 deviations either side of it.
            components: The components and derived values to summarise. By default, all.
            covariance: Whether to record their covariance matrix.
            density: True for all marginal densities with their modes; or names; or a mapping from names to
                `(low, high)`, for the same points at every step.
            predicted: False leaves out the predicted summaries.
            filtered: False leaves out the filtered ones.
            residuals: Whether to record one-step predictive residuals.
        """
        current = attrs.asdict(self.plan.summaries or Summaries(), recurse=False)
        return self._planned(summaries=build(Summaries, "summaries", current | options))

    def keep(self, *steps: int | Iterable[int] | str) -> Pipeline:
        """The steps whose clouds `result.particles` gives, besides x0 and the last; or `"all"`."""
        if len(steps) == 1 and isinstance(steps[0], str) and steps[0] == "all":
            return self._planned(keep=None)
        groups = (each if isinstance(each, Iterable) and not isinstance(each, str) else [each] for each in steps)
        return self._planned(keep=frozenset(whole("A step to keep", t, 0) for group in groups for t in group))

    def checkpoint(self, folder: str | os.PathLike[str] | None, /, **options: Any) -> Pipeline:
        """Saves the run as it goes, so that running it again carries on. See `smcframe.storage.Checkpoint`."""
        if folder is None:
            return self._planned(checkpoint=None)
        return self._planned(checkpoint=build(Checkpoint, "checkpoint", {"folder": folder, **options}))

    def observe(self, *observers: object) -> Pipeline:
        """Objects with any of the hooks of `smcframe.hooks` that observe a run, in place of any earlier ones."""
        return self._with(_observers=tuple(map(checked_observer, observers)))

    def set(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Pipeline:
        """New values by path: a model's parameters, or a part's options, such as `"proposal.crossover"`."""
        values, changes = {**(values or {}), **more}, {}
        for path in (each for each in values if not isinstance(each, str)):
            raise OptionError(f"{path!r} is not a path: name a parameter in text, such as 'tau2'.")
        if isinstance(self.plan.proposal, QuasiRandom) and any(path.startswith("proposal.") for path in values):
            return self.quasi_random(False).set(values).quasi_random()
        for kind in _PARTS:
            paths = [path for path in values if path.startswith(kind + ".")]
            if paths and not hasattr(self.model, kind):
                if (part := getattr(self.plan, kind)) is None:
                    raise OptionError(f"{paths[0]} cannot be set: the pipeline has no {kind}.")
                own = {path.removeprefix(kind + "."): values.pop(path) for path in paths}
                changes["proposal" if kind == "method" else kind] = bind(part, own)
        if self._recipe is None:
            return self._planned(model=bind(self.model, values), **changes)
        factory, options = self._recipe[0], self._recipe[1] | values
        model = build(factory, "The model", options)
        return self._planned(model=model, **changes)._with(_recipe=(factory, options))

    def get(self, path: str, /) -> Any:
        """The value that `set` would replace."""
        kind, _, rest = path.partition(".")
        if kind in _PARTS and rest and not hasattr(self.model, kind):
            return lookup(getattr(self.quasi_random(False).plan, kind), rest)
        options = options_of(self._recipe[0]) | self._recipe[1] if self._recipe else {}
        return options[path] if path in options else lookup(self.model, path)

    def run(self, y: Any, *, times: Any = None, t0: Any = None, covariates: Any = None) -> Result:
        """Filters the data, and smooths them if there is a smoother."""
        series = as_series(y, times, t0, covariates)
        if self.plan.keep and max(self.plan.keep) > len(series):
            raise OptionError(f"keep asks for step {max(self.plan.keep)}, and the data end at step {len(series)}.")
        return run.run(self.workers, self.plan, series, self._observed(*progress.default_observers()))

    def log_likelihood(self, y: Any, *, times: Any = None, t0: Any = None, covariates: Any = None) -> float:
        """That of `run`, with no time spent on summaries. It is -inf if an observation is impossible."""
        return run.log_likelihood(self.workers, self.plan, as_series(y, times, t0, covariates))

    def log_likelihoods(
        self,
        y: Any,
        values: Mapping[str, Any],
        *,
        streams: Any = None,
        times: Any = None,
        t0: Any = None,
        covariates: Any = None,
    ) -> np.ndarray:
        """The log-likelihood at each row of `values`, from one compiled filter, on the pipeline's executor.

        Args:
            values: For each path that `set` takes, a value for each row, or one for all. A frame will do.
            streams: For each row, a number, a text or a tuple of them, as `stream` takes. By default it is the row's
                position, so that a repeated row is a replicate. Equal streams give the same random numbers.

        A row that the model refuses gives -inf, and one warning tells of all such rows.
        """
        rows = as_rows(values, streams, self.get)
        data = as_data(self.model, y, times, t0, covariates)
        check_not_known(data, rows[0][0] if rows else ())
        settings = {"values": digest_of(rows) if self.plan.checkpoint else None}
        with self._job("log_likelihoods", data, settings, len(rows)) as job:
            plan_at = self._with(plan=self.plan.but(checkpoint=None), workers=Serial(), _observers=())._plan_at
            likelihoods = likelihoods_of(plan_at, data, job.seed).sharing([point for point, _ in rows])
            found, failed = likelihoods.run(job, {str(at): row for at, row in enumerate(rows)}, REFUSALS)
            # A row that failed may have been an extreme, and then its comparison with the model showed nothing.
            if failed.any() and not likelihoods.holds_at([rows[at][0] for at in np.flatnonzero(~failed)]):
                again = {f"again {at}": row for at, row in enumerate(rows)}
                found, failed = likelihoods_of(plan_at, data, job.seed).run(job, again, REFUSALS)
        if failed.any():
            job.warn(
                f"The model refused its parameters, or gave NaN, in {failed.sum()} of the {len(rows)} rows, whose "
                f"log-likelihoods are -inf. The first is row {failed.argmax()}: run the pipeline there to see why."
            )
        return found

    def start(
        self, *, t0: Any = None, cloud: Mapping[str, Any] | None = None, weights: Any = None, late: Any = None
    ) -> OnlineFilter:
        """A filter that takes one observation at a time.

        Args:
            t0: The time of x0.
            cloud: Particles to start from in place of the model's `initial`: those of a result or of another filter,
                or a mapping from components to arrays with the particles last.
            weights: Those of the cloud, if it has none of its own and they are not equal.
            late: How far before the latest time a measurement may lie: a number, or with dates also a timedelta.
        """
        plan = self.plan.but(x0=starting_cloud(cloud, weights, self.plan))
        window = None if late is None else Window(late, t0 is not None)
        return OnlineFilter(self.workers, plan, t0, self._observed(), window)

    def run_many(
        self, series: Mapping[Any, Any], *, times: Any = None, t0: Any = None, covariates: Any = None
    ) -> Results:
        """A result for each named series, each with its own stream and checkpoint."""
        run_one = self._with(workers=Serial(), _observers=())._run_as
        return run_each(run_one, self.workers, self._plan_at, self._observed(), series, times, t0, covariates)

    def _plan_at(self, values: Mapping[str, Any], known: Mapping[str, Any] | None = None) -> Plan:
        return self.set({**values, **known} if known else values).plan

    def _run_as(self, plan: Plan, executor: Executor, series: Series) -> Result:
        return self._with(plan=plan, workers=executor).run(series)

    def _job(
        self,
        call: str,
        data: Data,
        settings: Mapping[str, Any],
        total: int | None = None,
        unit: str = "runs",
        probes: Iterable[tuple[str, Plan]] = (),
    ) -> Job:
        """A call of many runs, on this pipeline's executor, with its checkpoint and its observers."""
        return Job(call, self.workers, self.plan, self._observed(), data, settings, total, unit, probes)

    def _observed(self, *more: object) -> Observers:
        return Observers(self, (*self._observers, *more), self.workers.leads)

    def _planned(self, **changes: Any) -> Pipeline:
        return self._with(plan=self.plan.but(**changes))

    def _with(self, **changes: Any) -> Pipeline:
        new = object.__new__(Pipeline)
        for field in attrs.fields(Pipeline):
            object.__setattr__(new, field.name, changes.get(field.name, getattr(self, field.name)))
        return new

    def __repr__(self) -> str:
        if isinstance(self.plan.proposal, QuasiRandom):
            return f"{self.quasi_random(False)!r}.quasi_random()"
        plan = self.plan
        calls = {
            "particles": plan.particles,
            "seed": plan.seed,
            "method" if plan.method else "proposal": plan.proposal,
            "resampler": plan.resampler,
            "resample_below": plan.threshold,
            "smoother": plan.smoother,
            "executor": self.workers,
            "device": None if plan.device == "cpu" else plan.device,
        }
        return f"Pipeline({plan.model!r})" + "".join(f".{k}({v!r})" for k, v in calls.items() if v is not None)
