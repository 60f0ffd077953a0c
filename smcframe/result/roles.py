"""What a model's components mean. A result keeps it, so that a loaded one is drawn as a fresh one is."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from smcframe.errors import ModelError, suggest, warn
from smcframe.model.base import Model
from smcframe.model.wrappers import SelfOrganizing, Unknown
from smcframe.result.data import ResultData

_LINKS = ("identity", "log", "logit")


def _names(given: str | Iterable[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def _switches(given: Mapping[str, Iterable[str]]) -> dict[str, tuple[str, ...]]:
    return {str(name): _names(labels) for name, labels in dict(given).items()}


@attrs.frozen(kw_only=True)
class Roles:
    """The keys of `Model.roles`."""

    fitted: str | None = attrs.field(default=None, converter=attrs.converters.optional(str))
    link: str = attrs.field(default="identity", validator=attrs.validators.in_(_LINKS))
    multiplier: str | float = attrs.field(default=1, validator=attrs.validators.instance_of((str, int, float)))
    terms: tuple[str, ...] = attrs.field(default=(), converter=_names)
    parameters: tuple[str, ...] = attrs.field(default=(), converter=_names)
    regimes: dict[str, tuple[str, ...]] = attrs.field(factory=dict, converter=_switches)
    minor: tuple[str, ...] = attrs.field(default=(), converter=_names)
    unused: tuple[str, ...] = attrs.field(default=(), converter=_names)

    @classmethod
    def of(cls, result: ResultData) -> Roles:
        return cls(
            **{
                key: value
                for key, value in (result.settings.get("roles") or {}).items()
                if key in attrs.fields_dict(cls)
            }
        )

    def on_data_scale(self, values: np.ndarray, result: ResultData) -> np.ndarray:
        """Values of the sum, with time first, as the observation's centre."""
        if self.link != "identity":
            with np.errstate(over="ignore"):
                values = np.exp(values) if self.link == "log" else 1 / (1 + np.exp(-values))
        times = result.series.covariates[self.multiplier] if isinstance(self.multiplier, str) else self.multiplier
        return (values.T * times).T


def declared_roles(model: Model) -> dict[str, Any]:
    """A model's roles, checked, as JSON could hold them."""
    place = f"{type(model).__name__}.roles"
    known = attrs.fields_dict(Roles)
    given = model.roles() if callable(model.roles) else {}  # a parameter may have the name
    if not isinstance(given, Mapping):
        raise ModelError(f"{place} gave {given!r}: return a mapping, such as {{'fitted': 'level'}}.")
    for key in given:
        if key not in known:
            raise ModelError(f"{place} gave the unknown role {key!r}. {suggest(key, known)}")
    try:
        checked = attrs.asdict(Roles(**given))
    except (TypeError, ValueError) as error:
        raise ModelError(f"{place} gave {dict(given)!r}: {error.args[0]}.") from None
    return json.loads(json.dumps({key: checked[key] for key in given}))


def warn_of_unused(model: Model) -> None:
    """Warns of each parameter that the user set, or made an unknown, though the model says that it is unused."""
    unknowns: dict[str, Unknown] = {}
    while isinstance(model, SelfOrganizing):
        unknowns.update(model.unknowns)
        model = model.model
    for path in declared_roles(model).get("unused", ()):
        if path in unknowns or _is_set(model, path):
            warn(f"{path} has no effect, given the model's other options.")


def _is_set(model: Any, path: str) -> bool:
    """Whether its value is none of the defaults that the classes along its path have for it."""
    name, _, rest = path.partition(".")
    field = attrs.fields_dict(type(model)).get(name) if attrs.has(type(model)) else None
    if field is None or field.default is attrs.NOTHING or isinstance(field.default, attrs.Factory):  # type: ignore[arg-type]
        return False
    value = getattr(model, name)
    default: Any = field.default
    if not rest:
        return not np.array_equal(getattr(value, "kind", value), default)  # a family's default is its name
    return _is_set(value, rest) and not np.array_equal(getattr(value, rest, np.nan), getattr(default, rest, np.nan))
