"""What the wrappers share: components of their own, which set the parameters of the model inside."""

from __future__ import annotations

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from smcframe.distributions import Distribution
from smcframe.errors import ModelError, OptionError, UnknownNameError, warn
from smcframe.model.angles import declared_angles
from smcframe.model.base import Model, State
from smcframe.model.parameters import lookup
from smcframe.model.sites import Sites, sites_of
from smcframe.model.step import Components, Step
from smcframe.model.wrappers.unknown import Unknown, first_value, next_value, walked
from smcframe.support.validation import is_number

_FEW_VALUES = 50


class Wrapper(Model):
    """Moves its own components first. The model inside then takes its step with their new values."""

    __slots__ = ()
    model: Model

    @property
    @abc.abstractmethod
    def _unknowns(self) -> Mapping[str, Unknown]:
        """The parameters that this wrapper holds in the state, by path."""

    @abc.abstractmethod
    def _inner(self, method: str, own: State, x: State | None, step: Step) -> Any:
        """What a method of the model inside gives, when the wrapper's own components are `own`."""

    @property
    def _models(self) -> Sequence[Model]:
        return (self.model,)

    @property
    def _counts_steps(self) -> bool:
        return all(getattr(model, "_counts_steps", False) for model in self._models)

    @property
    def _held(self) -> dict[str, Unknown]:
        return {unknown.component(path): unknown for path, unknown in self._unknowns.items()}

    @property
    def _own_names(self) -> Sequence[str]:
        return list(self._held)

    def _own_initial(self, step: Step) -> dict[str, Any]:
        return {name: first_value(unknown, step) for name, unknown in self._held.items()}

    def _own_transition(self, x: State, step: Step) -> dict[str, Any]:
        elapsed = self._elapsed(step)
        return {name: next_value(unknown, name, x[name], step, elapsed) for name, unknown in self._held.items()}

    def _own_backward(self, x: State, step: Step) -> dict[str, Any]:
        elapsed = self._elapsed(step)
        return {name: walked(unknown, x[name], step, elapsed, -1.0) for name, unknown in self._held.items()}

    def _own_derived(self, x: State) -> dict[str, Any]:
        return {path: value for path, value in self._natural(x).items() if self._unknowns[path].transform}

    def _natural(self, own: State) -> dict[str, Any]:
        return {path: unknown.natural(own[unknown.component(path)]) for path, unknown in self._unknowns.items()}

    def _elapsed(self, step: Step) -> float | None:
        return None if self.max_substep is None else step.dt

    def _without_own(self, x: State) -> State:
        own = self._own_names
        return Components({name: value for name, value in x.items() if name not in own})

    def _with_own(self, inner: Any, own: State) -> Any:
        if not isinstance(inner, Mapping):
            return inner  # the engine's own message says what a method must return
        if clashes := own.keys() & inner.keys():
            raise ModelError(
                f"{type(self).__name__} adds {min(clashes)!r}, but {type(self.model).__name__} already has a "
                "component or a derived value of that name: rename one of them."
            )
        return {**inner, **own}

    def initial(self, step: Step) -> State:
        own = self._own_initial(step)
        return self._with_own(self._inner("initial", own, None, step), own)

    def transition(self, x: State, step: Step) -> State:
        own = self._own_transition(x, step)
        return self._with_own(self._inner("transition", own, self._without_own(x), step), own)

    def observation(self, x: State, step: Step) -> Distribution | Mapping[str, Distribution]:
        return self._inner("observation", x, self._without_own(x), step)

    def derived(self, x: State, step: Step) -> State:
        return self._with_own(self._inner("derived", x, self._without_own(x), step), self._own_derived(x))

    def backward(self, x: State, step: Step) -> State | None:
        inner = self._inner("backward", x, self._without_own(x), step)
        return None if inner is None else self._with_own(inner, self._own_backward(x, step))

    def guide(self, x: State, step: Step) -> State | None:
        # The wrapper's own components are never guided, so the guide inside can know their new values.
        return self._inner("guide", step.moved, self._without_own(x), step)  # type: ignore[attr-defined]

    def look_ahead(self, x: State, step: Step) -> Any:
        return self._inner("look_ahead", x, self._without_own(x), step)

    def sites(self) -> Sites | None:
        """Those of the model inside. The wrapper's own components belong to all of them."""
        return sites_of(self.model)

    def roles(self) -> Mapping[str, Any]:
        inner = self.model.roles() if callable(self.model.roles) else {}
        natural = [path for path, unknown in self._unknowns.items() if unknown.transform]
        return {
            **{key: each for key, each in inner.items() if key != "unused"},  # a regime may have a use for them
            "parameters": [*inner.get("parameters", ()), *self._held],
            "regimes": {**inner.get("regimes", {}), **self.regimes},
            "minor": [*inner.get("minor", ()), *natural],
        }

    def review(self, result: Any) -> Mapping[str, Any] | None:
        for name, unknown in self._held.items():
            if unknown.constant and isinstance(unknown.prior, Distribution) and not unknown.prior.discrete:
                _warn_if_collapsed(name, result)
        return self.model.review(result)

    @property
    def max_substep(self) -> float | None:
        """The shortest sub-step that a model inside declares."""
        declared = [getattr(model, "max_substep", None) for model in self._models]
        return min((each for each in declared if each is not None), default=None)

    @property
    def accumulators(self) -> tuple[str, ...]:
        """The accumulators of the models inside."""
        return self._declared("accumulators")

    @property
    def accumulate_over_missing(self) -> bool:
        """As the model inside declares."""
        return getattr(self.model, "accumulate_over_missing", False)

    @property
    def angles(self) -> tuple[str, ...]:
        """The angles of the models inside."""
        return tuple(dict.fromkeys(name for model in self._models for name in declared_angles(model)))

    @property
    def moments(self) -> tuple[str, ...]:
        """The components whose mean and variance over the cloud are needed, for shrinkage."""
        shrunk = [name for name, unknown in self._held.items() if unknown.shrinkage is not None]
        return (*self._declared("moments"), *shrunk)

    @property
    def constants(self) -> tuple[str, ...]:
        """The components that never move."""
        return (
            *self._declared("constants"),
            *(name for name, unknown in self._held.items() if unknown.constant),
        )

    @property
    def regimes(self) -> dict[str, tuple[str, ...]]:
        """The regimes' names, for each switch."""
        inside = [model.regimes for model in self._models if isinstance(model, Wrapper)]
        return {name: labels for regimes in inside for name, labels in regimes.items()}

    def _declared(self, what: str) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for model in self._models for name in getattr(model, what, ())))


