"""What every exact method starts from, and how it ends in a `Result`."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.convert import as_series
from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.engine.registry import build, resolve
from smcframe.engine.settings import angle_settings, environment, part_settings, plain
from smcframe.engine.summaries.options import Summaries
from smcframe.engine.table import Key
from smcframe.errors import ImpossibleObservationError, TooLargeError, UnsupportedError, listening
from smcframe.graph import Structure, autodiff, structure_of
from smcframe.graph.recorder import Trace
from smcframe.model.base import Model
from smcframe.model.dynamics import Arrays, Dynamics
from smcframe.model.overflow import Overflowing, warn_of_overflow
from smcframe.model.rng import Batch, Randomness
from smcframe.model.validate import validate_model
from smcframe.result import Result
from smcframe.result.data import ResultData
from smcframe.result.diagnostics import with_warnings
from smcframe.result.particles import read_only
from smcframe.result.roles import declared_roles, warn_of_unused
from smcframe.support.memory import available_memory, size_in_words

Records = dict[Key, np.ndarray]
_ALWAYS_FITS = 2**27
RANDOMNESS = Randomness(0, ("exact",))


def batch_of(size: int) -> Batch:
    return Batch(RANDOMNESS, 0, size)


def require_memory(numbers: float, message: str) -> None:
    """Refuses work that holds more floats than there is room for. The sizes replace `{}` in the message."""
    if 8 * numbers > _ALWAYS_FITS and 8 * numbers > (available := available_memory()):
        sizes = f"about {size_in_words(8 * numbers)}, and {size_in_words(available)} is available"
        raise TooLargeError(message.replace("{}", sizes))


def summary_options(given: Mapping[str, Any]) -> Summaries:
    """The options of `Pipeline.summaries`. Residuals cost little here, so they are kept unless refused."""
    return build(Summaries, "summaries", {"residuals": True, **given})


@attrs.frozen(eq=False)
class Problem:
    """A validated model, its data, and what is known of its structure."""

    dynamics: Dynamics
    series: Series
    structure: Structure

    @classmethod
    def of(cls, model: Any, y: Any, times: Any = None, t0: Any = None, covariates: Any = None) -> Problem:
        model = model if isinstance(model, Model) else resolve("model", model, {})
        dynamics, series = validate_model(model, as_series(y, times, t0, covariates))
        if dynamics.moments:
            raise UnsupportedError(
                f"{type(model).__name__} reads step.moments, as shrinkage does, which only a cloud of "
                "particles has. On a grid, a constant parameter needs no shrinkage."
            )
        return cls(dynamics, series, structure_of(dynamics, series.moment(min(1, len(series)))))

    @classmethod
    def after(cls, result: ResultData, ahead: Series, known: Problem | None = None) -> Problem:
        """The steps of a forecast, with nothing observed. `known` is the result's own problem, if it is at hand."""
        past = result.series
        if known is None or ahead.grids:
            known = cls.of(result.model, past.leading_to(ahead))
        missing = np.full((len(ahead), past.values.shape[1]), np.nan)
        series = attrs.evolve(ahead, values=missing, names=past.names, after_missing=past.ends_missing)
        dynamics = Overflowing(known.dynamics.model, known.dynamics.signature)
        return attrs.evolve(known, series=series, dynamics=dynamics)

    @property
    def name(self) -> str:
        return type(self.dynamics.model).__name__

    @property
    def steps(self) -> range:
        return range(self.series.offset + 1, self.series.offset + len(self.series) + 1)

    def trace(self, stage: str) -> Trace | None:
        """The graph of a stage, if one holds at every step."""
        return self.structure._general(stage)

    def state_read(self, stage: str, name: str | None = None) -> frozenset[str]:
        """The carried arrays that a stage, or one of its outputs, may depend on."""
        if (traced := self.trace(stage)) is None:
            return frozenset(self.dynamics.signature.carried)
        return autodiff.state_read(traced.graph, traced.nodes if name is None else traced.outputs[name])

    def moment_key(self, stage: str) -> Callable[[Moment], object]:
        """A function that is equal at any two moments at which the stage is the same."""
        if (traced := self.trace(stage)) is None or self.dynamics.accumulate_over_missing:
            return lambda moment: (moment.t, moment.time)
        nodes = (traced.graph.nodes[number] for number in autodiff.sources(traced.graph, traced.nodes))
        read = {node.data[:2] for node in nodes if node.op == "input" and node.data[0] != "x"}
        return lambda moment: tuple(
            getattr(moment, name) if source == "step" else np.asarray(moment.covariates[name]).tobytes()
            for source, name in read
        )

    def head(self, steps: int) -> Problem:
        return attrs.evolve(self, series=self.series.head(steps))

    def summarised(self, options: Summaries) -> tuple[str, ...]:
        signature = self.dynamics.signature
        return options.chosen([*signature.components, *signature.derived])

    def impossible(self, step: int, reason: str, result: Result) -> ImpossibleObservationError:
        error = ImpossibleObservationError(
            f"The observation at {self.series.moment(step)} is impossible under {self.name}: {reason}. "
            "This error's .result holds the steps before it."
        )
        error.step, error.result = step, result
        return error

    def result(
        self, settings: Mapping[str, Any], options: Summaries, columns: Records, extras: Records, forecaster: Forecaster
    ) -> Result:
        model = self.dynamics.model
        warn_of_unused(model)
        result = Result(
            # A running sum, as a run by particles keeps.
            log_likelihood=float(np.cumsum([0.0, *columns["increment",]])[-1]),
            series=self.series,
            columns={key: read_only(column) for key, column in columns.items()},
            probabilities=options.quantiles,
            settings={
                **plain(settings),
                "model": part_settings(model),
                "summaries": plain(options)["options"],
                "roles": declared_roles(model),
                **angle_settings(self.dynamics.signature),
                "environment": environment(),
            },
            extras=extras,
            model=model,
            forecaster=forecaster,
        )
        with listening() as heard:
            notes = (model.review(result) if len(result) else None) or {}
        found = {("diagnostics", name): np.asarray(each) for name, each in notes.items()}
        return with_warnings(attrs.evolve(result, extras=extras | found), heard)


