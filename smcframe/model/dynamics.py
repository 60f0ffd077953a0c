"""A model run as plain NumPy, on one batch of particles, by the rules that every algorithm shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.series import Series
from smcframe.distributions import Distribution
from smcframe.distributions.base import joint_log_prob
from smcframe.distributions.flattened import Flattened
from smcframe.errors import ModelError, UnsupportedError
from smcframe.kernels.lazy import checks
from smcframe.model import error_messages
from smcframe.model.base import Model
from smcframe.model.free_parameters import FreeParameters
from smcframe.model.integers import LIMIT, Integers, as_float_if_huge, overflow
from smcframe.model.rng import Batch
from smcframe.model.signature import LAST_Y, PREVIOUS, PREVIOUS_Y, Component, Output, Signature
from smcframe.model.step import Components, Step
from smcframe.support.interrupts import check_cancelled

Arrays = dict[str, np.ndarray]
_ROUNDING = 1 + 2.0**-26
"""A step may be longer than a whole number of sub-steps by this factor, as in pomp."""
_MOST_SUBSTEPS = 10_000_000


class Dynamics:
    """A model and its signature. `smcframe.model.validate.validate_model` makes one.

    Every method takes and gives the *carried* arrays: the components, and the hidden ones that
    `step.previous` and `step.previous_y` need. Each method draws from the noise of its own name. Call them
    under `np.errstate(all="ignore")`: a value that matters is checked here, and named in a `ModelError`.
    """

    def __init__(self, model: Model, signature: Signature, tried_on: Series | None = None) -> None:
        self.model = model
        self.signature = signature
        self._tried_on = tried_on
        self._free: FreeParameters | None = None
        """The floats that a trace takes as inputs, and not as constants."""
        self._table: np.ndarray | None = None
        """What the proposal has worked out for these parameters: a row for each step, from 0 on."""
        self.max_substep: float | None = getattr(model, "max_substep", None)
        self.accumulators: tuple[str, ...] = getattr(model, "accumulators", ())
        self.accumulate_over_missing: bool = getattr(model, "accumulate_over_missing", False)
        self.moments: tuple[str, ...] = getattr(model, "moments", ())

    def initial(self, moment: Moment, batch: Batch) -> Arrays:
        """Draws x0."""
        step = Step(self, "initial", {}, moment, batch)
        new = self.sample_components(self._guarded(self.model.initial, step, step), step)
        zeros = {LAST_Y + name: np.zeros((*output.rows, batch.size)) for name, output in self.signature.outputs.items()}
        return self.carry(new, new | zeros, moment, batch)

    def transition(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """Draws the state at `moment` from the state `x` one observation earlier."""
        step = Step(self, "transition", x, moment, batch)
        if self.accumulators:
            step._state = self.restarted(x, moment)
        count = self.substeps(moment)
        step.dt = moment.dt / count
        for remaining in range(count - 1, -1, -1):
            step.time = moment.time - remaining * step.dt
            new = self.sample_components(self.call(self.model.transition, step), step)
            if remaining:
                step._state = x | new
                check_cancelled()
        return self.carry(new, x, moment, batch)

    def backward(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """Draws the components one observation before `moment`, by the model's backward equation."""
        step = Step(self, "backward", x, moment, batch)
        count = self.substeps(moment)
        step.dt = moment.dt / count
        for done in range(count):
            step.time = moment.time - done * step.dt
            new = self.sample_components(self.call(self.model.backward, step), step)
            step._state = x | new
        return new

    def log_likelihood(self, x: Arrays, moment: Moment, batch: Batch) -> np.ndarray:
        """The log density of the values that are present at `moment`, for each particle."""
        if not moment.present:
            return np.zeros(batch.size)
        step = Step(self, "observation", x, moment, batch)
        total = None
        for name, distribution in self.distributions(step).items():
            term = self._log_density(name, distribution, step)
            if term is not None:
                total = term if total is None else total + term
        return np.zeros(batch.size) if total is None else total

    def observe(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """Draws an observation for each particle, by output."""
        step = Step(self, "observation", x, moment, batch)
        outputs = self.signature.outputs
        return {
            name: self.to_array(name, distribution, Component(outputs[name].rows), step)
            for name, distribution in self.distributions(step).items()
        }

    def derived(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """The model's derived values."""
        if not self.signature.derived:
            return {}
        step = Step(self, "derived", x, moment, batch)
        return self.sample_components(self.call(self.model.derived, step), step, self.signature.derived)

    def substeps(self, moment: Moment) -> int:
        """How many equal calls of `transition` cover the step."""
        if self.max_substep is None:
            return 1
        if hasattr(moment, "substeps"):  # it is being traced, for steps that all have so many
            return moment.substeps
        count = moment.dt / self.max_substep
        if count > _MOST_SUBSTEPS:
            raise ModelError(
                f"{type(self.model).__name__} needs {count:.3g} sub-steps at {moment}, where dt={moment.dt:g}: "
                f"check that the times and max_substep={self.max_substep:g} are in the same unit."
            )
        return int(self.substeps_over(moment.dt))

    def substeps_over(self, gaps: Any) -> Any:
        """The same for a length of time, or an array of them. Rounding in a length must not add a sub-step."""
        return (
            1
            if self.max_substep is None
            else np.fmin(np.fmax(np.ceil(gaps / self.max_substep / _ROUNDING), 1), 2.0**62)
        )

    def shortened(self, moment: Moment, substeps: int) -> Moment:
        """`moment` with no more than its last few sub-steps, for a check that must stay quick."""
        if self.max_substep is None or moment.dt <= substeps * self.max_substep:
            return moment
        return attrs.evolve(moment, dt=substeps * self.max_substep)

    def restarted(self, x: Arrays, moment: Moment) -> Arrays:
        """`x` as the transition into `moment` starts from it: with the accumulators back at zero."""
        if self.accumulate_over_missing and moment.after_missing:
            return x
        return x | {name: np.zeros_like(x[name]) for name in self.accumulators}

    def carry(self, new: Arrays, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        """The new components, with the hidden arrays that follow from them and from the state before."""
        uses, outputs = self.signature.uses, self.signature.outputs
        if "previous" in uses:
            new = new | {PREVIOUS + name: x[name] for name in self.signature.components}
        if "previous_y" in uses:
            new = new | {PREVIOUS_Y + name: x[LAST_Y + name] for name in outputs}
            drawn = self.observe(new, moment, batch) if moment.present < self.signature.width else None
            for name, output in outputs.items():
                if drawn is None:
                    new[LAST_Y + name] = np.zeros((*output.rows, batch.size)) + output.pick(moment.y)
                elif moment.present:
                    new[LAST_Y + name] = np.where(output.pick(moment.observed), output.pick(moment.y), drawn[name])
                else:
                    new[LAST_Y + name] = drawn[name]
        return new

    def call(self, method: Callable[..., Any], step: Step) -> Any:
        """Calls one of the model's methods on a read-only view of the step's state."""
        return self._guarded(method, step, self._view(step._state, ""), step)

    def sample_components(self, given: Any, step: Step, expected: Mapping[str, Component] | None = None) -> Arrays:
        """Arrays from what a method returned. Distributions are drawn in the order of the components."""
        expected = self.signature.components if expected is None else expected
        if not isinstance(given, dict | Mapping) or given.keys() != expected.keys():
            raise error_messages.wrong_names(given, expected, step)
        return {name: self.to_array(name, given[name], component, step) for name, component in expected.items()}

    def distributions(self, step: Step) -> Mapping[str, Distribution]:
        """The observation's distributions, in the order of the outputs."""
        given = self.call(self.model.observation, step)
        outputs = self.signature.outputs
        if not self.signature.named_outputs:
            given = dict.fromkeys(outputs, given)
        elif not isinstance(given, Mapping) or given.keys() != outputs.keys():
            raise error_messages.wrong_names(given, outputs, step)
        return {name: Flattened(given[name], each.axes) if each.axes else given[name] for name, each in outputs.items()}

    def draw(self, distribution: Distribution, step: Step) -> np.ndarray:
        """What `step.draw` gives."""
        value = np.asarray(self._sample(distribution, step))
        value = self._finite("step.draw", value, distribution, step)
        return self._as_integers("step.draw", value, step).view(Integers) if distribution.discrete else value

    def to_array(self, name: str, source: Any, component: Component, step: Step) -> np.ndarray:
        """A distribution's draw, or a plain value, as a checked array of the component's shape and type."""
        drawn = isinstance(source, Distribution)
        value = self._sample(source, step) if drawn else source
        value = np.asarray(value) if type(value) is Integers else value
        shape = (*component.rows, step.size)
        if type(value) is not np.ndarray or value.shape != shape or value.dtype.char not in "dl":
            value = self._spread(name, value, component, step)
        if value.dtype.char != "d":
            if value.min(initial=0) == -LIMIT:  # what `astype(int)` makes of NaN, and of any float too large
                raise self._overflow(f"a float that was converted for {name!r} is NaN or", step)
            return value if component.integer else value.astype(np.float64)
        value = self._finite(repr(name), value, source, step)
        if not component.integer:
            return value
        if not (drawn and source.discrete) and np.any(value != np.rint(value)):
            raise ModelError(
                f"{step._place()} gave fractions for {name!r} at {step._moment}, where earlier steps gave "
                "integers: start it from a float, such as 0.0, in initial."
            )
        return self._as_integers(repr(name), value, step)

    def record_use(self, feature: str) -> None:
        """Told when the model uses a feature of the step. Only the trial cares."""

    def previous(self, step: Step) -> Mapping[str, Any]:
        """What `step.previous` gives."""
        if step._method == "transition":
            return self._view(step._state, "")
        self._require("previous", step)
        return self._view(step._state, PREVIOUS)

    def previous_y(self, step: Step) -> Any:
        """What `step.previous_y` gives."""
        self._require("previous_y", step)
        prefix = LAST_Y if step._method == "transition" else PREVIOUS_Y
        values = {name: step._state[prefix + name].copy() for name in self.signature.outputs}
        return values if self.signature.named_outputs else values.popitem()[1]

    def _tabled(self, moment: Moment, columns: Any) -> Any:
        """Some entries of the step's row of `_table`. The last row serves all later steps."""
        assert self._table is not None
        return self._table[min(moment.t, len(self._table) - 1)][columns]

    def _sample(self, distribution: Distribution, step: Step) -> Any:
        return self._guarded(distribution.sample, step, step._own_noise())

    def _require(self, feature: str, step: Step) -> None:
        if step._method in ("initial", "backward"):
            raise UnsupportedError(f"{step._place()} reads step.{feature}, which is not known there.")
        if feature not in self.signature.uses:
            raise ModelError(
                f"{step._place()} reads step.{feature} at {step._moment} but not in the first steps, so it "
                "was not kept: read it at every step, outside any branch."
            )

    def _view(self, state: Mapping[str, Any], prefix: str) -> Components:
        views = {}
        for name in self.signature.components:
            array = state[prefix + name]
            views[name] = view = array.view(Integers) if array.dtype.kind == "i" else array.view()
            view.setflags(False)
        return Components(views)

    def _guarded(self, function: Callable[..., Any], step: Step, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            if isinstance(error, OverflowError) and "int too large to convert to C" in str(error):
                raise self._overflow("a Python integer", step) from error
            explained = error_messages.explained(error, step)
            if explained is error:
                raise
            raise explained from error

    def _spread(self, name: str, value: Any, component: Component, step: Step) -> np.ndarray:
        value = as_float_if_huge(value)
        if isinstance(value, list | tuple) or np.asarray(value).dtype.kind not in "biuf":
            raise error_messages.not_numbers(repr(name), value, step)
        array, shape = np.asarray(value), (*component.rows, step.size)
        if array.shape not in (shape, (*component.rows, 1) if component.rows else ()):
            raise error_messages.wrong_shape(repr(name), array.shape, component, step)
        return np.full(shape, array, np.float64 if array.dtype.kind == "f" else np.int64)

    def _as_integers(self, what: str, value: np.ndarray, step: Step) -> np.ndarray:
        largest = np.abs(value).max(initial=0.0)
        if largest >= LIMIT:
            raise self._overflow(f"the value {largest:.3g} of {what}", step)
        return value.astype(np.int64)

    def _overflow(self, what: str, step: Step) -> ModelError:
        return overflow(f"{step._place()}, at {step._moment}: {what}")

    def _finite(self, what: str, value: np.ndarray, source: Any, step: Step) -> np.ndarray:
        if not checks.all_finite(value.ravel()):
            raise error_messages.bad_value(what, value, ~np.isfinite(value), source, step)
        return value

    def _log_density(self, name: str, distribution: Distribution, step: Step) -> np.ndarray | None:
        value, observed = present_values(self.signature.outputs[name], step._moment)
        if value is None:
            return None
        if not isinstance(distribution, Distribution):
            raise not_a_distribution(distribution, step)
        term = self._guarded(joint_log_prob, step, distribution, value, observed)
        if type(term) is not np.ndarray or term.shape != (step.size,) or term.dtype.char != "d":
            constant = np.shape(term) == (1,)
            term = self._spread(name, term[0] if constant else term, Component(), step).astype(np.float64)
        return self._usable(name, term, distribution, step)

    def _usable(self, name: str, term: np.ndarray, distribution: Distribution, step: Step) -> np.ndarray:
        if checks.any_nan_or_positive_infinity(term):
            raise error_messages.bad_value(f"the log density of {name!r}", term, ~(term < np.inf), distribution, step)
        return term


def present_values(output: Output, moment: Moment) -> tuple[Any, np.ndarray | None]:
    """An output's values and, if some are missing, which are not. `None` if all are missing.

    A missing value is replaced by one that is present, so that no distribution ever sees NaN.
    """
    value = output.pick(moment.y)
    if moment.present == len(moment.y):
        return value, None
    observed = np.asarray(output.pick(moment.observed))
    if not observed.any():
        return None, None
    return (value, None) if observed.all() else (np.where(observed, value, value[observed][0]), observed)


def not_a_distribution(given: Any, step: Step) -> ModelError:
    return ModelError(
        f"{step._place()} gave {type(given).__name__}: return a distribution from smcframe.distributions, "
        "or a mapping from column names to such distributions. For your own, subclass Distribution."
    )
