"""The self-organizing state-space model of Kitagawa (1998)."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import attrs

from smcframe.errors import ModelError, OptionError, suggest
from smcframe.model.base import Model, State
from smcframe.model.parameters import bind
from smcframe.model.step import Step
from smcframe.model.wrappers.base import Wrapper, call, check_can_vary, check_model
from smcframe.model.wrappers.unknown import Unknown
from smcframe.support.validation import is_number

Joint = Callable[..., Mapping[str, Any]]


def _arguments(joint: Joint | None) -> tuple[str, ...]:
    if joint is None:
        return ()
    parameters = inspect.signature(joint).parameters.values()
    return tuple(each.name for each in parameters if each.default is each.empty)


@attrs.frozen(init=False)
class SelfOrganizing(Wrapper):
    """A model with some of its parameters in the state, so that one pass estimates both.

    `SelfOrganizing(model, tau2=Unknown(Uniform(-8, -2), transform="log10"))` adds the component `log10_tau2`,
    and reports `tau2` too. Give a nested parameter in a mapping: `{"trend.tau2": Unknown(...)}`. A number in
    place of an `Unknown` fixes that parameter.

    `joint` is a transform of several unknowns at once. Its arguments name unknowns, which need not be
    parameters, and it returns parameters by path.
    """

    model: Model
    unknowns: Mapping[str, Unknown] = attrs.field(hash=False)
    joint: Joint | None = None
    _joined: tuple[str, ...] = attrs.field(
        init=False, eq=False, repr=False, default=attrs.Factory(lambda self: _arguments(self.joint), True)
    )
    _transparent: ClassVar[tuple[str, ...]] = ("unknowns", "model")

    def __init__(
        self,
        model: Model,
        unknowns: Mapping[str, Unknown | float] | None = None,
        *,
        joint: Joint | None = None,
        **named: Unknown | float,
    ) -> None:
        check_model("SelfOrganizing", model)
        if not (isinstance(unknowns, Mapping) or (unknowns is None and named)):
            raise OptionError("SelfOrganizing needs unknowns by name, such as tau2=smc.Unknown(Uniform(0, 1)).")
        if not (joint is None or callable(joint)):
            raise OptionError(f"joint is {joint!r}: give a function from unknowns to a mapping of parameters.")
        given = {**(unknowns or {}), **named}
        held = {path: value for path, value in given.items() if isinstance(value, Unknown)}
        fixed = {path: value for path, value in given.items() if path not in held}
        _check(model, held, fixed, _arguments(joint))
        self.__attrs_init__(bind(model, fixed), held, joint)  # type: ignore[attr-defined]

    @property
    def _unknowns(self) -> Mapping[str, Unknown]:
        return self.unknowns

    def _parameters(self, own: State) -> dict[str, Any]:
        values = self._natural(own)
        if self.joint is None:
            return values
        tied = self.joint(**{name: values.pop(name) for name in self._joined})
        if not isinstance(tied, Mapping):
            raise ModelError(f"joint returned {type(tied).__name__}: return a mapping from paths to values.")
        if clashes := tied.keys() & self.unknowns.keys():
            raise ModelError(
                f"joint returned {min(clashes)!r}, which is also an unknown: give the unknown another name."
            )
        return {**values, **tied}

    def _inner(self, method: str, own: State, x: State | None, step: Step) -> Any:
        return call(bind(self.model, self._parameters(own)), method, x, step)

    def _own_derived(self, x: State) -> dict[str, Any]:
        if self.joint is None:
            return super()._own_derived(x)
        tied = {path: value for path, value in self._parameters(x).items() if path not in self.unknowns}
        return super()._own_derived(x) | tied


def _check(model: Model, held: Mapping[str, Unknown], fixed: Mapping[str, Any], joined: tuple[str, ...]) -> None:
    for path, value in fixed.items():
        if not is_number(value):
            raise OptionError(
                f"SelfOrganizing was given {path}={value!r}: give smc.Unknown(prior), or a number to fix it."
            )
    for name in joined:
        if name not in held:
            raise OptionError(f"joint takes {name!r}, which is not an unknown. {suggest(name, held)}")
    for path, unknown in held.items():
        if path not in joined:
            check_can_vary(model, path, unknown)