def without_x0(records: Records) -> tuple[Records, Records]:
    """Smoothed records whose first row is x0, as a result's columns and its extras."""
    columns = {key: rows[1:] for key, rows in records.items()}
    return columns, {("initial", *key): rows[:1] for key, rows in records.items()}


class Forecaster(abc.ABC):
    """Carries on from a result of one exact method. All that it needs is in the result."""

    known: Problem | None = None
    """The problem that made the result, which saves trying and tracing the model again. A pickle leaves it out."""

    def __init__(self, known: Problem | None = None) -> None:
        self.known = known

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()

    def __call__(self, result: ResultData, ahead: Series) -> Records:
        with np.errstate(all="ignore"):
            known = self.known if self.known and self.known.dynamics.model is result.model else None
            problem = Problem.after(result, ahead, known)
            columns = self.records(problem, result, Summaries(**result.settings["summaries"]))
        warn_of_overflow(problem.dynamics, columns, ahead)
        return columns

    @abc.abstractmethod
    def records(self, problem: Problem, result: ResultData, options: Summaries) -> Records:
        """The summaries of the steps ahead, which are the series of `problem`."""

    @abc.abstractmethod
    def last_states(self, result: ResultData, ahead: Series, batch: Batch) -> Arrays:
        """Independent draws from the last filtered distribution, one for each particle of the batch."""

    @abc.abstractmethod
    def predictions(self, result: ResultData) -> Records:
        """The summaries of each observation, given those before it."""

    @abc.abstractmethod
    def again(self, result: ResultData) -> ResultData:
        """The result made anew from its settings."""

    @abc.abstractmethod
    def trajectories(self, result: ResultData, n: int) -> dict[str, np.ndarray]:
        """`n` independent draws of the whole path, given all the data."""
