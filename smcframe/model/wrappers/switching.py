"""Markov switching with drifting parameters: Higuchi's evolutionary time series model."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from smcframe.distributions.noise import Numbers
from smcframe.errors import ModelError, OptionError, UnknownNameError
from smcframe.model.base import Model, State
from smcframe.model.parameters import bind, lookup
from smcframe.model.step import Step
from smcframe.model.wrappers.base import Wrapper, call, check_can_vary, check_model
from smcframe.model.wrappers.selection import pick, select, select_named
from smcframe.model.wrappers.switch import Regime, Switch, check_name, earlier_regime, first_regime, next_regime
from smcframe.model.wrappers.unknown import Unknown
from smcframe.support.validation import is_number


@attrs.frozen
class _Variant:
    """The model's equations under one regime of each switch that changes more than numbers."""

    model: Model
    unknowns: Mapping[str, str]
    """For each of its paths that those regimes leave unknown, the wrapper's own path."""


@attrs.frozen
class _Plan:
    """A switch between numbers costs one `np.where`. Any other has the model called once for each regime."""

    by_equation: tuple[str, ...]
    variants: tuple[_Variant, ...]
    unknowns: Mapping[str, Unknown]

    @classmethod
    def of(cls, switching: Switching) -> _Plan:
        switches = switching.switches
        names = [name for name, switch in switches.items() if not _by_value(switching.model, switch)]
        # A whole model goes first, since the other switches' paths lead into it.
        names.sort(key=lambda name: not _has_model(switches[name]))
        variants = []
        for choice in itertools.product(*(switches[name].regimes.items() for name in names)):
            model = switching.model
            held = dict[str, str]()
            for name, (label, regime) in zip(names, choice, strict=True):
                model = _under(model, regime)
                held |= {path: f"{name}.{label}.{path}" for path in _unknown_in(regime)}
            variants.append(_Variant(model, held))
        unknowns = {
            f"{name}.{label}.{path}": unknown
            for name, switch in switches.items()
            for label, regime in switch.regimes.items()
            for path, unknown in _unknown_in(regime).items()
        }
        return cls(tuple(names), tuple(variants), unknowns)


@attrs.frozen(init=False)
class Switching(Wrapper):
    """A model whose parameters or equations change with one or more independent Markov switches.

    `Switching(model, noise=Switch({"calm": {"sigma2": 0.01}, "noisy": {"sigma2": 0.1}}))` adds the integer
    component `noise`, and reports `noise.calm` and `noise.noisy`, whose means are the regimes' probabilities.
    The regime at t governs the transition into t and the observation at t.
    """

    model: Model
    switches: Mapping[str, Switch] = attrs.field(hash=False)
    _plan: _Plan = attrs.field(init=False, eq=False, repr=False, default=attrs.Factory(_Plan.of, True))
    _transparent: ClassVar[tuple[str, ...]] = ("switches", "model")

    def __init__(self, model: Model, switches: Mapping[str, Switch] | None = None, **named: Switch) -> None:
        check_model("Switching", model)
        given = {**(switches or {}), **named} if isinstance(switches, Mapping | None) else {}
        if not given:
            raise OptionError("Switching needs switches by name, such as regime=smc.Switch({...}).")
        _check_switches(given)
        converted = {name: _converted(model, switch) for name, switch in given.items()}
        self.__attrs_init__(model, converted)  # type: ignore[attr-defined]

    @property
    def regimes(self) -> dict[str, tuple[str, ...]]:
        """The regimes' names for each switch, those of a model inside included."""
        own = {name: tuple(switch.regimes) for name, switch in self.switches.items()}
        return super().regimes | own

    @property
    def _unknowns(self) -> Mapping[str, Unknown]:
        return self._plan.unknowns

    @property
    def _models(self) -> Sequence[Model]:
        return [variant.model for variant in self._plan.variants]

    @property
    def _own_names(self) -> Sequence[str]:
        return [*self.switches, *self._held]

    def _own_initial(self, step: Step) -> dict[str, Any]:
        regimes = {name: step.draw(first_regime(switch)) for name, switch in self.switches.items()}
        return regimes | super()._own_initial(step)

    def _own_transition(self, x: State, step: Step) -> dict[str, Any]:
        regimes = {
            name: step.draw(next_regime(each, x[name], self._elapsed(step))) for name, each in self.switches.items()
        }
        return regimes | super()._own_transition(x, step)

    def _own_backward(self, x: State, step: Step) -> dict[str, Any]:
        regimes = {name: earlier_regime(each, x[name], self._elapsed(step)) for name, each in self.switches.items()}
        return regimes | super()._own_backward(x, step)

    def _own_derived(self, x: State) -> dict[str, Any]:
        indicators = {
            f"{name}.{label}": x[name] == position
            for name, switch in self.switches.items()
            for position, label in enumerate(switch.regimes)
        }
        return indicators | super()._own_derived(x)

    def review(self, result: Any) -> Mapping[str, Any]:
        notes = dict(super().review(result) or {})
        for switch in self.switches.values():
            for regime in switch.regimes.values():
                if isinstance(regime, Model) and regime is not self.model:
                    notes = {**(regime.review(result) or {}), **notes}
        return notes

    def _bound(self, variant: _Variant, own: State, natural: State) -> Model:
        values = {path: natural[held] for path, held in variant.unknowns.items()}
        for name, switch in self.switches.items():
            if name in self._plan.by_equation:
                continue
            for path in _paths(switch):
                options = [
                    natural.get(f"{name}.{label}.{path}", _setting(regime, path, variant.model))
                    for label, regime in switch.regimes.items()
                ]
                values[path] = pick(own[name], options)
        return bind(variant.model, values)

    def _inner(self, method: str, own: State, x: State | None, step: Step) -> Any:
        natural = self._natural(own)
        given = [call(self._bound(variant, own, natural), method, x, step) for variant in self._plan.variants]
        if len(given) == 1:
            return given[0]
        index = 0
        for name in self._plan.by_equation:
            index = index * len(self.switches[name].regimes) + own[name]
        return _merged(method, index, given, step)


