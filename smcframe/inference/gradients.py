"""The log-likelihood's gradient as a function of the parameters, in a form that can be sent to any worker.

The filters give derivatives by a model's own floats, or by its matrices. How those follow from the parameters is up to
the user's converters, derived fields and functions, which are ordinary Python. So that one link is a central difference
between two finished models, and needs no run of a filter.
"""

from __future__ import annotations

import collections
import contextlib
import math
import secrets
import threading
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import attrs
import numpy as np

from smcframe.data.series import Series
from smcframe.engine.plan import Plan
from smcframe.engine.settings import plain
from smcframe.errors import ImpossibleObservationError, OptionError, TooLargeError, UnsupportedError
from smcframe.executors import Executor
from smcframe.inference.likelihood import Target, made, shown
from smcframe.inference.transforms import Transforms
from smcframe.model import validation_cache
from smcframe.model.base import Model
from smcframe.model.free_parameters import FreeParameters
from smcframe.model.rng import Randomness, Stream
from smcframe.pipeline.jobs.collection import Panel, known_of, local_values, members
from smcframe.pipeline.jobs.likelihoods import REFUSALS, Errors, Values
from smcframe.proposals import Genetic, SystemNoise
from smcframe.support.validation import is_number

if TYPE_CHECKING:
    from smcframe.inference.particle_gradient import ParticleGradient

T = TypeVar("T")
DISCOUNT = 0.97
STEP = 1e-5
"""Of a central difference, on a scale where 1 is a large change."""


def checked_discount(given: Any) -> float:
    if not (is_number(given) and 0 <= given <= 1):
        raise OptionError(f"discount is {given!r}: give a number from 0 to 1, such as {DISCOUNT}.")
    return float(given)


class Stencil(NamedTuple):
    """A point, and the values that each of its coordinates has a small step below and above."""

    centre: Values
    sides: Mapping[str, tuple[float, float, float]]
    """For each coordinate that moves: those two values, and the step, on the scale that the gradient is to have."""


@attrs.frozen(eq=False)
class Chart:
    """Turns a point on the free scale into values by name. Any that are `held` have no coordinate in the point."""

    transforms: Transforms
    held: Values = attrs.Factory(dict)

    def __call__(self, point: np.ndarray) -> dict[str, float]:
        free = iter(point)
        scales = self.transforms.by_name.items()
        return {
            name: self.held[name] if name in self.held else float(each.constrain(next(free))) for name, each in scales
        }

    def stencil(self, point: np.ndarray) -> Stencil:
        steps = STEP * np.maximum(abs(point), 1.0)
        low, high = self(point - steps), self(point + steps)
        moving = zip((name for name in low if name not in self.held), steps.tolist(), strict=True)
        return Stencil(self(point), {name: (low[name], high[name], step) for name, step in moving})


class SlopeAt(NamedTuple):
    """What a search yields to be sent a `Slope`."""

    point: np.ndarray
    informs: bool = False


class Slope(NamedTuple):
    """The gradient is NaN where the likelihood is zero."""

    value: float
    gradient: np.ndarray
    information: np.ndarray | None = None
    """The sum of the outer products of each step's own gradient, if it was asked for."""
    by_series: np.ndarray | None = None
    """With several series, a row for each one's own gradient."""

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(each).all() for each in self if each is not None)


@attrs.define(eq=False)
class _Prepared:
    """What one process keeps from task to task."""

    filters: dict[Stream, ParticleGradient] = attrs.Factory(dict)
    passed: validation_cache.PassedChecks = attrs.Factory(validation_cache.PassedChecks)
    lock: threading.Lock = attrs.Factory(threading.Lock)
    name: str = attrs.Factory(lambda: secrets.token_hex(8))

    def __reduce__(self) -> tuple[Callable[[str], _Prepared], tuple[str]]:
        return _received, (self.name,)


_kept: collections.deque[_Prepared] = collections.deque(maxlen=2)


def _received(name: str) -> _Prepared:
    for prepared in list(_kept):
        if prepared.name == name:
            return prepared
    _kept.append(prepared := _Prepared(name=name))
    return prepared


