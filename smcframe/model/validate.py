"""The check before a run: the model is tried on a few small batches, which also gives its signature."""

from __future__ import annotations

import ctypes
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from smcframe.data.moment import Moment
from smcframe.data.scans import ScanForm
from smcframe.data.series import Series
from smcframe.distributions import Detections, Distribution, Mixture
from smcframe.distributions.circular import is_circular
from smcframe.errors import DataError, ModelError, UnsupportedError, suggest, warn
from smcframe.model import error_messages, validation_cache
from smcframe.model.angles import angles_among
from smcframe.model.arithmetic import is_arithmetic, mentions
from smcframe.model.base import Model
from smcframe.model.dynamics import Arrays, Dynamics, not_a_distribution
from smcframe.model.integers import as_float_if_huge
from smcframe.model.rng import Batch, Randomness
from smcframe.model.signature import HIDDEN, Component, Output, Signature
from smcframe.model.step import Step

_RANDOMNESS = Randomness(0, ("trial",))
_STEPS, _SUBSTEPS = 3, 1000
_WIDE = 5000
"""A state of more numbers is tried for one step, on three particles."""


class _Revised(BaseException):
    """The signature has changed, so the trial starts again. The model's own handlers do not catch this."""


def validate_model(model: Model, series: Series, sparing: bool = False) -> tuple[Dynamics, Series]:
    """The model ready to run, and the series with its columns in the order of the model's outputs.

    With `sparing`, a transition that may call an outside simulator is not tried, if the signature is clear without it.
    """
    _check_declarations(model)
    passed = validation_cache.current()
    check = ("trial", type(model))
    trial = _Trial(model, series, compares=check not in (passed or ()) and not validation_cache.is_proven(model))
    if sparing and not is_arithmetic(model):
        trial.spare()
    with np.errstate(all="ignore"):
        while True:
            try:
                trial.run()
                break
            except _Revised:
                continue
    trial.signature.angles = angles_among(model, trial.signature.components | trial.signature.derived)
    for method in trial.unseeded:
        warn(
            f"{type(model).__name__}.{method} draws random numbers that the seed does not govern (np.random, "
            "a scipy distribution or a generator of its own), so runs cannot be repeated or resumed exactly. "
            "Return a distribution, or use step.draw or step.rng."
        )
    if passed is not None and not trial.unseeded:
        passed.add(check)
    return Dynamics(model, trial.signature, trial.series), trial.series


def _check_declarations(model: Model) -> None:
    name = type(model).__name__
    substep, accumulators = getattr(model, "max_substep", None), getattr(model, "accumulators", ())
    if substep is not None and not (isinstance(substep, numbers.Real) and float(substep) > 0):
        raise ModelError(f"{name}.max_substep is {substep!r}: give a positive number, or None for no sub-steps.")
    if not isinstance(accumulators, tuple | list):
        raise ModelError(f"{name}.accumulators is {accumulators!r}: give a tuple of components' names.")


def global_generator() -> object:
    """What changes when anything draws from `np.random`."""
    generator = np.random.get_bit_generator()  # type: ignore[attr-defined]
    if type(generator) is np.random.MT19937:  # its 624 words and its position: `state` takes 50 times as long
        return ctypes.string_at(generator.ctypes.state_address, 4 * 625)
    return repr(generator.state)