def _merged(method: str, index: Numbers, given: list[Any], step: Step) -> Any:
    names = [each.keys() if isinstance(each, Mapping) else None for each in given]
    alike = all(each == names[0] for each in names)
    if method in ("guide", "look_ahead", "backward") and any(each is None for each in given):
        return None
    if method in ("observation", "look_ahead"):
        if not alike:
            raise ModelError("The regimes observe different columns: each must return the same ones.")
        return select(index, given, "the observation", step) if names[0] is None else select_named(index, given, step)
    if None in names:
        return given[names.index(None)]
    if method == "backward" and not alike:
        return None  # a regime with a shorter memory cannot say what the others' oldest lag was
    if method == "initial":
        # Components may be drawn together, as a level and its lag are, so a part is not mixed with the whole.
        given = [max([part, *(each for each in given if each.keys() > part.keys())], key=len) for part in given]
    return select_named(index, given, step)


def _settings(regime: Regime) -> Mapping[str, Any]:
    return {} if isinstance(regime, Model) else regime


def _setting(regime: Regime, path: str, model: Model) -> Any:
    settings = _settings(regime)
    return settings[path] if path in settings else lookup(model, path)


def _unknown_in(regime: Regime) -> dict[str, Unknown]:
    return {path: value for path, value in _settings(regime).items() if isinstance(value, Unknown)}


def _paths(switch: Switch) -> list[str]:
    return list(dict.fromkeys(path for regime in switch.regimes.values() for path in _settings(regime)))


def _has_model(switch: Switch) -> bool:
    return any(isinstance(regime, Model) for regime in switch.regimes.values())


def _by_value(model: Model, switch: Switch) -> bool:
    settings = [item for regime in switch.regimes.values() for item in _settings(regime).items()]
    return not _has_model(switch) and all(_is_one_number(model, path, value) for path, value in settings)


def _is_one_number(model: Model, path: str, value: Any) -> bool:
    """Whether a regime's value is a float, or what may stand for one. An array in place of a table is not."""
    if isinstance(value, np.ndarray):
        return not isinstance(_original(model, path), np.ndarray)
    return isinstance(value, float | Unknown) or hasattr(value, "__array_ufunc__")


def _original(model: Model, path: str) -> Any:
    try:
        return lookup(model, path)
    except UnknownNameError:  # the path leads into a part that the regime itself brings
        return None


def _under(model: Model, regime: Regime) -> Model:
    """The model with a regime's known values. A part is replaced before a path into it is followed."""
    if isinstance(regime, Model):
        return regime
    known = {path: value for path, value in regime.items() if not isinstance(value, Unknown)}
    inner = {path for path in known if any(str(path).startswith(f"{outer}.") for outer in known)}
    outer = {path: value for path, value in known.items() if path not in inner}
    return bind(bind(model, outer), {path: known[path] for path in inner})


def _converted(model: Model, switch: Switch) -> Switch:
    """A switch whose values have been through the model's converters and validators, as no array can be."""
    regimes: dict[str, Regime] = {}
    for label, regime in switch.regimes.items():
        for path in _settings(regime):
            if isinstance(_original(model, path), Unknown):
                raise OptionError(
                    f"The regime {label!r} sets {path!r}, which is already unknown: give each regime its own "
                    "value or Unknown, and take the other Unknown away."
                )
        changed = _under(model, regime)
        unknowns = _unknown_in(regime)
        for path, unknown in unknowns.items():
            check_can_vary(changed, path, unknown)
        values = {path: unknowns.get(path) or _kept(model, changed, path) for path in _settings(regime)}
        regimes[label] = regime if isinstance(regime, Model) else values
    converted = copy.copy(switch)  # not made afresh, since its probabilities may be per particle by now
    object.__setattr__(converted, "regimes", regimes)
    return converted


def _kept(model: Model, changed: Model, path: str) -> Any:
    value = lookup(changed, path)
    return float(value) if is_number(value) and isinstance(_original(model, path), float) else value


def _check_switches(switches: Mapping[str, Any]) -> None:
    owners: dict[str, str] = {}
    for name, switch in switches.items():
        check_name("switch", name)
        if not isinstance(switch, Switch):
            raise OptionError(f"Switching was given {name}={switch!r}: give smc.Switch(regimes).")
        for what in [*map(repr, _paths(switch)), *(["the whole model"] if _has_model(switch) else [])]:
            if owners.setdefault(what, name) != name:
                raise OptionError(
                    f"The switches {owners[what]!r} and {name!r} both set {what}: make them one switch, "
                    "with a regime for each combination."
                )