def _warn_if_collapsed(name: str, result: Any) -> None:
    count = result.diagnostics.get(f"distinct {name}")
    if count is not None and count < min(_FEW_VALUES, result.settings["particles"] / 2):
        warn(
            f"The constant {name!r} has collapsed to {count} distinct value(s) by the last step, so its "
            "posterior is unreliable, and too narrow. Use more particles or a narrower prior, or give its "
            "Unknown shrinkage=0.99 or a small walk."
        )


def call(model: Model, method: str, x: State | None, step: Step) -> Any:
    """Calls one of a model's methods. `initial` takes no state."""
    return getattr(model, method)(step) if x is None else getattr(model, method)(x, step)


def check_model(wrapper: str, model: object) -> None:
    if not isinstance(model, Model):
        raise OptionError(f"{wrapper} was given {model!r}: give an instance of a model, such as MyModel().")


def check_can_vary(model: Model, path: str, unknown: Unknown) -> None:
    """Refuses a parameter that cannot be put in the state."""
    name = type(model).__name__
    value = lookup(model, path)
    if isinstance(value, Unknown):
        raise OptionError(f"{path!r} is already unknown in {name}: change that Unknown instead of adding one.")
    if not (value is None or is_number(value) or getattr(value, "ndim", None) == 0):
        raise OptionError(
            f"{name}'s {path!r} is a {type(value).__name__}, and only a number can be unknown: "
            f"name a number inside it, as in '{path}[0]' or '{path}.name'."
        )
    if _is_declared_whole(model, path) and not getattr(unknown.prior, "discrete", False):
        raise OptionError(
            f"{name}'s {path!r} is a whole number, which may shape the model, so it cannot be unknown: "
            "choose between its values with smc.Switching, or declare it a float."
        )
    if isinstance(unknown.walk, Distribution) and getattr(model, "max_substep", None) is not None:
        raise OptionError(
            f"The walk of {path!r} is a distribution, which cannot be shared out over the sub-steps of "
            f"{name}: give a standard deviation for one unit of time."
        )


def _is_declared_whole(model: Model, path: str) -> bool:
    outer, _, name = path.rpartition(".")
    try:
        owner = type(lookup(model, outer) if outer else model)
    except UnknownNameError:  # the dot is inside a mapping's key
        return False
    return attrs.has(owner) and any(each.alias == name and each.type in (int, "int") for each in attrs.fields(owner))