class _Trial(Dynamics):
    """Runs the first steps, and learns the signature as it goes.

    NaN is left for the run itself to report, since only there do the step and the particle mean anything.
    """

    def __init__(self, model: Model, series: Series, compares: bool) -> None:
        super().__init__(model, Signature())
        self.series, self._compares = series, compares
        self.unseeded: dict[str, None] = {}
        self.sizes = (5, 7)
        self._drew_from_rng, self._steps, self._spares = False, _STEPS, False

    def spare(self) -> None:
        self._compares, self._spares, self.sizes = False, True, (2, 3)

    def run(self) -> None:
        """Tries every method at each of the first steps."""
        if not self.signature.components:
            self._learn_components()
        x = self._compare("initial", lambda _, moment, batch: self.initial(moment, batch), {}, 0)
        for t in [min(t, len(self.series)) for t in range(1, self._steps + 1)]:
            # Only the transition can tell whether whole numbers stay so.
            is_clear = not any(each.integer for each in self.signature.components.values())
            if not (self._spares and is_clear and not mentions(self.model, "previous_y")):
                x = self._compare("transition", self.transition, x, t)
            if not self.signature.outputs:
                self._learn_outputs(x, self.series.moment(t))
            self._compare("observation", self._score, x, t)
            self._learn_derived(x, self.series.moment(t))
            self._compare("derived", self.derived, x, t)
        step = Step(self, "backward", x, self.series.moment(t), self._whole())
        if not self._spares and self.call(self.model.backward, step) is not None:
            self.signature.uses.add("backward")

    def _whole(self) -> Batch:
        return Batch(_RANDOMNESS, 0, sum(self.sizes))

    def _score(self, x: Arrays, moment: Moment, batch: Batch) -> Arrays:
        return {"the log density": self.log_likelihood(x, moment, batch)}

    def _compare(self, method: str, run: Callable[[Arrays, Moment, Batch], Arrays], x: Arrays, t: int) -> Arrays:
        """Runs a method on the whole batch and on its two parts, which must come to the same."""
        moment, (cut, rest) = self.shortened(self.series.moment(t), _SUBSTEPS), self.sizes
        if not self._compares:
            return run(x, moment, self._whole())
        self._drew_from_rng, before = False, global_generator()
        whole = run(x, moment, self._whole())
        if not whole:
            return whole
        parts = [
            run({name: a[..., :cut].copy() for name, a in x.items()}, moment, Batch(_RANDOMNESS, 0, cut)),
            run({name: a[..., cut:].copy() for name, a in x.items()}, moment, Batch(_RANDOMNESS, cut, rest)),
        ]
        if global_generator() != before:
            self.unseeded[method] = None
            return whole
        joined = {name: np.concatenate([part[name] for part in parts], axis=-1) for name in whole}
        mixed = _first_difference(whole, joined)
        if mixed and _first_difference(whole, run(x, moment, self._whole())):
            self.unseeded[method] = None
        elif mixed and not self._drew_from_rng:  # step.rng is keyed by the batch, so its parts do differ
            raise ModelError(
                f"{type(self.model).__name__}.{method} mixes particles: {mixed} for one particle depends on the "
                "others in its batch. Look for a mean, sum, max, cumsum, sort or np.roll that has no axis or "
                "runs over the last one, and give it axis=0."
            )
        return whole

    def _learn_components(self) -> None:
        moment = self.series.moment(0)
        found = []
        for size in self.sizes:
            step = Step(self, "initial", {}, moment, Batch(_RANDOMNESS, 0, size))
            found.append(self._forms(self._guarded(self.model.initial, step, step), step))
        if not found[0]:
            raise ModelError(f"{step._place()} returned no components: the state needs at least one.")
        for name, component in found[1].items():
            if name in found[0] and component.rows != found[0][name].rows:
                raise error_messages.wrong_shape(repr(name), (*component.rows, 1), None, step)
        for name in self.accumulators:
            if name not in found[0]:
                raise ModelError(
                    f"{type(self.model).__name__}.accumulators names {name!r}, which is not a component. "
                    f"{suggest(name, found[0])}"
                )
        self.signature.components = found[0]
        lengths = {length for component in found[0].values() for length in component.rows}
        if self._spares or sum(component.width for component in found[0].values()) > _WIDE:
            self.sizes, self._steps = (1, 2), 1
        while lengths & {*self.sizes, sum(self.sizes)}:
            self.sizes = (self.sizes[0] + 1, self.sizes[1] + 1)

    def _learn_derived(self, x: Arrays, moment: Moment) -> None:
        if self.signature.derived:
            return
        step = Step(self, "derived", x, moment, self._whole())
        forms = self._forms(self.call(self.model.derived, step), step)
        for name in forms.keys() & self.signature.components.keys():
            raise ModelError(f"{step._place()} returned {name!r}, which is a component: give it another name.")
        self.signature.derived = forms

    def _forms(self, given: Any, step: Step) -> dict[str, Component]:
        if not isinstance(given, Mapping):
            raise error_messages.wrong_names(given, (), step)
        forms = {}
        for name, source in given.items():
            if not isinstance(name, str) or not name or name.startswith(HIDDEN):
                raise ModelError(f"{step._place()} returned the name {name!r}: use text that does not begin with ~.")
            value = self.draw(source, step) if isinstance(source, Distribution) else as_float_if_huge(source)
            if isinstance(value, list | tuple) or np.asarray(value).dtype.kind not in "biuf":
                raise error_messages.not_numbers(repr(name), value, step)
            shape = np.shape(value)
            if shape not in ((), (step.size,)) and not (len(shape) >= 2 and shape[-1] in (1, step.size)):
                raise error_messages.wrong_shape(repr(name), shape, None, step)
            forms[name] = Component(shape[:-1], np.asarray(value).dtype.kind != "f")
        return forms

    def _learn_outputs(self, x: Arrays, moment: Moment) -> None:
        """Matches the observation's distributions with the columns of the data."""
        step = Step(self, "observation", x, moment, self._whole())
        given = self.call(self.model.observation, step)
        named = isinstance(given, Mapping)
        distributions = given if named else {self.series.sole_name: given}
        outputs, first = {}, 0
        for name, distribution in distributions.items():
            if not isinstance(distribution, Distribution):
                raise not_a_distribution(distribution, step)
            rows = self._output_rows(name, distribution, self.series.width_of(name if named else None), step)
            axes = rows if len(rows) > 1 else ()
            rows = (math.prod(axes),) if axes else rows
            circular, scan = is_circular(distribution), _scan_form(distribution)
            outputs[name] = Output(first, rows, distribution.discrete, axes, circular=circular, scan=scan)
            first = outputs[name].columns.stop
        if not outputs:
            raise not_a_distribution(given, step)
        self.signature.outputs, self.signature.named_outputs = outputs, named
        try:
            self.series = self.signature.with_full_scans(self.series).arranged(self.signature.output_widths, named)
        except DataError as error:
            raise DataError(f"{step._place()} and the data do not match: {error}") from None
        if "previous_y" in self.signature.uses:
            raise _Revised

    def _output_rows(self, name: str, distribution: Distribution, width: int, step: Step) -> tuple[int, ...]:
        try:
            shape = np.shape(self._guarded(distribution.sample, step, step._own_noise()))
        except UnsupportedError:  # it has a density alone, so the data say what it takes
            present = self.series.values[~np.isnan(self.series.values)]
            value = present[0] if len(present) else 1.0
            terms = self._guarded(distribution.log_prob, step, np.full((width, 1), value) if width > 1 else value)
            shape = np.shape(terms) if np.ndim(terms) > 1 else (width, 1) if width > 1 else ()
        if (len(shape) > 2 and shape[-1] not in (1, step.size)) or (len(shape) == 2 and shape[0] == step.size != width):
            raise error_messages.wrong_shape(repr(name), (shape[0], 1) if len(shape) == 2 else shape, None, step)
        return shape[:-1]

    def to_array(self, name: str, source: Any, component: Component, step: Step) -> np.ndarray:
        """Also finds components that start as integers and go on as floats, and those that are drawn on a circle."""
        if step._method in ("initial", "transition") and name in self.signature.components and is_circular(source):
            self.signature.drawn_on_circle.add(name)
        if component.integer:
            source = as_float_if_huge(source)
            is_float = not source.discrete if isinstance(source, Distribution) else np.asarray(source).dtype.kind == "f"
            if is_float:
                forms = self.signature.derived if step._method == "derived" else self.signature.components
                forms[name] = Component(component.rows)
                raise _Revised
        return super().to_array(name, source, component, step)

    def record_use(self, feature: str) -> None:
        self._drew_from_rng = True
        self.signature.uses.add(feature)

    def previous_y(self, step: Step) -> Any:
        if self.signature.outputs:
            return super().previous_y(step)
        # Its form is known only once `observation` has been called, which may itself read it.
        self.signature.uses.add("previous_y")
        return _AnyObservation(self.series, step.size)

    def _require(self, feature: str, step: Step) -> None:
        if feature not in self.signature.uses and step._method not in ("initial", "backward"):
            self.signature.uses.add(feature)
            raise _Revised
        super()._require(feature, step)

    def _finite(self, what: str, value: np.ndarray, source: Any, step: Step) -> np.ndarray:
        return np.where(np.isfinite(value), value, 0.0)

    def _usable(self, name: str, term: np.ndarray, distribution: Distribution, step: Step) -> np.ndarray:
        return term