@attrs.frozen(eq=False)
class Gradients:
    """A gradient depends on its stencil and its stream, and not on the worker that finds it."""

    target: Target
    template: Stencil
    """Where the model is compiled."""
    discount: float = DISCOUNT
    _prepared: _Prepared = attrs.field(factory=_Prepared, init=False)

    def __call__(self, item: tuple[Stencil, Stream, bool], executor: Executor) -> dict[str, float | np.ndarray]:
        """As a task. A point that the model refuses has no likelihood."""
        forgiven: Errors = (*REFUSALS, ImpossibleObservationError)
        if self.target.exact:  # an exact search can do without its gradient
            forgiven += (TooLargeError,)
        try:
            found = self.at(*item)
        except forgiven as error:
            failed = {"failed": 1.0} if isinstance(error, REFUSALS) else {}
            return {"value": -math.inf, "gradient": np.full(len(item[0].sides), np.nan), **failed}
        return {name: each for name, each in found._asdict().items() if each is not None}

    @np.errstate(all="ignore")
    def at(self, stencil: Stencil, stream: Stream = (), informs: bool = False) -> Slope:
        """Particles also give the information, if `informs`."""
        assert self.target.seed is not None
        size, value, rows = len(stencil.sides), 0.0, []
        information = np.zeros((size, size)) if informs and not self.target.exact else None
        for name, own, series, models in self._members(stencil):
            if self.target.exact:
                part = self._exact(own, series, models)
            else:
                code, directions = self._directions(name, own, series, models)
                randomness = Randomness(self.target.seed, (*models.plan.stream, *stream, *own))
                part = _by_particles(code, models.plan.model, randomness, self.discount, directions, informs)
            value += part.value
            rows.append(np.zeros(size))
            rows[-1][models.places] = part.gradient
            if information is not None and part.information is not None:
                information[np.ix_(models.places, models.places)] += part.information
        return Slope(value, np.sum(rows, axis=0), information, np.array(rows) if len(rows) > 1 else None)

    def review(self) -> Iterator[str]:
        """Warnings of the ways in which the gradient says less than it seems to. It raises any refusal."""
        unreached: dict[str, bool] = {}
        rounded: dict[str, dict[str, None]] = {}
        proposal = None
        for member in () if self.target.exact else self._members(self.template):
            proposal = member[-1].plan.proposal
            (code, directions), names = self._directions(*member), np.array(list(member[-1].sides))
            reached = _moving(directions, code.code.model.reached)
            for place, positions in code.code.model.rounded.items():
                if (axes := _moving(directions, positions)).any():
                    rounded.setdefault(place, {}).update(dict.fromkeys(names[axes]))
                    reached |= axes
            unreached |= {
                name: unreached.get(name, True) and not each for name, each in zip(names, reached, strict=True)
            }
        if proposal is not None and not isinstance(proposal, SystemNoise):
            yield (
                f"The proposal {type(proposal).__name__} has no effect on a gradient, which comes from the bootstrap "
                "filter: give as many particles as that filter needs."
            )
        for place, each in rounded.items():
            yield (
                f"{place} rounds a value that depends on {', '.join(each)}. Rounding has no slope, so the gradient "
                "leaves that effect out: draw the whole number from a distribution, or do not round it."
            )
        if idle := [name for name, each in unreached.items() if each]:
            yield (
                f"The gradient by {', '.join(idle)} is always zero: the model does not use it, or only compares it "
                "with something. For a random choice, draw from Binomial or Categorical, which have gradients."
            )

    def _members(self, stencil: Stencil) -> Iterator[tuple[Hashable, Stream, Series, _Models]]:
        models = None
        for name, own, series in members(self.target.data):
            if models is None or isinstance(self.target.data, Panel):
                models = _Models.about(self.target, name, stencil)
            yield name, own, series, models

    def _directions(
        self, name: Hashable, own: Stream, series: Series, models: _Models
    ) -> tuple[ParticleGradient, np.ndarray]:
        """The code for a series, and the derivatives of its free parameters along each axis."""
        with self._prepared.lock:
            if own not in self._prepared.filters:
                self._prepared.filters[own] = _Models.about(self.target, name, self.template).compiled(series)
        code = self._prepared.filters[own]
        with contextlib.suppress(UnsupportedError):
            return code, models.directions(code.free)
        code = models.compiled(series)  # here the model has another form than at the template
        return code, models.directions(code.free)

    def _exact(self, own: Stream, series: Series, models: _Models) -> Slope:
        from smcframe.exact.kalman_gradient import KalmanGradient

        zeros = tuple(each == 0 for each in models.centre.values())  # a zero may hide a term from the checks
        with validation_cache.use_cache(self._prepared.passed.setdefault((zeros, own), set())):
            found = KalmanGradient(models.plan.model, series)
            if found.log_likelihood == -math.inf:
                raise ImpossibleObservationError(
                    f"The data are impossible at {shown(models.centre)}: exact.kalman says at which step."
                )
            ends = (models.ends(name, found.own_matrices, found.matrices) for name in models.sides)
            return Slope(found.log_likelihood, np.array([found.change(low, high) / width for low, high, width in ends]))