class _AnyObservation(np.ndarray):
    """Ones, that pass for one column, for a vector of them, or for a mapping of them by name."""

    _series: Series

    def __new__(cls, series: Series, size: int) -> _AnyObservation:
        width = series.width_of(None)
        ones = np.ones((width, size) if width > 1 else size).view(cls)
        ones._series = series
        return ones

    def __getitem__(self, key: Any) -> Any:
        size = self.shape[-1]
        if isinstance(key, str):
            width = self._series.width_of(key)
            return np.ones((width, size) if width > 1 else size)
        return np.ones(size) if isinstance(key, int) else np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)


def _scan_form(distribution: Distribution) -> ScanForm | None:
    """A mixture of sets of detections, which is what regimes make of them, has the form of its first."""
    if isinstance(distribution, Mixture):
        return _scan_form(distribution.components[0])
    return distribution._form if isinstance(distribution, Detections) else None


def _first_difference(first: Arrays, second: Arrays) -> str | None:
    for name, array in first.items():
        if array.tobytes() != second[name].tobytes():
            scale = np.max(np.abs(array), where=np.isfinite(array), initial=0)
            if not np.allclose(array, second[name], rtol=1e-6, atol=1e-9 * scale, equal_nan=True):
                return name if " " in name else repr(name)
    return None