@attrs.frozen(eq=False)
class _Models:
    """The models of one series on a stencil."""

    centre: Values
    plan: Plan
    sides: dict[str, tuple[Model | None, Model | None, float]]
    """As a stencil's. None stands for a model that is refused."""
    places: list[int]
    """Where these coordinates are among all of the stencil's."""

    @classmethod
    def about(cls, target: Target, series: Hashable, stencil: Stencil) -> _Models:
        centre = local_values(target.data, series, stencil.centre)
        wholes = local_values(target.data, series, {name: name for name in stencil.centre})
        own_names = {whole: name for name, whole in wholes.items()}

        def plan_at(changes: Values) -> Plan | None:
            pipeline = made(target.source, {**centre, **changes}, known_of(target.data, series))
            return pipeline.plan if pipeline else None

        def beside(name: str, value: float) -> Model | None:
            other = None
            with contextlib.suppress(*REFUSALS):
                other = plan_at({name: value})
            if other and not target.exact and _parts(other) != parts:
                raise UnsupportedError(f'{name} is a part\'s option, which has no gradient: fit with method="search".')
            return other.model if other else None

        if (plan := plan_at({})) is None:
            raise ImpossibleObservationError(f"The function rules out {shown(stencil.centre)}: give other values.")
        if (plan.method or isinstance(plan.proposal, Genetic)) and not target.exact:
            raise UnsupportedError(
                f"The likelihood of {type(plan.proposal).__name__} has no gradient: use the bootstrap filter, or fit "
                'with method="search".'
            )
        parts = _parts(plan)
        sides, places = {}, []
        for place, (whole, (low, high, step)) in enumerate(stencil.sides.items()):
            if (name := own_names.get(whole)) is not None:
                sides[name] = beside(name, low), beside(name, high), step
                places.append(place)
        return cls(centre, plan, sides, places)

    def compiled(self, series: Series) -> ParticleGradient:
        from smcframe.inference.particle_gradient import ParticleGradient

        others = [model for low, high, _ in self.sides.values() for model in (low, high) if model is not None]
        return ParticleGradient(self.plan, series, FreeParameters.among(self.plan.model, others))

    def directions(self, free: FreeParameters) -> np.ndarray:
        """The derivatives of the free parameters, with a row for each coordinate."""
        rows, centre = [], free.vector(self.plan.model)
        for name in self.sides:
            low, high, width = self.ends(name, centre, free.vector)
            if centre is None or low is None or high is None:
                raise UnsupportedError(
                    f"{name} changes more of {type(self.plan.model).__name__} than the values of its floats, so it "
                    'has no gradient: keep it in a float field, or fit with method="search".'
                )
            rows.append(np.subtract(high, low) / width)
        return np.reshape(rows, (len(rows), len(free.values)))

    def ends(self, name: str, centre: T, read: Callable[[Model], T]) -> tuple[T, T, float]:
        """What is read from the models on both sides, and their distance. The centre stands in for one that fails."""
        low, high, step = self.sides[name]
        ends, count = [centre, centre], 0
        for side, model in enumerate((low, high)):
            with contextlib.suppress(*REFUSALS):
                if model is not None:
                    ends[side] = read(model)
                    count += 1
        if not count:
            raise OptionError(
                f"The model refuses the values of {name} on both sides of {self.centre[name]:g}, so it has no "
                "gradient there: leave it out, or pass a function that makes the pipeline from free parameters."
            )
        return ends[0], ends[1], count * step


def _parts(plan: Plan) -> object:
    return plain([plan.proposal, plan.resampler])


def _by_particles(
    code: ParticleGradient, model: Model, randomness: Randomness, discount: float, directions: np.ndarray, informs: bool
) -> Slope:
    if not informs:
        value, slopes = code.gradient(model, randomness, discount)
        return Slope(value, np.where(directions == 0, 0.0, directions * slopes).sum(axis=1))
    value, terms = code.terms(model, randomness, discount, directions)
    # einsum has no threads, whose number would change the last bits.
    return Slope(value, terms.sum(axis=1), np.einsum("it,jt->ij", terms, terms))


def _moving(directions: np.ndarray, positions: int) -> np.ndarray:
    """Whether each direction moves one of a set of free parameters."""
    return np.count_nonzero(directions[:, [at for at in range(directions.shape[1]) if positions >> at & 1]], axis=1) > 0
